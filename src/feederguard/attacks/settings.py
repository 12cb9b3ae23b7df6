"""One ``[[attacks]]`` table of a scenario, checked against its kind."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import model_validator

from feederguard._base.settings import fold
from feederguard.attacks.base import REQUIRED
from feederguard.attacks.keys import AttackKeys
from feederguard.attacks.kinds import attack_class

_OF_SOME_KINDS = (
    *("channel", "value", "period_s", "delay_s", "limit"),
    *("table", "target", "trials", "goal", "options"),
)


class AttackSettings(AttackKeys):
    """An attack on some meters or inverters."""

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_kind(cls, data: Any) -> Any:
        if not isinstance(data, dict) or not isinstance(data.get("kind"), str):
            return data
        keys = attack_class(fold(data["kind"])).keys or {}
        return {key: value for key, value in keys.items() if value is not REQUIRED} | data

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        problems = [*self._key_problems(), *self._place_problems()]
        if self.stop_s is not None and self.stop_s <= self.start_s:
            problems.append("stop_s must be after start_s")
        if problems:
            raise ValueError("; ".join(problems))
        return self

    def _key_problems(self) -> Iterator[str]:
        keys = attack_class(self.kind).keys
        if keys is None:
            return
        for key in _OF_SOME_KINDS:
            given = getattr(self, key) is not None
            if given and key not in keys:
                yield f"{key} does not apply to {self.kind}"
            elif not given and keys.get(key) is REQUIRED:
                yield f"{self.kind} needs {key}"

    def _place_problems(self) -> Iterator[str]:
        kind, named = attack_class(self.kind), self.named_buses
        if self.inverters is not None and kind.acts_on != "inverters":
            yield f"inverters does not apply to {self.kind}, which attacks meters"
        elif self.inverters is not None and self.meters is not None:
            yield "give either inverters or meters"
        key = "meters" if self.meters is not None else kind.acts_on
        placed = (self.place, self.count, self.among) != (None, None, None)
        if named is None and not (placed or kind.chooses_meters or kind.everywhere):
            yield f"give {key}, or place and count"
        elif named is not None and self.among is not None:
            yield f"give either {key}, or among to choose them from"
        elif named is not None and placed:
            yield f"give either {key}, or place and count"
        elif named is not None and len({fold(str(bus)) for bus in named}) < len(named):
            yield f"{key} names a bus twice"

    @property
    def defaulted_keys(self) -> list[str]:
        """The keys that hold their kind's default."""
        defaults = attack_class(self.kind).keys or {}
        return [key for key, default in defaults.items() if getattr(self, key) == default]
