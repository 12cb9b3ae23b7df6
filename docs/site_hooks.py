"""MkDocs hooks that let the same pages serve as plain files and as a site.

The README becomes the site's first page, and files outside docs/ that pages link to are copied in.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:|#)([^)#]+)(#[^)]*)?\)")


def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in (ROOT / "scenarios").rglob("*.*"):
        if path.suffix != ".pyc":
            name = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, config, files):
    folder = ROOT if page.file.src_uri == "index.md" else ROOT / "docs"

    def on_site(link):
        target = (folder / link[2]).resolve()
        if not target.exists():  # left for MkDocs to report
            return link[0]
        name = target.relative_to(ROOT).as_posix().removeprefix("docs/")
        name = "index.md" if name == "README.md" else name
        return f"[{link[1]}]({name}{link[3] or ''})" if name in files.src_uris else link[1]

    return LINK.sub(on_site, markdown)
