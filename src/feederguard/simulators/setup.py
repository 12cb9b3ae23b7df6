"""The tables that simulators share, and the models that are built from them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from feederguard.arrays import random_stream
from feederguard.attacks.base import Scene
from feederguard.attacks.chain import AttackChain
from feederguard.attacks.settings import AttackSettings
from feederguard.devices.inverters import Controls, Inverters
from feederguard.devices.settings import (
    CHANNELS,
    InverterSettings,
    LimitSettings,
    MeterSettings,
    OperatorSettings,
)
from feederguard.errors import ScenarioError
from feederguard.estimators.insider import Insider
from feederguard.estimators.protocol import Knowledge
from feederguard.estimators.registry import EstimationSettings
from feederguard.grid.feeder import Feeder, load_feeder
from feederguard.grid.forecast import make_forecast
from feederguard.grid.profiles import PowerBounds, Profiles
from feederguard.grid.recorded import make_bounds, make_profiles
from feederguard.grid.settings import GridSettings, LoadSettings, TableSettings, TimeSettings
from feederguard.settings import Settings

SHARED_TABLES = ("grid", "time", "loads", "inverters", "meters", "estimation", "limits", "tables")
"""The tables that every simulator takes."""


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
    tables: TableSettings = TableSettings()


class Parts:
    """Builds each model of a set-up when it is first asked for."""

    def __init__(self, setup: Setup, net: Any = None) -> None:
        self.setup, self._net = setup, net
        if net is not None and setup.grid.source is not None:
            raise ScenarioError("give net= or source=, not both")

    @property
    def has_grid(self) -> bool:
        return self._net is not None or self.setup.grid.source is not None

    @cached_property
    def feeder(self) -> Feeder:
        if self._net is not None:
            return Feeder.from_net(self._net)
        if self.setup.grid.source is None:
            raise ScenarioError("needs a grid: give net= or source=")
        return load_feeder(self.setup.grid.source, self.setup.grid.line)

    @cached_property
    def profiles(self) -> Profiles:
        setup = self.setup
        return make_profiles(
            self.feeder, setup.loads, setup.time.start, setup.seed, setup.tables.options
        )

    @cached_property
    def bounds(self) -> PowerBounds:
        return make_bounds(self.feeder, self.profiles, self.setup.loads, self.setup.tables.options)

    @cached_property
    def inverters(self) -> Inverters:
        return Inverters(self.feeder, self.setup.inverters, self.setup.loads.generation_scale)

    @cached_property
    def metered(self) -> np.ndarray:
        missing = self.feeder.positions(self.setup.meters.missing, "meters.missing")
        return ~np.isin(np.arange(self.feeder.size), missing)

    def knowledge(self) -> Knowledge:
        """What one estimator is told. Its feeder comes without the true profiles."""
        setup, estimation = self.setup, self.setup.estimation
        model = replace(self.feeder, recorded_profiles=None)
        if estimation.impedance_error:
            rng = random_stream(setup.seed, "impedance error")
            model = model.with_line_errors(estimation.impedance_error, rng)
        forecast = make_forecast(
            self.feeder,
            self.profiles,
            self.bounds,
            setup.loads,
            setup.time.start,
            setup.tables.options,
        )
        return Knowledge(
            feeder=model,
            solver=setup.grid.solver,
            forecast=forecast,
            bounds=self.bounds,
            inverters=Inverters(model, setup.inverters, setup.loads.generation_scale),
            meters=setup.meters,
            max_attacked=estimation.max_attacked,
            source_band_pu=setup.grid.source_band_pu,
            step_s=setup.time.step_s,
            impedance_tolerance=estimation.impedance_tolerance,
            intervals=estimation.intervals,
        )

    def _scene(self) -> Scene:
        setup = self.setup
        return Scene(
            buses=self.feeder.buses,
            channels=CHANNELS,
            available=self.metered,
            live_channels=setup.meters.channels,
            max_attacked=setup.estimation.max_attacked,
            feeder=self.feeder,
            insight=lambda: Insider(self.knowledge()),
            limits=setup.limits,
            start=setup.time.start,
            tables=setup.tables.options,
        )

    def meter_attacks(self, **changes: Any) -> AttackChain:
        scene = replace(self._scene(), **changes)
        return AttackChain(self.setup.attacks, "meters", scene, self.setup.seed)

    def inverter_attacks(self) -> AttackChain:
        fields = tuple(Controls.__dataclass_fields__)
        scene = replace(
            self._scene(), channels=fields, live_channels=fields, available=self.inverters.present
        )
        return AttackChain(self.setup.attacks, "inverters", scene, self.setup.seed)
