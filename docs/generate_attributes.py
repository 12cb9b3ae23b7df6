"""Write attributes.md from the simulators' own metadata. Run it after changing a simulator."""

import inspect
import re
from pathlib import Path

from feederguard import simulators

PAGE = Path(__file__).with_name("attributes.md")
INTRODUCTION = """\
# Simulator reference

<!-- Written by generate_attributes.py. Change the simulators, not this page. -->

The entities, parameters and attributes of each simulator in `feederguard.simulators`.
[Coupling](coupling.md) shows how to start and connect them.

On a child, an attribute is one value. On a parent it is a list over the
[ports](grids.md#customers-meters-and-ports), in the order of the parent's `extra_info["buses"]`
and, on a grid by phase, `extra_info["phases"]`. With `children=False` a parent has no children,
which saves time on a large grid. The rules in the tables mean:

| Rule | Meaning |
|---|---|
| summed | Several sources add up. Without this rule, a second source is an error. |
| held | The last value stays in force while nothing, or `None`, arrives. |
| one for all | A parent also takes one number, which stands for every port. |
| parent only | Children do not have it. |
"""
RULES = {"summed": "summed", "held": "held", "broadcast": "one for all"}


def code(names):
    return ", ".join(f"`{name}`" for name in names)


def row(attribute, direction):
    rules = [text for flag, text in RULES.items() if direction == "in" and getattr(attribute, flag)]
    rules += ["parent only"] * attribute.parent_only
    return f"| `{attribute.name}` | {direction} | {attribute.description} | {', '.join(rules)} |"


def described(simulator):
    """The docstring, with its arguments as a list."""
    text, _, arguments = inspect.getdoc(simulator).partition("\n\nArgs:\n")
    items = re.findall(r"^    (\S+): (.*(?:\n        .*)*)", arguments, re.MULTILINE)
    return "\n".join([text, "", *(f"- `{name}`: {' '.join(it.split())}" for name, it in items)])


def section(name):
    simulator = getattr(simulators, name)()
    parent, *children = simulator.init(name)["models"]
    own = getattr(simulator, "params", simulator.meta["models"][parent]["params"])
    facts = [f"Parent `{parent}`, children {code(children)}." if children else ""]
    facts += [f"Parameters of its own: {code(own)}."] * bool(own)
    if triggers := [attribute.name for attribute in getattr(simulator, "loop_inputs", ())]:
        facts.append(f"With `same_time_loop=True`, a new round starts on {code(triggers)}.")
    lines = [f"## {name}", "", described(simulator), "", *filter(None, facts), ""]
    if children:
        lines += ["| Attribute | Direction | Meaning | Rules |", "|---|---|---|---|"]
        lines += [row(attribute, "in") for attribute in simulator.inputs]
        lines += [row(attribute, "out") for attribute in simulator.outputs]
        lines.append("")
    return "\n".join(lines)


def page():
    shared = simulators.MeterSim().init("any")["models"]["Meters"]["params"]
    parameters = (
        "## Shared parameters\n\nEvery parent but `Recorder` takes `net`, `seed`, the scenario's "
        f"tables as dictionaries, and their keys by name:\n\n{code(shared)}.\n"
    )
    return "\n".join([INTRODUCTION, parameters, *map(section, simulators.SIMULATOR_NAMES)])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
