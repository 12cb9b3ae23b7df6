"""The audit's measurement model, from the voltage sensitivities and the meters' error bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.devices.inverters.commissioned import Commands
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import Knowledge
from feederguard.exposure.model import Metering, Model
from feederguard.grid.solvers.choice import model_flow

# A perfect meter is given these errors, so that rounding does not count as a difference.
_LEAST_VM_ERROR_PU, _LEAST_POWER_ERROR_MW = 1e-7, 1e-9


@dataclass(frozen=True, eq=False)
class LinearFeeder:
    """A feeder's linear model, with its states written as shares from -1 to 1 of their ranges.

    Attributes:
        model: The differences of states. Its last meter is the substation's, if one can be fitted.
        metering: The meters as they are.
        half_range: Half the range of each entry: MW of all ports, Mvar of all, pu of the sources.
        middle_pu: The ports' voltages with every entry in the middle of its range.
        states: The states that the scenario passes through: shape (states, entries).
        exact_pu: The ports' voltages in a state by the AC power flow, or a ``PowerFlowError``.
    """

    model: Model
    metering: Metering
    half_range: FloatArray
    middle_pu: FloatArray
    states: FloatArray
    exact_pu: Callable[[FloatArray], FloatArray]


def linearise(
    knowledge: Knowledge, commands: Commands, p_mw: FloatArray, q_mvar: FloatArray
) -> LinearFeeder:
    """Build the model.

    Args:
        knowledge: The feeder, its bounds and its meters.
        commands: The orders under which the powers have their widest range.
        p_mw: The net consumption that the scenario passes through: shape (states, ports).
        q_mvar: Likewise.

    Raises:
        PowerFlowError: If the feeder cannot carry the mean of those powers.
    """
    feeder, meters = knowledge.feeder, knowledge.meters
    size, source_pu = feeder.size, feeder.network.slack_vm_pu
    low, high = (ends.T.ravel() for ends in net_power_range(knowledge, commands))
    middle = np.r_[(low + high) / 2, source_pu]
    half = np.r_[(high - low) / 2, np.full(len(source_pu), knowledge.source_band_pu)]
    states = np.c_[np.clip(np.c_[p_mw, q_mvar], low, high), np.tile(source_pu, (len(p_mw), 1))]
    mean = states.mean(axis=0)
    flow = model_flow(feeder, knowledge.solver, constant_power=True)
    at_mean = flow.solve(mean[:size], mean[size : 2 * size])
    by_state = feeder.sensitivities.rows(np.arange(size))

    vm_error = max(meters.vm_error_pu, _LEAST_VM_ERROR_PU)
    power_error = max(meters.power_error_mw, _LEAST_POWER_ERROR_MW)
    read = np.repeat(["p_mw" in meters.channels, "q_mvar" in meters.channels], size)
    read[size:] &= ~np.isin(feeder.ports.plus, feeder.network.regulated_nodes)
    entry_error = np.ones(len(half))
    entry_error[: 2 * size][read] = power_error / np.maximum(half[: 2 * size][read], power_error)

    by_substation, apparent_mva = _substation(knowledge, at_mean.potentials, states - mean)
    substation_error = np.r_[
        np.full(int(feeder.substations.reads_voltage.sum()), vm_error),
        np.tile(power_error + meters.substation_power_error * apparent_mva, 2),
    ]
    model = Model(
        rows=np.vstack([by_state, by_substation]) * half,
        row_meter=np.r_[feeder.meter_of, np.full(len(by_substation), feeder.meter_count)],
        row_error=np.r_[np.full(size, vm_error), substation_error],
        entry_meter=np.r_[feeder.meter_of, feeder.meter_of, np.zeros(len(source_pu), np.int64)],
        entry_error=entry_error,
        ports=size,
    )
    present, trusted = (
        np.r_[feeder.any_by_meter(ports), bool(meters.substation)][: model.meters]
        for ports in (knowledge.metered, knowledge.trusted)
    )
    return LinearFeeder(
        model,
        Metering(present, trusted),
        half,
        at_mean.vm_pu + by_state @ (middle - mean),
        (states - middle) / np.where(half > 0, half, 1),
        lambda state: flow.solve(*np.split(middle + half * state, [size, 2 * size])).vm_pu,
    )


def _substation(
    knowledge: Knowledge, potentials: ComplexArray, changes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The sensitivities of the substation's V, P and Q, and each line's highest apparent power."""
    linear, substations = knowledge.feeder.sensitivities, knowledge.feeder.substations
    if not substations.size:
        return np.zeros((0, changes.shape[1])), np.zeros(0)
    vm, p, q = np.split(linear.substation_rows(np.arange(3 * substations.size)), 3)
    _, p_mw, q_mvar = substations.measure(potentials)
    apparent_mva = np.hypot(p_mw + changes @ p.T, q_mvar + changes @ q.T).max(axis=0)
    return np.vstack([vm[substations.reads_voltage], p, q]), apparent_mva
