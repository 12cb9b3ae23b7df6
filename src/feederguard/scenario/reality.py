"""The ``[reality]`` table: how the simulated world differs from what the estimators are told."""

from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from cachetools import LRUCache, cachedmethod
from pydantic import Field, NonNegativeFloat, PositiveFloat

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, random_stream
from feederguard._base.settings import Bus, Settings
from feederguard.devices.meters import MeterCorrection
from feederguard.devices.settings import MeterSettings
from feederguard.errors import ScenarioError, inside, name_some
from feederguard.grid.feeder import Feeder
from feederguard.grid.loads.forecast import Forecast, ForecastErrors
from feederguard.grid.loads.profiles import PowerBounds, Powers
from feederguard.grid.network.substations import Substations
from feederguard.grid.records.phases import PHASES
from feederguard.grid.settings import GRACE_S


class RealitySettings(Settings):
    """How the simulated world differs from what the estimators are told."""

    tap_pu: float = Field(0.0, ge=-0.2, le=0.2)
    """An unreported tap move: added to every source's voltage."""
    tap_start_s: NonNegativeFloat = 0.0
    """When that tap moves."""
    unknown_customers: list[Bus] = Field(default=[])
    """Customers that have no meter, and of which the estimators and the operator know nothing."""
    unknown_share: float = Field(0.0, ge=0, lt=1)
    """This share of the customers is unknown too, picked by the seed."""
    line_factor: float = Field(1.0, ge=0.2, le=5)
    """Every line's true impedance is this many times the model's."""
    line_error: float = Field(0.0, ge=0, le=0.5)
    """On top of that, each line's is this share higher or lower, by a seeded coin."""
    opened: list[int | str] = Field(default=[])
    """Switches and lines that are really open, such as `"line 12"`, a switch's index, or
    `"line.sw1"` in a circuit."""
    closed: list[int | str] = Field(default=[])
    """Switches and lines that are really closed."""
    vm_error_pu: float | None = Field(None, ge=0, le=0.1)
    """The true bound on a customer meter's voltage error. Default: `meters.vm_error_pu`."""
    power_error_mw: NonNegativeFloat | None = None
    """The same for P and Q. Default: `meters.power_error_mw`."""
    vm_offset_pu: float = Field(0.0, ge=-0.1, le=0.1)
    """A calibration error that all customers' voltage readings share, on top of that."""
    averaging_s: NonNegativeFloat | None = None
    """The time over which meters really average. Default: `meters.averaging_s`."""
    late_share: float = Field(0.0, ge=0, le=1)
    """This share of the meters that are not trusted, picked by the seed, sends old readings."""
    late_s: PositiveFloat | None = None
    """Their age, rounded up to whole steps. Default: one step."""
    wrong_phase_share: float = Field(0.0, ge=0, le=1)
    """This share of the one-phase customers, picked by the seed, is on another phase than
    `grid.source` says."""
    wrong_tap_share: float = Field(0.0, ge=0, le=1)
    """This share of the transformers without a control is one step off its tap in `grid.source`."""
    reversed_power_share: float = Field(0.0, ge=0, le=1)
    """This share of the meters that are not trusted reads P and Q with the wrong sign."""

    def tap_at(self, time_s: float) -> float:
        """The unreported part of the sources' voltage at this time, in pu."""
        return self.tap_pu if time_s + GRACE_S >= self.tap_start_s else 0.0

    def true_meters(self, stated: MeterSettings) -> MeterSettings:
        """The customers' meters as they really are."""
        shared_keys = set(MeterSettings.model_fields)
        return stated.model_copy(update=self.model_dump(include=shared_keys, exclude_none=True))


class Reality:
    """What the settings and the seed come to, on the feeder that the estimators are told of.

    Corrections are taken to be true, unless the settings draw errors of their kind. Those errors
    are drawn against the ``source``, so they stay the same once they have been corrected.
    """

    def __init__(
        self,
        settings: RealitySettings,
        source: Feeder,
        model: Feeder,
        correction: MeterCorrection | None,
        meters: MeterSettings,
        seed: int,
    ) -> None:
        self._settings, self._model, self._meters, self._seed = settings, model, meters, seed
        self._source, self._correction = source, correction

    @cached_property
    def feeder(self) -> Feeder:
        """The true grid. It has the same ports as the model."""
        settings = self._settings
        feeder = self._model.with_taps(self.taps).with_phases(self.phases, relabel=False)
        if settings.opened or settings.closed:
            with inside(key="reality"):
                feeder = feeder.switched(settings.opened, settings.closed)
        if settings.line_factor != 1 or settings.line_error:
            rng = random_stream(self._seed, "true lines")
            coins = rng.choice([-1.0, 1.0], len(feeder.network.lines.names))
            factors = settings.line_factor * (1 + settings.line_error * coins)
            feeder = feeder.with_line_factors(factors)
        return feeder

    @cached_property
    def phases(self) -> dict[int, int]:
        """The true phase, from 0, of each port whose phase the model has wrong."""
        if not (share := self._settings.wrong_phase_share):
            return {}
        true = {port: service.phase for port, service in self._source.services.items()}
        turns = random_stream(self._seed, "true phases").integers(1, 3, self._model.size)
        for port in self._sample("wrong phases", share, list(true)):
            true[port] = (true[port] + turns.item(port)) % len(PHASES)
        return {port: k for port, k in true.items() if k != self._model.services[port].phase}

    @cached_property
    def taps(self) -> dict[str, float]:
        """The true ratio of each transformer whose tap the model has wrong."""
        if not (share := self._settings.wrong_tap_share):
            return {}
        told, rng = self._model.taps, random_stream(self._seed, "true taps")
        true = {name: tap.ratio for name, tap in self._source.taps.items() if not tap.controlled}
        for name in self._sample("wrong taps", share, list(true)):
            tap = told[name]
            either = [round(true[name] + sign * tap.step, 9) for sign in (-1, 1)]
            within = [ratio for ratio in either if tap.low - 1e-9 <= ratio <= tap.high + 1e-9]
            true[name] = float(rng.choice(within or either))
        return {name: r for name, r in true.items() if abs(r - told[name].ratio) > 1e-9}

    @cached_property
    def meter_fault(self) -> MeterCorrection | None:
        """What would correct the meters' readings."""
        if not (share := self._settings.reversed_power_share):
            return self._correction
        multiplier = np.where(self._pick("reversed meters", share, self._may_be_faulty), -1.0, 1.0)
        offset_pu = self._correction.offset_pu if self._correction else 0 * multiplier
        return MeterCorrection(offset_pu, multiplier)

    @cached_property
    def wrong_powers(self) -> BoolArray:
        """The ports whose powers are still misread once the readings are corrected."""
        ones = np.ones(self._model.size)
        true, told = (c.multiplier if c else ones for c in (self.meter_fault, self._correction))
        return true != told

    @cached_property
    def unknown(self) -> BoolArray:
        """The ports of the customers that the estimators do not know of."""
        named = self._model.mask(self._settings.unknown_customers, "reality.unknown_customers")
        trusted = self._model.mask(self._meters.trusted, "meters.trusted")
        if (named & trusted).any():
            both = name_some("bus", dict.fromkeys(self._model.buses[named & trusted].tolist()))
            raise ScenarioError(f"reality.unknown_customers: {both}: is in meters.trusted too")
        picked = self._pick("unknown customers", self._settings.unknown_share, ~named & ~trusted)
        if (named | picked).all():
            raise ScenarioError("reality.unknown_customers: leaves no customer in the model")
        return named | picked

    @cached_property
    def late(self) -> BoolArray:
        """The ports whose readings are out of date."""
        return self._pick("late meters", self._settings.late_share, self._may_be_faulty)

    @property
    def _may_be_faulty(self) -> BoolArray:
        unmetered = self.unknown | self._model.mask(self._meters.missing, "meters.missing")
        return ~unmetered & ~self._model.mask(self._meters.trusted, "meters.trusted")

    def at_substations(self, potentials: ComplexArray) -> FloatArray:
        """Voltage, P and Q in the true grid, at the model's substation meters: shape (3, rows).

        A line that is really open carries nothing, and one that the model lacks has no meter.
        """
        measured = self.feeder.substations.measure(potentials)
        if self.feeder is self._model:
            return measured
        measured = np.c_[measured, [np.nan, 0, 0]]
        of_voltage, of_power = self._substation_rows
        return np.vstack([measured[0, of_voltage], measured[1:, of_power]])

    @cached_property
    def _substation_rows(self) -> tuple[list[int], list[int]]:
        """For each of the model's rows, the true row with its voltage and its power, or -1."""
        true, told = _lines_of(self.feeder.substations), _lines_of(self._model.substations)
        row_of_line = {line: row for row, line in enumerate(true)}
        row_of_busbar = {line[1:]: row for row, line in reversed(list(enumerate(true)))}
        reads = self._model.substations.reads_voltage
        return (
            [row_of_busbar.get(line[1:], -1) if reads[i] else -1 for i, line in enumerate(told)],
            [row_of_line.get(line, -1) for line in told],
        )

    def _pick(self, purpose: str, share: float, allowed: BoolArray) -> BoolArray:
        """The ports of a share of the allowed meters."""
        meter_of = self._model.meter_of
        return np.isin(
            meter_of, self._sample(purpose, share, np.unique(meter_of[allowed]).tolist())
        )

    def _sample(self, purpose: str, share: float, among: list[Any]) -> list[Any]:
        """At least one, unless the share is 0. A larger share keeps a smaller one's."""
        order = random_stream(self._seed, purpose).permutation(len(among))
        return [among[k] for k in order[: max(share > 0, round(share * len(order)))]]


def _lines_of(substations: Substations) -> list[tuple[Any, ...]]:
    """Each row as its line, busbar and phase."""
    phases = [None] * substations.size if substations.phases is None else substations.phases
    return list(zip(substations.names, substations.buses.tolist(), phases, strict=True))


def without_elements(feeder: Feeder, ports: BoolArray) -> Feeder:
    """The feeder with nothing connected at these ports."""
    elements = feeder.elements
    return replace(feeder, elements=elements[~ports[elements["customer"].to_numpy()]])


def without_bounds(bounds: PowerBounds, ports: BoolArray) -> PowerBounds:
    """The bounds with no power allowed at these ports."""
    values: dict[str, Any] = {field.name: getattr(bounds, field.name) for field in fields(bounds)}
    zeroed = {k: np.where(ports, 0.0, v) for k, v in values.items() if isinstance(v, np.ndarray)}
    return replace(bounds, **zeroed)


class ForecastWithout(Forecast):
    """A forecast that is sure of no power at some ports."""

    def __init__(self, forecast: Forecast, ports: BoolArray) -> None:
        self._forecast, self._known = forecast, ~ports
        self._errors: LRUCache[Any, ForecastErrors] = LRUCache(4)

    def at(self, time_s: float) -> Powers:
        return Powers(*(values * self._known for values in self._forecast.at(time_s)))

    def errors(self, time_s: float) -> ForecastErrors:
        return self._without(self._forecast.errors(time_s))

    @cachedmethod(lambda self: self._errors)
    def _without(self, errors: ForecastErrors) -> ForecastErrors:
        known = np.tile(self._known, 2)
        variance, factors = errors.variance * known, errors.factors * known[:, None]
        return replace(errors, variance=variance, factors=factors)

    def check_covers(self, first_s: float, last_s: float) -> None:
        self._forecast.check_covers(first_s, last_s)
