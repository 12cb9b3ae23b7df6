"""The manual's examples run, its links lead somewhere, and its generated pages are current."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import feederguard
from feederguard.attacks.kinds import KINDS
from feederguard.cli import app
from feederguard.estimators.registry import METHODS
from feederguard.results.assumptions import ASSUMPTIONS
from feederguard.study.run import score_run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    """Python blocks run. A block whose first line is `# NAME.toml` becomes that file, and the
    tutorial's commands run too."""
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)
    for registry in (KINDS, METHODS):
        monkeypatch.setattr(registry, "_added", {})
    namespace = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif named := re.match(r"# (\S+\.toml)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "sh" and page.name == "tutorial.md":
            for line in code.splitlines():
                result = CliRunner().invoke(app, shlex.split(line, comments=True)[1:])
                assert result.exit_code == 0, result.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_tables_are_current():
    generator = runpy.run_path(str(ROOT / "docs" / "generate_reference.py"))
    for page, text in generator["pages"]().items():
        assert page.read_text(encoding="utf-8") == text, "run python docs/generate_reference.py"


def test_every_score_is_defined_once():
    tables = {"grid": {"source": "line:5"}, "time": {"duration_s": 60}}
    summary = score_run(feederguard.Scenario.parse(tables, origin="test"))
    defined = re.findall(r"^\| (.*?) \|", (ROOT / "docs" / "results.md").read_text("utf-8"), re.M)
    for score in (*summary["methods"]["raw"], *summary["feeder"]):
        assert sum(f"`{score}`" in cell for cell in defined) == 1, score


def test_the_python_reference_is_current():
    generator = runpy.run_path(str(ROOT / "docs" / "generate_api.py"))
    written = generator["PAGE"].read_text(encoding="utf-8")
    assert written == generator["page"](), "run python docs/generate_api.py"


def test_every_assumption_is_described():
    text = (ROOT / "docs" / "field.md").read_text("utf-8").partition("## Broken assumptions")[2]
    assert sorted(re.findall(r"^\| `(\w+)` \|", text, re.M)) == sorted(a.name for a in ASSUMPTIONS)
