"""The errors that every estimator allows for, beyond those of the forecast."""

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.devices.meters import error_variance
from feederguard.estimators.protocol import Knowledge
from feederguard.grid.feeder import Feeder

# Perfect meters would make the covariance singular. These floors also cover the linearisation.
_LEAST_VM_ERROR_PU = 1e-4
_LEAST_POWER_ERROR_MW = 2e-6
# An inverter's output is predicted from an estimated voltage, and it may have been tampered with.
_INVERTER_ERROR_OF_LIMIT = 0.25
_TYPICAL_DEVIATION_PU = 0.05  # of a voltage from 1, which a voltage-dependent load answers


def reading_variance(knowledge: Knowledge) -> tuple[float, float]:
    """The error variance of an honest voltage reading, and of an honest power reading."""
    meters = knowledge.meters
    return (
        error_variance(max(meters.vm_error_pu, _LEAST_VM_ERROR_PU)),
        error_variance(max(meters.power_error_mw, _LEAST_POWER_ERROR_MW)),
    )


def response_variance(knowledge: Knowledge) -> FloatArray:
    """What inverters and voltage-dependent loads add to the variance of all P, then all Q."""
    feeder, variance = knowledge.feeder, np.zeros((2, knowledge.feeder.size))
    if feeder.laws:
        loads = np.array([feeder.total("p_mw", "load"), feeder.total("q_mvar", "load")])
        for vm_pu in (1 - _TYPICAL_DEVIATION_PU, 1 + _TYPICAL_DEVIATION_PU):
            variance += ((feeder.laws.factors(np.full(feeder.size, vm_pu)) - 1) * loads) ** 2 / 2
    variance[1] += (_INVERTER_ERROR_OF_LIMIT * knowledge.inverters.q_limit_mvar) ** 2
    return variance.ravel()


def source_variance(knowledge: Knowledge) -> float:
    """Of a source's voltage, which is anywhere within its band."""
    return knowledge.source_band_pu**2 / 3


def shunt_power(feeder: Feeder) -> FloatArray:
    """All P, then all Q, that shunts and wards draw at each port at 1 pu.

    They are part of the network, and yet a meter may be wired to count them.
    """
    network = feeder.network
    power = np.append(network.ward_power, 0)
    in_series = set(network.edges.names) | set(network.lines.names)
    for blocks in (blocks for blocks in network.blocks if blocks.kind == "shunt"):
        own = np.array([name not in in_series for name in blocks.names], bool)
        np.add.at(power, blocks.nodes[own], np.einsum("nii->ni", blocks.admittance[own]).conj())
    power = power[feeder.ports.plus]
    return np.concatenate([power.real, power.imag])
