"""``corrections.toml``: what is known to differ from the grid's source and the meters' readings."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from feederguard._base.arrays import IntArray
from feederguard._base.settings import Settings
from feederguard.devices.meters import MeterCorrection
from feederguard.errors import InputError, Problem, ScenarioError
from feederguard.grid.feeder import Feeder
from feederguard.grid.records.names import find_names
from feederguard.grid.records.phases import PHASES
from feederguard.scenario.toml import read_toml

CORRECTIONS_FORMAT = 1


def _number(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"should be a number (got {value!r})")
    return value


_Number = Annotated[float, BeforeValidator(_number)]
_Phase = Annotated[Literal["a", "b", "c"], BeforeValidator(lambda text: str(text).strip().lower())]


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


class Corrections(Settings):
    """Each table maps a name to what is right. docs/calibration.md describes them."""

    format: int = Field(CORRECTIONS_FORMAT, ge=1, le=CORRECTIONS_FORMAT)
    phases: dict[str, _Phase] = Field(default={})
    taps: dict[str, Annotated[_Number, Field(ge=0.5, le=1.5)]] = Field(default={})
    offsets_pu: dict[str, Annotated[_Number, Field(ge=-0.1, le=0.1)]] = Field(default={})
    power_multipliers: dict[str, _Number] = Field(default={})
    line_factors: dict[str, Annotated[_Number, Field(ge=0.1, le=10)]] = Field(default={})

    @field_validator("*", mode="before")
    @classmethod
    def _names_may_have_dots(cls, value: Any) -> Any:
        """Without quotes, TOML makes a table of the first part of ``transformer.t3``."""
        return dict(_flat(value)) if isinstance(value, Mapping) else value

    @field_validator("power_multipliers")
    @classmethod
    def _not_zero(cls, table: dict[str, float]) -> dict[str, float]:
        if zeros := [name for name, value in table.items() if not value]:
            raise ValueError(f"{zeros[0]}: must not be 0; to ignore a meter, use meters.missing")
        return table

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls.parse(read_toml(path, CORRECTIONS_FORMAT), origin=str(path))

    def apply(self, feeder: Feeder, origin: str) -> tuple[Feeder, MeterCorrection | None]:
        """The corrected feeder, and the correction of its readings if there is any.

        Raises:
            ScenarioError: With each entry that does not fit the feeder.
        """
        own, types = self.spelt_for(feeder, origin), feeder.line_types
        if factors := own.line_factors:
            names = feeder.network.lines.names
            each = [factors.get(name, 1) * factors.get(types.get(name, ""), 1) for name in names]
            feeder = feeder.with_line_factors(np.array(each))
        phases = {feeder.positions([b], "").item(0): PHASES.index(p) for b, p in own.phases.items()}
        feeder = feeder.with_taps(own.taps).with_phases(phases)
        correction = MeterCorrection(np.zeros(feeder.size), np.ones(feeder.size))
        for name, offset_pu in own.offsets_pu.items():
            correction.offset_pu[_ports(feeder, name)] = offset_pu
        for bus, multiplier in own.power_multipliers.items():
            correction.multiplier[_ports(feeder, bus)] = multiplier
        return feeder, correction if own.offsets_pu or own.power_multipliers else None

    def spelt_for(self, feeder: Feeder, origin: str = "") -> Self:
        """The same with one spelling for each thing, and an offset for each port."""
        lines = dict.fromkeys(
            [*feeder.line_types.values(), *feeder.network.lines.names] if self.line_factors else ()
        )
        finders: dict[str, Callable[[str], list[str]]] = {
            "phases": lambda bus: [str(feeder.buses[_movable_port(feeder, bus)])],
            "taps": lambda name: find_names([name], feeder.taps, "transformer"),
            "offsets_pu": lambda name: _port_names(feeder, _ports(feeder, name)),
            "power_multipliers": lambda bus: [str(feeder.buses[feeder.positions([bus], "")[0]])],
            "line_factors": lambda name: find_names([name], lines, "line type or line"),
        }
        tables: dict[str, dict[str, Any]] = {table: {} for table in finders}
        problems = []
        for table, find in finders.items():
            for name, value in getattr(self, table).items():
                try:
                    if not tables[table].keys().isdisjoint(names := find(name)):
                        raise InputError("an earlier entry corrects the same thing")
                    tables[table] |= dict.fromkeys(names, value)
                except InputError as error:
                    problems.append(Problem(error.problems[0].cause, origin, key=f"{table}.{name}"))
        if problems:
            raise ScenarioError(*problems)
        return self.model_copy(update=tables)


def _port_names(feeder: Feeder, ports: IntArray) -> list[str]:
    several = len(feeder.positions([feeder.buses[ports[0]]], "")) > 1
    return [feeder.labels[port] if several else str(feeder.buses[port]) for port in ports]


def _ports(feeder: Feeder, name: str) -> IntArray:
    """Those of a customer, or the one that is written as in ``house2.a``."""
    bus, dot, phase = name.lower().rpartition(".")
    return feeder.positions([bus], "", [phase]) if dot else feeder.positions([name], "")


def _movable_port(feeder: Feeder, bus: str) -> int:
    if (port := feeder.positions([bus], "").item(0)) in feeder.services:
        return port
    if feeder.balanced:
        raise InputError("the grid is balanced, and has no phases; see grid.phases")
    raise InputError(
        "only a one-phase customer with its own connection to three phases can be moved; "
        "change this one in the grid's source"
    )
