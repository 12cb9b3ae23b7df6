"""``ProfileSim``: loads, available generation and the drift of the slack voltage."""

from __future__ import annotations

from typing import Any

from feederguard.grid.loads.profiles import clock_seconds, source_voltage
from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator, Unit
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr


class _Profiles(Unit):
    def __init__(self, models: Models) -> None:
        self._models, self.buses, self.phases = models, models.feeder.buses, models.feeder.phases
        self._start_s = clock_seconds(models.setup.time.start)
        models.profiles.check_covers(0, 0)

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        models, setup = self._models, self._models.setup
        powers = models.profiles.at(time_s)
        source = source_voltage(
            models.feeder, setup.grid.source_band_pu, self._start_s + time_s, setup.seed
        ).tolist()
        return {
            attr.P_LOAD: powers.p_load_mw,
            attr.Q_LOAD: powers.q_load_mvar,
            attr.P_AVAILABLE: powers.p_available_mw,
            attr.VM_SOURCE: source if len(source) > 1 else source[0],
        }


class ProfileSim(BusSimulator):
    """Each port's load and available generation, by the keys of `[loads]` and `start`.

    They replace the net's own powers, so give the grid `own_elements=False`.
    """

    parent, child = "Profiles", "Profile"
    outputs = (attr.P_LOAD, attr.Q_LOAD, attr.P_AVAILABLE, attr.VM_SOURCE)

    def build(self, params: dict[str, Any]) -> Unit:
        return _Profiles(self.parts(params))
