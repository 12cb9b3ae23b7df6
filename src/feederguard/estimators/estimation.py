"""The estimation step: from what was reported and ordered to each method's estimate.

Runs, ``estimate``, the checks and the attacker's replica all come through here, so they give an
estimator the same ``Readings`` for the same signals.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

from feederguard._base.arrays import BoolArray, FloatArray, read_only
from feederguard._base.channels import CHANNELS, FLOW_CHANNELS
from feederguard.devices.averaging import AveragedCommands
from feederguard.devices.commands import Commands
from feederguard.estimators.method import Method
from feederguard.estimators.protocol import Estimate, Knowledge, Readings


class Estimation:
    """Some methods that get the same readings, one step after another."""

    def __init__(self, knowledge: Knowledge, methods: Sequence[Method]) -> None:
        self.knowledge, self.methods = knowledge, methods
        self._window = AveragedCommands(knowledge.meters.averaging_s, knowledge.step_s)

    def copy(self) -> Estimation:
        """The estimation in the same state, which goes on independently."""
        twin = copy.copy(self)
        twin.methods, twin._window = [m.copy() for m in self.methods], self._window.copy()
        return twin

    def step(
        self,
        time_s: float,
        reported: FloatArray,
        commands: Commands | None = None,
        substation: FloatArray | None = None,
        lying: BoolArray | None = None,
    ) -> list[Estimate]:
        """Return each method's estimate.

        Args:
            time_s: Seconds since the scenario's start.
            reported: The readings, of shape (channels, ports).
            commands: Those in force at this moment; by default nothing is ordered.
            substation: The substation meter's readings, if there is one.
            lying: The ports that lie. It reaches the oracle and no other method.
        """
        readings = self.readings(time_s, reported, commands, substation)
        return [method.step(readings, lying) for method in self.methods]

    def readings(
        self,
        time_s: float,
        reported: FloatArray,
        commands: Commands | None = None,
        substation: FloatArray | None = None,
    ) -> Readings:
        """What the methods get in the next step, which this call uses up."""
        averaged = self._window.add(commands or self.knowledge.inverters.default_commands())
        if correction := self.knowledge.correction:
            reported = correction.apply(reported)
        rows = dict(zip(CHANNELS, read_only(reported), strict=True))
        vm_pu, p_mw, q_mvar = map(rows.pop, FLOW_CHANNELS)
        substation = None if substation is None else read_only(substation)
        return Readings(time_s, vm_pu, p_mw, q_mvar, averaged, substation, others=rows)
