"""The step that gives the loads, the generation on offer and the sources' drift."""

from feederguard.grid.loads.profiles import clock_seconds, source_voltage
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.base import Outputs, SignalTable, Step


class ProfileStep(Step):
    outputs = (attr.P_LOAD, attr.Q_LOAD, attr.P_AVAILABLE, attr.VM_SOURCE)

    def __init__(self, models: Models) -> None:
        super().__init__(models.feeder)
        self._models, self._start_s = models, clock_seconds(models.setup.time.start)
        models.profiles.check_covers(0, 0)

    def step(self, time_s: float, signals: SignalTable) -> Outputs:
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
