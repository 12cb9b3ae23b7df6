"""What programs can rely on, as data. `python tests/released.py FILE` records it for a release."""

import importlib
import inspect
import json
import sys
import typing
from pathlib import Path

import typer.main

import feederguard
from feederguard import simulators
from feederguard.attacks.kinds import KINDS
from feederguard.cli import app
from feederguard.estimators.registry import METHODS

PACKAGES = ["", "attacks", "devices", "errors", "estimators", "grid", "observers", "report"]
PACKAGES += ["simulators", "tables"]
MODULES = [*PACKAGES, "estimators.guarantee"]
# What an instance has and its class does not, where the manual describes it.
SET_IN_INIT = {
    "Results": "folder summary",
    "StoredCampaign": "folder version swept total_runs finished_runs failed_runs criteria roc",
}
STORED = Path(__file__).parent / "data" / "releases" / "d859e75"
NOON = {"start": "2016-06-21T12:00:00", "duration_s": 300}
# Inverters stay below their rating in all of these.
SCENARIOS = {
    "line": {"seed": 3, "grid": {"source": "line:6"}, "time": NOON},
    "lagging inverters": {
        "grid": {"source": "line:8", "line": {"r_ohm": 0.15, "load_mw": 0.006}},
        "time": {"start": "2016-06-21T18:00:00", "step_s": 0.5, "duration_s": 4},
    },
    "lindistflow": {
        "seed": 1,
        "grid": {"source": "line:5", "solver": "lindistflow"},
        "time": NOON,
        "inverters": {"curve": "paper"},
    },
    "cigre": {
        "seed": 2,
        "grid": {"source": "pandapower:create_cigre_network_lv"},
        "time": NOON,
        "inverters": {"at": "customers"},
        "attacks": [{"kind": "noise", "place": "cluster", "count": 2, "value": 0.02}],
    },
    "mesh": {
        "grid": {"source": "pandapower:case9"},
        "time": NOON,
        "loads": {"profiles": "constant"},
    },
    "four wires": {
        "seed": 4,
        "grid": {"source": str(STORED / "street.dss")},
        "time": NOON,
        "loads": {"bounds": {"p_max_mw": 0.008}},
        "meters": {"channels": ["vm_pu", "p_mw", "q_mvar"], "substation": True},
        "attacks": [{"kind": "bias", "meters": ["house3"], "value": 0.04}],
    },
    "operator and averaging": {
        "seed": 5,
        "grid": {"source": "line:8", "source_band_pu": 0.002},
        "time": {**NOON, "duration_s": 600},
        "meters": {"channels": ["vm_pu", "p_mw", "q_mvar"], "averaging_s": 180},
        "limits": {"vm_max_pu": 0.98},
        "operator": {"trusts": "raw", "tap_delay_s": 120},
    },
}


def public_objects():
    for package in MODULES:
        module = importlib.import_module(f"feederguard.{package}".rstrip("."))
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def parameters(function):
    """Each parameter's name, whether it can be given by position, and whether it is required."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind is p.POSITIONAL_OR_KEYWORD, p.default is p.empty]
        for p in found
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def members(kind):
    """Every public method, property and field that a class has from this package."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("feederguard"):
            names |= {*vars(base), *vars(base).get("__annotations__", ())}
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def signatures():
    found = {}
    for path, thing in public_objects():
        name = path.rpartition(".")[2]
        # A Feeder comes from from_net or load_feeder, and a Scenario's keys are listed apart.
        made_by_hand = callable(thing) and name not in ("Feeder", "Scenario")
        found[path] = parameters(thing) if made_by_hand else None
        if not inspect.isclass(thing):
            continue
        source = "".join(map(inspect.getsource, thing.__mro__[:-1])) if name in SET_IN_INIT else ""
        own = [member for member in SET_IN_INIT.get(name, "").split() if f"self.{member}" in source]
        for member in [*members(thing), *own]:
            value = getattr(thing, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            found[f"{path}.{member}"] = parameters(value) if is_method else None
    return found


def types_in(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from types_in(argument)


def scenario_keys(table=feederguard.Scenario, prefix=""):
    for key, field in table.model_fields.items():
        yield prefix + key
        for kind in types_in(field.annotation):
            if hasattr(kind, "model_fields"):
                yield from scenario_keys(kind, f"{prefix}{key}.")


def mosaik_names():
    for simulator in simulators.SIMULATOR_NAMES:
        for name, model in getattr(simulators, simulator)().init("sim")["models"].items():
            for kind in ("params", "attrs"):
                yield from (f"{simulator}.{name} {kind} {entry}" for entry in model[kind])


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield name
        yield from (f"{name} {flag}" for p in command.params for flag in p.opts)


def names():
    return {
        "scenario keys": sorted(set(scenario_keys())),
        "mosaik": sorted(mosaik_names()),
        "commands": sorted(flags()),
        "attacks": sorted(KINDS.names()),
        "methods": sorted(METHODS.names()),
    }


def outcome(scenario):
    """A run's true and reported voltages, its intervals, and the names in its results."""
    results = feederguard.run({**scenario, "estimation": {"methods": ["raw", "subset-search"]}})
    intervals = results.estimates.query("method == 'subset-search'").round(10)
    tables = ("signals", "estimates", "operator")
    return {
        "vm_pu": results.signals.vm_pu.round(10).tolist(),
        "reported_vm_pu": results.signals.reported_vm_pu.round(10).tolist(),
        **{end: intervals[end].fillna(0).tolist() for end in ("vm_low_pu", "vm_high_pu")},
        "names": [
            *(f"{table}.{column}" for table in tables for column in getattr(results, table)),
            *results.summary,
            *(f"feeder.{key}" for key in results.summary["feeder"]),
            *(f"scores.{key}" for key in results.scores),
        ],
    }


if __name__ == "__main__":
    runs = {name: outcome(scenario) for name, scenario in SCENARIOS.items()}
    record = {"signatures": signatures(), "names": names(), "runs": runs}
    lines = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        for part, rows in record.items()
    )
    Path(sys.argv[1]).write_text("{" + "\n},\n".join(lines) + "\n}}\n", encoding="utf-8")
