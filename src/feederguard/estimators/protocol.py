"""What every estimator is given, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from feederguard.arrays import BoolArray, FloatArray
from feederguard.devices.inverters import Commands, Inverters
from feederguard.devices.settings import MeterSettings
from feederguard.errors import DesignError
from feederguard.grid.feeder import Feeder
from feederguard.grid.forecast import Forecast
from feederguard.grid.profiles import PowerBounds

VM_POSSIBLE_PU = (0.5, 1.5)
"""A feeder in operation stays in this range. A reading outside it is false."""


@dataclass(frozen=True, eq=False)
class Knowledge:
    """All that an estimator may know before the readings arrive."""

    feeder: Feeder
    """The network model, which may be wrong."""
    solver: str
    forecast: Forecast
    bounds: PowerBounds
    inverters: Inverters
    """As commissioned, on ``feeder``."""
    meters: MeterSettings
    max_attacked: int
    source_band_pu: float
    step_s: float
    impedance_tolerance: float = 0.0
    intervals: bool = True

    def __deepcopy__(self, memo: dict[int, object]) -> Knowledge:
        return self  # read-only, so copies of an estimator share it

    @property
    def metered(self) -> BoolArray:
        """Which customers have a meter."""
        return ~np.isin(self.feeder.buses, self.meters.missing)


def require_honest_majority(method: str, meters: int, liars: int) -> None:
    if meters <= 2 * liars:
        most = f"estimation.max_attacked can be at most {(meters - 1) // 2}"
        raise DesignError(
            f"{method} needs more than 2 M meters, and has N = {meters} for M = {liars}; "
            + (most if meters else "meters.missing leaves none")
        )


@dataclass(frozen=True)
class Readings:
    """One step's reports, per customer. NaN is a missing reading; any other value can occur."""

    time_s: float
    vm_pu: FloatArray
    p_mw: FloatArray
    q_mvar: FloatArray
    commands: Commands
    """The operator's commands that are in force at this step."""


@dataclass(frozen=True)
class Estimate:
    """One step's result, per customer. A method leaves out what it does not provide."""

    vm_pu: FloatArray
    """NaN where there is no estimate."""
    suspect: BoolArray | None = None
    vm_low_pu: FloatArray | None = None
    vm_high_pu: FloatArray | None = None
    inconsistent: bool = False
    """The intervals' assumptions are provably broken."""
    unexplained: bool = False
    """No set of ``max_attacked`` liars explains the readings."""
    failed: bool = False
    """The method's solver gave no result."""


class Estimator(Protocol):
    """An estimator is made by calling its class, or any function, with a ``Knowledge``."""

    def step(self, readings: Readings) -> Estimate:
        """Estimate the voltages. Calls come in order of time; ``readings`` is read-only."""
        ...
