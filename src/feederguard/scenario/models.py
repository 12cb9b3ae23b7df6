"""The tables of a scenario, and the models that are built from them."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from feederguard._base import progress
from feederguard._base.arrays import BoolArray, random_stream
from feederguard._base.channels import CHANNELS
from feederguard._base.settings import Settings
from feederguard.attacks.base import Scene
from feederguard.attacks.chain import AttackChain
from feederguard.attacks.inverter import CONTROL_ROWS
from feederguard.attacks.settings import AttackSettings
from feederguard.devices.inverters.commissioned import Inverters
from feederguard.devices.meters import MeterCorrection
from feederguard.devices.settings import (
    InverterSettings,
    LimitSettings,
    MeterSettings,
    OperatorSettings,
)
from feederguard.errors import PowerFlowError, ScenarioError, inside, warn
from feederguard.estimators.estimation import Estimation
from feederguard.estimators.insider import Insider
from feederguard.estimators.method import Method
from feederguard.estimators.protocol import Estimate, Knowledge
from feederguard.estimators.registry import EstimationSettings
from feederguard.grid.feeder import Feeder
from feederguard.grid.loading import load_feeder
from feederguard.grid.loads.bounds import make_bounds
from feederguard.grid.loads.forecast import Forecast, make_forecast
from feederguard.grid.loads.profiles import PowerBounds, Profiles
from feederguard.grid.loads.recorded import make_profiles
from feederguard.grid.records.names import find_names
from feederguard.grid.records.taps import Tap
from feederguard.grid.settings import GridSettings, LoadSettings, TimeSettings
from feederguard.grid.solvers.choice import model_flow
from feederguard.grid.table_settings import TableSettings
from feederguard.scenario.corrections import Corrections
from feederguard.scenario.reality import (
    ForecastWithout,
    Reality,
    RealitySettings,
    without_bounds,
    without_elements,
)


class Setup(Settings):
    """Every table of a scenario."""

    seed: int = Field(0, ge=0)
    """The same seed gives the same numbers."""
    grid: GridSettings = GridSettings()
    time: TimeSettings = TimeSettings()
    loads: LoadSettings = LoadSettings()
    inverters: InverterSettings = InverterSettings()
    meters: MeterSettings = MeterSettings()
    attacks: list[AttackSettings] = Field(default=[])
    estimation: EstimationSettings = EstimationSettings()
    limits: LimitSettings = LimitSettings()
    operator: OperatorSettings | None = None
    reality: RealitySettings = RealitySettings()
    tables: TableSettings = TableSettings()

    @property
    def methods(self) -> list[str]:
        """The methods that run: those listed, and the one that the operator trusts."""
        trusted = [self.operator.trusts] if self.operator else []
        return list(dict.fromkeys([*self.estimation.methods, *trusted]))


class Models:
    """Builds each model of a set-up when it is first asked for.

    The properties and ``knowledge()`` hold nothing of a run's course, so all steps of a run
    share them. Methods and attacks do, so each call gives one that has not stepped yet.
    """

    def __init__(self, setup: Setup, net: Any = None) -> None:
        self.setup, self._net = setup, net
        self.understood: list[str] = []
        """How the tables were read, for whoever collects that while building."""
        self._prepared: dict[str, Method] = {}
        if net is not None and setup.grid.source is not None:
            raise ScenarioError("give net= or source=, not both")

    def for_setup(self, setup: Setup) -> Models:
        """The models built so far, for a set-up that differs only in attacks and methods."""
        models = copy.copy(self)
        models.setup, models._prepared = setup, {}
        return models

    @property
    def has_grid(self) -> bool:
        return self._net is not None or self.setup.grid.source is not None

    @cached_property
    def source(self) -> Feeder:
        """The grid as its source describes it."""
        grid = self.setup.grid
        if self._net is not None:
            return Feeder.from_net(self._net, phases=grid.phases)
        if grid.source is None:
            raise ScenarioError("needs a grid: give net= or source=")
        return load_feeder(grid.source, grid.line, grid.phases)

    @cached_property
    def corrections(self) -> Corrections:
        path = self.setup.grid.corrections
        return Corrections.read(Path(path)) if path else Corrections()

    @cached_property
    def _corrected(self) -> tuple[Feeder, MeterCorrection | None]:
        grid, branches = self.setup.grid, self.setup.meters.substation
        feeder = self.source.with_tap_step(grid.tap_step)
        if branches and isinstance(branches, list):
            with inside(key="meters.substation"):
                feeder = feeder.with_meters_on(branches)
        return self.corrections.apply(feeder, str(grid.corrections))

    @property
    def feeder(self) -> Feeder:
        """The grid of the records: its source, with ``grid.corrections``."""
        return self._corrected[0]

    @cached_property
    def reality(self) -> Reality:
        """What is true and not told; ``reality.feeder`` is the grid that is simulated."""
        setup = self.setup
        return Reality(setup.reality, self.source, *self._corrected, setup.meters, setup.seed)

    @cached_property
    def profiles(self) -> Profiles:
        setup, feeder = self.setup, self.feeder
        progress.stage("Preparing the profiles")
        return make_profiles(
            feeder, setup.loads, setup.time.start, setup.seed, setup.tables.options
        )

    @cached_property
    def bounds(self) -> PowerBounds:
        setup = self.setup
        return make_bounds(
            self.feeder, self.profiles, setup.loads, setup.tables.options, setup.time.start
        )

    @cached_property
    def inverters(self) -> Inverters:
        """The true inverters. The operator knows those of ``known_inverters``."""
        setup = self.setup
        return Inverters(self.reality.feeder, setup.inverters, setup.loads.generation_scale)

    @cached_property
    def meters(self) -> MeterSettings:
        """The meters as stated, with none at an unknown customer."""
        stated, feeder = self.setup.meters, self.feeder
        missing = feeder.mask(stated.missing, "meters.missing")
        if not self.reality.unknown.any():
            return stated
        return stated.model_copy(update={"missing": self.buses_of(missing | self.reality.unknown)})

    @cached_property
    def metered(self) -> BoolArray:
        """Which ports have a meter."""
        return ~self.feeder.mask(self.meters.missing, "meters.missing")

    @cached_property
    def substation_rows(self) -> int:
        """How many lines and phases the substation meter reads; 0 without one."""
        return self.feeder.substations.size if self.setup.meters.substation else 0

    @property
    def meter_count(self) -> int:
        """How many customers have a meter."""
        return int(self.feeder.any_by_meter(self.metered).sum())

    @cached_property
    def max_attacked(self) -> int:
        """M. If it is not stated, no more than the meters can outvote."""
        estimation, most = self.setup.estimation, max((self.meter_count - 1) // 2, 0)
        if "max_attacked" in estimation.model_fields_set or estimation.max_attacked <= most:
            return estimation.max_attacked
        warn(
            f"estimation.max_attacked: lowered from its default of {estimation.max_attacked} to "
            f"{most}, since most of the {self.meter_count} meters must be honest"
        )
        return most

    def buses_of(self, ports: BoolArray) -> list[Any]:
        """The customers that own any of these ports, each once."""
        return list(dict.fromkeys(self.feeder.buses[ports].tolist()))

    @cached_property
    def _model(self) -> Feeder:
        """The grid as the estimators have it, and without the true profiles."""
        return self._as_told(self.feeder)

    def _as_told(self, feeder: Feeder) -> Feeder:
        if error := self.setup.estimation.impedance_error:
            rng = random_stream(self.setup.seed, "impedance error")
            feeder = feeder.with_line_errors(error, rng)
        model, unknown = feeder.without_profiles, self.reality.unknown
        return without_elements(model, unknown) if unknown.any() else model

    @cached_property
    def known_inverters(self) -> Inverters:
        """The inverters as estimators and operator know them."""
        settings, unknown = self.setup.inverters, self.reality.unknown
        if unknown.any() and settings.at not in ("generators", "none"):
            known = self.buses_of(self.inverters.present & ~unknown)
            settings = settings.model_copy(update={"at": known})
        return Inverters(self._model, settings, self.setup.loads.generation_scale)

    def knowledge(self) -> Knowledge:
        """What the estimators are told."""
        return self._knowledge

    @cached_property
    def _knowledge(self) -> Knowledge:
        setup, estimation, bounds = self.setup, self.setup.estimation, self.bounds
        forecast: Forecast = make_forecast(
            self.feeder, self.profiles, bounds, setup.loads, setup.time.start, setup.tables.options
        )
        if (unknown := self.reality.unknown).any():
            forecast, bounds = ForecastWithout(forecast, unknown), without_bounds(bounds, unknown)
        return Knowledge(
            feeder=self._model,
            solver=setup.grid.solver,
            forecast=forecast,
            bounds=bounds,
            inverters=self.known_inverters,
            meters=self.meters,
            max_attacked=self.max_attacked,
            source_band_pu=setup.grid.source_band_pu,
            step_s=setup.time.step_s,
            impedance_tolerance=estimation.impedance_tolerance,
            intervals=estimation.intervals,
            angle_band_deg=estimation.angle_band_deg,
            unmetered_share=setup.loads.unmetered_share,
            late_meters=estimation.late_meters,
            alternatives=tuple(map(self._toggled, estimation.doubtful_switches)),
            doubtful_taps=self._doubtful_taps(),
            correction=self._corrected[1],
        )

    def _doubtful_taps(self) -> tuple[Tap, ...]:
        names, taps = self.setup.estimation.doubtful_taps, self._model.taps
        with inside(key="estimation.doubtful_taps"):
            found = (
                taps if names == "all" else dict.fromkeys(find_names(names, taps, "transformer"))
            )
        return tuple(taps[name] for name in found)

    def _toggled(self, names: list[str]) -> Feeder:
        with inside(key="estimation.doubtful_switches"):
            closed = [name for name in names if self.feeder.is_open(name)]
            opened = [name for name in names if name not in closed]
            return self._as_told(self.feeder.switched(opened, closed))

    def prepare(self, name: str) -> Method:
        """Build a method to look at, and keep it for the next call of ``method``."""
        if name not in self._prepared:
            knowledge = self.knowledge()
            progress.stage(f"Preparing {name}")
            self._prepared[name] = Method(name, knowledge)
        return self._prepared[name]

    def method(self, name: str) -> Method:
        """A method that has made no step yet."""
        self.prepare(name)
        return self._prepared.pop(name)

    def first_estimate(self, name: str) -> Estimate:
        """What a fresh method makes of honest readings that follow the forecast."""
        knowledge = self.knowledge()
        p_mw, q_mvar, generation_mw = knowledge.forecast.at(0)
        vm_pu, power = np.ones(len(p_mw)), p_mw - generation_mw + 1j * q_mvar
        with suppress(PowerFlowError):
            vm_pu = model_flow(knowledge.feeder).solve(power.real, power.imag).vm_pu
        true = [channel.true_value(vm_pu, power) for channel in CHANNELS.values()]
        read = np.outer([channel in self.meters.channels for channel in CHANNELS], self.metered)
        return Estimation(knowledge, [self.method(name)]).step(0.0, np.where(read, true, np.nan))[0]

    def _scene(self) -> Scene:
        setup = self.setup
        return Scene(
            buses=self.feeder.buses,
            channels=tuple(CHANNELS),
            available=self.metered,
            live_channels=setup.meters.channels,
            max_attacked=self.max_attacked if setup.attacks else 0,
            feeder=self.reality.feeder,
            insight=lambda: Insider(self.knowledge()),
            limits=setup.limits,
            start=setup.time.start,
            tables=setup.tables.options,
            trusted=self.feeder.mask(setup.meters.trusted, "meters.trusted"),
        )

    def meter_attacks(self, **changes: Any) -> AttackChain:
        scene = replace(self._scene(), **changes)
        return AttackChain(self.setup.attacks, "meters", scene, self.setup.seed)

    def inverter_attacks(self) -> AttackChain:
        rows = CONTROL_ROWS
        scene = replace(
            self._scene(), channels=rows, live_channels=rows, available=self.inverters.present
        )
        return AttackChain(self.setup.attacks, "inverters", scene, self.setup.seed)
