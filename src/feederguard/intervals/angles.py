"""The reference angles, to which certificates assume each voltage to be close."""

from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import BoolArray, ComplexArray
from feederguard.errors import PowerFlowError
from feederguard.grid.feeder import Feeder
from feederguard.grid.solvers.choice import power_flow

WIDEST_BAND_DEG = 45.0
"""The most that ``estimation.angle_band_deg`` may be."""


class Reach(NamedTuple):
    """How far the power bounds can turn any voltage from its reference angle."""

    proved_deg: float
    """They keep it within this. It is infinite if a collapse of the voltage is not ruled out."""
    first_order_deg: float
    """The same with the currents taken at the reference voltages, which proves nothing."""


def band_warning(name: str, reach: Reach, band_deg: float) -> str:
    """Say that a grid's bounds do not prove its band, and what would."""
    if reach.proved_deg <= WIDEST_BAND_DEG:
        remedy = f"a band of {np.ceil(reach.proved_deg):.0f}° would do, or narrower loads.bounds"
    else:
        remedy = (
            "no band is proved, as all customers together might overload the grid; it takes "
            f"narrower loads.bounds, and to first order a band of {reach.first_order_deg:.0f}°"
        )
    return (
        f"{name}: the intervals assume that each voltage is within estimation.angle_band_deg = "
        f"{band_deg:g}° of its reference angle, and the power bounds do not ensure that; {remedy}"
    )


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
