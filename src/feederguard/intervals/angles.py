"""The reference angles, to which certificates assume each voltage to be close."""

import numpy as np

from feederguard._base.arrays import BoolArray, ComplexArray
from feederguard.errors import PowerFlowError
from feederguard.grid.feeder import Feeder
from feederguard.grid.solvers.choice import power_flow


def reference_potentials(feeder: Feeder) -> ComplexArray:
    """The state whose angles are the reference: half of the grid's own powers.

    It lies midway between no load and the nominal one. If it has no solution, no load serves.
    """
    own = feeder.elements
    p_mw, q_mvar = (np.bincount(own["customer"], own[c], feeder.size) for c in ("p_mw", "q_mvar"))
    try:
        return np.array(power_flow(feeder, "nodal").solve(p_mw / 2, q_mvar / 2).potentials)
    except PowerFlowError:
        return feeder.nodal.potentials(feeder.network.slack_vm_pu)


class AngleCheck:
    """Tells a simulation at which of some ``ports`` the true voltage leaves the band of angles."""

    def __init__(self, feeder: Feeder, ports: BoolArray, band_deg: float) -> None:
        self._ports, self._band_deg = ports, band_deg
        self._reference = (feeder.nodal.to_ports @ reference_potentials(feeder)).conj()

    def __call__(self, voltage: ComplexArray) -> BoolArray:
        """For each port's complex voltage, whether it breaks the assumption."""
        return self._ports & (abs(np.angle(voltage * self._reference, deg=True)) > self._band_deg)
