"""What every estimator is given, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.inverters.commissioned import Commands, Inverters
from feederguard.devices.meters import MeterCorrection
from feederguard.devices.settings import MeterSettings
from feederguard.errors import DesignError
from feederguard.grid.feeder import Feeder
from feederguard.grid.loads.forecast import Forecast
from feederguard.grid.loads.profiles import PowerBounds
from feederguard.grid.records.taps import Tap


@dataclass(frozen=True, eq=False)
class Knowledge:
    """All that an estimator may know before the readings arrive.

    It is read-only, so an estimator and its copies share one. Every vector runs over the ports of
    ``feeder``, and ``feeder.meter_of`` says which meter owns each.

    Attributes:
        feeder: The network model, which may be wrong.
        solver: The power flow that the scenario names, such as ``"auto"``.
        forecast: The expected powers at each time, and how wrong they tend to be.
        bounds: Limits on each port's net consumption, in MW and Mvar.
        inverters: The inverters as commissioned, on ``feeder``.
        meters: The meters' channels, error bounds and averaging, and which are trusted.
        max_attacked: M, the most meters that may lie at once. A meter counts once, however many
            ports and channels it has.
        source_band_pu: Each source's true voltage is within this of its set-point.
        step_s: The time between readings.
        impedance_tolerance: Each line's true r and x are within this share of the model's.
        intervals: Whether guaranteed intervals are wanted.
        angle_band_deg: Each voltage is within this of its reference angle.
        unmetered_share: Power that no customer accounts for, as a share of the load.
        late_meters: The most honest meters that may report an earlier moment.
        alternatives: The same feeder in each other switching state that it may be in.
        doubtful_taps: The taps that may be anywhere in their range.
        correction: What is applied to the readings before any estimator gets them.
    """

    feeder: Feeder
    solver: str
    forecast: Forecast
    bounds: PowerBounds
    inverters: Inverters
    meters: MeterSettings
    max_attacked: int
    source_band_pu: float
    step_s: float
    impedance_tolerance: float = 0.0
    intervals: bool = True
    angle_band_deg: float = 10.0
    unmetered_share: float = 0.0
    late_meters: int = 0
    alternatives: tuple[Feeder, ...] = ()
    doubtful_taps: tuple[Tap, ...] = ()
    correction: MeterCorrection | None = None

    @cached_property
    def metered(self) -> BoolArray:
        """Which ports have a meter."""
        return ~self.feeder.mask(self.meters.missing, "meters.missing")

    @cached_property
    def trusted(self) -> BoolArray:
        """Which ports have a meter that cannot be captured."""
        return self.feeder.mask(self.meters.trusted, "meters.trusted") & self.metered


def require_honest_majority(method: str, meters: int, liars: int) -> None:
    """Raise a ``DesignError`` unless ``meters`` is more than twice ``liars``."""
    if meters <= 2 * liars:
        most = f"estimation.max_attacked can be at most {(meters - 1) // 2}"
        raise DesignError(
            f"{method} needs more than 2 M meters, and has N = {meters} for M = {liars}; "
            + (most if meters else "meters.missing leaves none")
        )


@dataclass(frozen=True)
class Readings:
    """One step's reports. NaN is a missing reading; any other value can occur.

    Attributes:
        time_s: Seconds since the scenario's start.
        vm_pu: Voltage magnitudes, of shape (ports,).
        p_mw: Net active power, of shape (ports,). Consumption is positive.
        q_mvar: Net reactive power, likewise.
        commands: The operator's commands that are in force at this step.
        substation: The trusted substation meter, or None. Its shape is (3, K): the busbar's
            voltage in pu, and MW and Mvar into the line, for each row of ``feeder.substations``.
        others: The readings of any further channel, by its name.
    """

    time_s: float
    vm_pu: FloatArray
    p_mw: FloatArray
    q_mvar: FloatArray
    commands: Commands
    substation: FloatArray | None = None
    others: Mapping[str, FloatArray] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimate:
    """One step's result. A method leaves out what it does not provide.

    Every array has the shape (ports,). All ports of a meter share ``suspect`` and ``suspicion``.

    Attributes:
        vm_pu: The voltages; NaN where there is no estimate, and None for a pure detector.
        suspect: True where the meter is named as a liar.
        vm_low_pu: The lower ends of the guaranteed intervals; NaN where there is none.
        vm_high_pu: Their upper ends.
        inconsistent: The intervals' assumptions are provably broken, at one port at least.
        unexplained: Neither ``max_attacked`` liars nor an innocent cause explains the readings.
        failed: The method's solver gave no result.
        suspicion: A score that grows with the doubt about the meter, on any scale.
        inverter_suspect: True where the inverter does not follow its curve.
        inconsistent_at: The ports at which the intervals' assumptions are broken.
        cause: Why, as a short text for each such port, and None for the others.
        findings: What else the method found, in short sentences.

    Example:
        >>> doubt = np.array([0.1, 7.5, 0.3])
        >>> Estimate(suspect=doubt > 5, suspicion=doubt).suspect.tolist()
        [False, True, False]
    """

    vm_pu: FloatArray | None = None
    suspect: BoolArray | None = None
    vm_low_pu: FloatArray | None = None
    vm_high_pu: FloatArray | None = None
    inconsistent: bool = False
    unexplained: bool = False
    failed: bool = False
    suspicion: FloatArray | None = None
    inverter_suspect: BoolArray | None = None
    inconsistent_at: BoolArray | None = None
    cause: np.ndarray | None = None
    findings: tuple[str, ...] = ()


class Estimator(Protocol):
    """An estimator is made by calling its class, or any function, with a ``Knowledge``.

    Two members are optional. ``gives_intervals``, a bool or one for each port, announces
    intervals before the first step. ``copy()`` returns an independent estimator in the same
    state, which ``worst-case`` probes; without it, a deep copy that shares the knowledge is used.
    """

    def step(self, readings: Readings) -> Estimate:
        """Estimate the voltages.

        Args:
            readings: This step's reports, which are read-only. Calls come in order of time.

        Returns:
            The estimate for the time of the readings.
        """
        ...
