"""Write api.md from the docstrings of the public names, as plain Markdown.

Run it after changing one. griffe, the parser behind mkdocstrings, reads the sections.
"""

import dataclasses
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

import griffe

PAGE = Path(__file__).with_name("api.md")
PACKAGES = ["", "grid", "estimators", "attacks", "devices", "tables", "report", "simulators"]
PACKAGES += ["observers", "errors"]
INTRODUCTION = """\
# Python reference

<!-- Written by generate_api.py. Change the docstrings, not this page. -->

Every name here keeps working in later releases. Vectors run over a feeder's
[ports](grids.md#customers-meters-and-ports). Voltages are in pu and powers in MW and Mvar, positive
when consumed unless a name says `gen`. The tests run every example.
"""
TITLES = {"parameters": "Parameters", "attributes": "Attributes", "raises": "Raises"}


def prose(text):
    return text.replace("``", "`")


def one_line(text):
    return prose(" ".join(text.split()))


def signature(name, function):
    try:
        found = inspect.signature(function)
    except (TypeError, ValueError):
        return name
    bare = [
        p.replace(annotation=p.empty)
        for p in found.parameters.values()
        if p.name not in ("self", "cls")
    ]
    text = str(found.replace(parameters=bare, return_annotation=found.empty))
    return name + re.sub(r"=<[^>]*>", "=...", text)


def sections(doc):
    """The paragraphs of a docstring."""
    for section in griffe.Docstring(doc, parser="google").parse(warnings=False):
        kind, value = section.kind.value, section.value
        if kind == "text":
            yield prose(value)
        elif kind in TITLES:
            names = [getattr(item, "name", None) or item.annotation for item in value]
            items = [
                f"- `{n}`: {one_line(i.description)}" for n, i in zip(names, value, strict=True)
            ]
            yield f"{TITLES[kind]}:\n\n" + "\n".join(items)
        elif kind in ("returns", "yields"):
            parts = [": ".join(filter(None, [item.name, item.description])) for item in value]
            yield f"{kind.capitalize()}: {one_line(' '.join(parts))}"
        else:
            text = value.description if kind == "admonition" else "\n".join(v for _, v in value)
            yield f"```pycon\n{text}\n```" if ">>>" in text else prose(text)


def field_notes(kind):
    """The strings that stand under the fields of a class."""
    source = inspect.getsource(kind)
    return dict(re.findall(r'^    (\w+): [^\n]*\n    """(.*?)"""', source, re.M | re.S))


def members(kind):
    """What a class and its bases in the package document."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("feederguard")]
    if kind.__name__.endswith(("Sim", "Error")):  # mosaik's calls, or those of the base error
        own = own[:1] if kind.__name__ == "FeederguardError" else []
    notes = {name: note for base in own[::-1] for name, note in field_notes(base).items()}
    rows = [f"- `{name}`: {one_line(note)}" for name, note in notes.items()]
    methods = []
    for name, member in {k: v for base in own[::-1] for k, v in vars(base).items()}.items():
        doc = member.__doc__ and inspect.cleandoc(member.__doc__)
        if name.startswith("_") or not doc:
            continue
        if isinstance(member, property | cached_property):
            rows.append(f"- `{name}`: {one_line(doc)}")
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            call = signature(f"{kind.__name__}.{name}", getattr(kind, name))
            methods += [f"**`{call}`**", *sections(doc)]
    return ["Members:\n\n" + "\n".join(rows)] * bool(rows) + methods


def entry(name, thing):
    doc = thing.__doc__ and inspect.cleandoc(thing.__doc__)
    generated = dataclasses.is_dataclass(thing) and doc.startswith(f"{name}(")
    assert doc and not generated, f"{name} has no docstring"
    is_class = inspect.isclass(thing)
    made_elsewhere = name in ("Feeder", "Scenario", "Sensitivities", "PowerFlow", "Estimator")
    call = f"```text\n{signature(name, thing)}\n```"
    if is_class and issubclass(thing, Exception):
        call = f"Extends `{thing.__mro__[1].__name__}`."
        call += f" Its `code` is `{thing.code}`." if hasattr(thing, "code") else ""
    plain = made_elsewhere or name.endswith("Sim")
    return [
        f"### {name}",
        *[call] * (not plain),
        *sections(doc),
        *(members(thing) if is_class else ()),
    ]


def page():
    blocks, seen = [INTRODUCTION.rstrip()], {}
    for package in PACKAGES:
        module = importlib.import_module(f"feederguard.{package}".rstrip("."))
        blocks += [f"## {module.__name__}", prose(module.__doc__.split("\n\n")[0])]
        for name in sorted(module.__all__, key=str.lower):
            thing = getattr(module, name)
            if (home := seen.setdefault(id(thing), module.__name__)) != module.__name__:
                blocks += [f"### {name}", f"The same as `{home}.{name}`."]
            else:
                blocks += entry(name, thing)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
