"""Other runs of the same feeder and period, which a report shows beside its own."""

from dataclasses import dataclass

from feederguard.errors import ResultsError, warn
from feederguard.report.page import flat_settings
from feederguard.report.words import listing
from feederguard.results.stored.run import StoredRun

COMPARED = "compare"
"""The subfolder of a results folder in which a report looks for other results folders."""


@dataclass(frozen=True)
class Compared:
    run: StoredRun
    label: str
    """How its scenario differs."""


def _keys(run: StoredRun) -> dict[str, str]:
    tables = flat_settings(run.settings).items()
    return {
        f"{name}.{key}".removeprefix("general."): v for name, t in tables for key, v in t.items()
    }


def own_label(run: StoredRun) -> str:
    operator = run.settings.get("operator")
    return f"operator trusts {operator['trusts']}" if operator else "this run"


def _label(run: StoredRun, other: StoredRun) -> str:
    own, others = _keys(run), _keys(other)
    changed = [key for key in own | others if own.get(key) != others.get(key)]
    if changed == ["operator.trusts"]:
        return own_label(other)
    differences = [f"{key} = {others.get(key, 'unset')}" for key in changed]
    return listing(differences, most=3) if len(changed) in (1, 2) else other.folder.name


def _unlike(run: StoredRun, other: StoredRun) -> bool:
    same_time = run.settings["time"] == other.settings["time"]
    same_grid = run.layout.get("ports") == other.layout.get("ports")
    return not (other.has_truth and other.complete and same_time and same_grid)


def compared_runs(run: StoredRun) -> list[Compared]:
    """The runs in the subfolder ``compare``. One that cannot be compared gives a warning."""
    found = []
    for folder in sorted((run.folder / COMPARED).glob("*/")) if run.has_truth else ():
        try:
            other = StoredRun(folder)
            if _unlike(run, other):
                raise ResultsError.at("is no complete run of the same grid and period", folder)
            found.append(Compared(other, _label(run, other)))
        except ResultsError as error:
            warn(f"{error}; the report leaves it out")
    return found
