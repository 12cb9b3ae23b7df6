"""The simulators of what stands at the customers: profiles, inverters and meters."""

from typing import Any

import numpy as np

from feederguard.simulators.base import BusSimulator
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr
from feederguard.steps.base import Step
from feederguard.steps.inverters import InverterStep
from feederguard.steps.meters import MeterStep
from feederguard.steps.profiles import ProfileStep


class ProfileSim(BusSimulator):
    """Each port's load and available generation.

    They replace the net's own powers, so give the grid `own_elements=False`.

    Args:
        grid: The keys of `[grid]`, or in its place a pandapower `net`.
        loads: The keys of `[loads]`, which choose the profiles.
        start: The date and time of mosaik's time 0.
        seed: Seeds the synthetic profiles and the source's drift.
    """

    parent, child = "Profiles", "Profile"
    outputs = ProfileStep.outputs

    def build(self, params: dict[str, Any]) -> Step:
        return ProfileStep(self.parts(params))


class InverterSim(BusSimulator):
    """Inverters that answer their voltage with reactive power, and attacks on them.

    Every port is a child: one without an inverter passes its generation through. Where
    `P_available[MW]` is not connected, it is the power of the net's own generators. The first step
    gives `initial_q`, whatever voltage arrives.

    Args:
        grid: The keys of `[grid]`, or in its place a pandapower `net`.
        inverters: The keys of `[inverters]`: their places, curves and protection.
        attacks: A list of `[[attacks]]` tables. Those on meters are passed over.
    """

    parent, child = "Inverters", "Inverter"
    inputs, outputs = InverterStep.inputs, InverterStep.outputs
    params = ("attacks",)
    loop_inputs = (attr.VM_SENSED,)
    loop_outputs = (attr.P_GEN, attr.Q_GEN)

    def build(self, params: dict[str, Any]) -> Step:
        return InverterStep(self.parts(params))


class MeterSim(BusSimulator):
    """An honest meter at each customer. Powers are positive when consumed.

    Args:
        grid: The keys of `[grid]`, or in its place a pandapower `net`.
        meters: The keys of `[meters]`. With `substation=True` the parent reads the substation
            too; otherwise those outputs are empty. `averaging_s` gives the mean of this
            simulator's own steps over that time.
        reality: The keys of `[reality]` by which the meters are worse than stated.
        seed: Seeds the meters' offsets and noise.
    """

    parent, child = "Meters", "Meter"
    inputs, outputs = MeterStep.inputs, MeterStep.outputs

    def build(self, params: dict[str, Any]) -> Step:
        return MeterStep(self.parts(params))

    def _check_request(self, step: MeterStep, inputs: Inputs, position: int) -> None:
        for attribute in (a for a in step.needs if not a.parent_only):
            if position < 0:
                inputs.require(attribute, step.metered)
            elif step.metered[position] and not inputs.connected(attribute)[position]:
                inputs.require(attribute, np.arange(step.customers) == position)
