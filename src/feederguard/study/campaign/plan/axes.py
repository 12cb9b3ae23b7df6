"""What a campaign varies. Each axis is one column of runs.parquet."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from itertools import combinations
from typing import Any

from feederguard._base.settings import fold
from feederguard.errors import ScenarioError
from feederguard.scenario.file import set_keys
from feederguard.study.campaign.plan.settings import CampaignSettings

_UNSET = "unset"  # TOML has no null
_EVERY_ATTACK = "attacks.*."
_LARGEST_INTEGER = 2**63 - 1  # of a Parquet column


@dataclass(frozen=True)
class Axis:
    name: str
    labels: list[Any]
    """The column's value at each point, all of one type."""
    changes: list[dict[str, Any]]
    """The dotted keys that each point sets."""

    def find(self, value: Any) -> list[Any] | None:
        """The labels that a user means by one value or a list of them; ``None`` if unknown."""
        for label in (_typed(value), as_text(value)):
            if label in self.labels:
                return [self.labels[self.labels.index(label)]]
        if not isinstance(value, list | tuple) or not value:
            return None
        found = [self.find(item) for item in value]
        return [label for labels in found for label in labels or ()] if all(found) else None


def as_text(value: Any) -> str:
    """A short label for any TOML value."""
    if isinstance(value, Mapping):
        return " ".join(f"{key}={_nested(value[key])}" for key in value) or "default"
    if isinstance(value, list | tuple):
        of_tables = any(isinstance(item, Mapping) for item in value)
        text = "; ".join(map(as_text, value)) if of_tables else ", ".join(map(_nested, value))
        return text or "none"
    if isinstance(value, bool):
        return str(value).lower()
    return _UNSET if value is None else str(value)


def _nested(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{as_text(value)}}}"
    return f"[{as_text(value)}]" if isinstance(value, list | tuple) else as_text(value)


def _typed(value: Any) -> Any:
    if isinstance(value, datetime):
        return value.replace(tzinfo=None)
    return datetime.combine(value, time()) if isinstance(value, date) else value


def _labels(values: Sequence[Any]) -> list[Any]:
    """Numbers, dates and switches keep their type if the axis has no other; the rest is text."""
    typed = [_typed(value) for value in values]
    if all(isinstance(v, bool) for v in typed) or all(isinstance(v, datetime) for v in typed):
        return typed
    if all(type(v) is int and abs(v) <= _LARGEST_INTEGER for v in typed):
        return typed
    # NaN equals nothing, so rows could not be grouped or selected by it.
    if all(isinstance(v, int | float) and not isinstance(v, bool) and v == v for v in typed):
        return [float(value) for value in typed]
    return [as_text(value) for value in values]


def read_axes(settings: CampaignSettings, origin: str) -> list[Axis]:
    axes = [
        Axis(name, list(cases), list(cases.values())) for name, cases in settings.cases.items()
    ] + [
        Axis(key, _labels(values), [{key: value} for value in values])
        for key, values in settings.sweep.items()
    ]
    keys = [{key for changes in axis.changes for key in changes} for axis in axes]
    problems = []
    for axis, own in zip(axes, keys, strict=True):
        if "seed" in own:
            problems.append(f"{axis.name}: cannot set seed; list the seeds in seeds = [...]")
        if twice := [label for label, count in Counter(axis.labels).items() if count > 1]:
            problems.append(f"{axis.name}: lists {as_text(twice[0])} twice")
    for (one, own), (other, others) in combinations(zip(axes, keys, strict=True), 2):
        if one.name == other.name:
            problems.append(
                f"{one.name}: is both a swept key and an axis of cases; rename the axis"
            )
        elif shared := sorted(own & others):
            problems.append(f"{shared[0]}: is set by both {one.name} and {other.name}; keep one")
    if problems:
        raise ScenarioError(*(f"{origin}: {problem}" for problem in problems))
    return axes


def apply(base: dict[str, Any], changes: Iterable[dict[str, Any]], origin: str) -> dict[str, Any]:
    """Set whole tables before the keys inside them, so that the order of the axes is no matter."""
    merged = {
        key: None if isinstance(value, str) and fold(value) == _UNSET else value
        for change in changes
        for key, value in change.items()
    }
    attacks = merged.get("attacks", base.get("attacks"))
    ordered = {}
    for key in sorted(merged, key=lambda key: (key.count("."), "*" not in key)):
        if key.startswith(_EVERY_ATTACK):
            for index in range(len(attacks) if isinstance(attacks, list) else 0):
                ordered[key.replace("*", str(index), 1)] = merged[key]
        else:
            ordered[key] = merged[key]
    return set_keys(base, ordered, origin)
