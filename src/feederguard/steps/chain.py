"""The one ordered list of steps, and the chain that makes them in turn.

::

    profiles ─► inverters ◄─► grid ─► meters ─► attacker ─► estimators ─► operator
                    ▲           ▲                                ▲            │
                    └───────────┴──── commands, at the next time ┴────────────┘
"""

from collections.abc import Callable, Container

from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.attacker import AttackerStep
from feederguard.steps.base import Outputs, SignalTable, Step
from feederguard.steps.estimators import EstimatorStep
from feederguard.steps.grid import FeederStep
from feederguard.steps.inverters import InverterStep
from feederguard.steps.meters import MeterStep
from feederguard.steps.operator import OperatorStep
from feederguard.steps.profiles import ProfileStep


def _grid(models: Models) -> Step:
    step = FeederStep(models)
    step.tap = attr.VM_TAP_RECEIVED  # an attack on commands can change the tap on its way
    return step


def _estimators(models: Models) -> Step:
    operator = models.setup.operator
    return EstimatorStep(models, models.setup.methods, operator.trusts if operator else None)


STEPS: dict[str, Callable[[Models], Step | None]] = {
    "profiles": ProfileStep,
    "inverters": InverterStep,
    "grid": _grid,
    "meters": MeterStep,
    "attacker": AttackerStep,
    "estimators": _estimators,
    "operator": lambda models: OperatorStep(models) if models.setup.operator else None,
}
"""What makes each step, in their order. ``None`` is a step that the scenario does not have."""


class Chain:
    """The steps of a scenario, or ``only`` some of them, on one table of signals."""

    def __init__(self, models: Models, only: Container[str] = STEPS) -> None:
        made = {name: make(models) for name, make in STEPS.items() if name in only}
        self._steps = {name: step for name, step in made.items() if step}
        self._settles = (
            self._steps.keys() >= {"inverters", "grid"}
            and models.inverters.dynamics(models.setup.time.step_s) == "settled"
        )
        self._signals = SignalTable()
        self._delayed: Outputs = {}

    def step(self, time_s: float, given: Outputs | None = None) -> SignalTable:
        """Make every step once. ``given`` stands for the outputs of those that were left out.

        Returns:
            The signals at this time. The commands among them are those that were in force.
        """
        signals = self._signals = SignalTable(self._signals | self._delayed | (given or {}))
        for name, step in self._steps.items():
            (self._delayed if step.delayed else signals).update(step.step(time_s, signals))
            if name == "grid" and self._settles:
                self._settle(time_s, signals)
        return signals

    def _settle(self, time_s: float, signals: SignalTable) -> None:
        """In a long step, inverters and grid take turns until the injection stays as it is."""
        while True:
            signals.update(answer := self._steps["inverters"].repeat(time_s, signals))
            if attr.Q_GEN not in answer:
                return
            signals.update(self._steps["grid"].repeat(time_s, signals))
