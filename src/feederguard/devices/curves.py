"""Volt-var curves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard.arrays import FloatArray
from feederguard.devices.settings import InverterSettings

# Voltage points, reactive power at the ends as a share of the rating, and time constant. From
# secondary sources (EPRI's OpenDER, pandapower), not from the text of the standards.
_STANDARD = {
    "ieee1547-a": ((0.90, 1.00, 1.00, 1.10), 0.25, 4.35),
    "ieee1547-b": ((0.92, 0.98, 1.02, 1.08), 0.44, 2.17),
    "vde4105": ((0.93, 0.97, 1.03, 1.07), 0.4843, 3.33),
}
_DEFAULT_TAU_S = 2.17
_VDE_SMALL_MVA, _VDE_SMALL_SHARE = 0.0046, 0.3287
_SHAPE = np.array([1.0, 0.0, 0.0, -1.0])


@dataclass(frozen=True, eq=False)
class Curve:
    """Injected reactive power, piecewise linear in the deviation from the reference voltage.

    The deviation is ``vm - vm_ref`` and the share is of the rating. If ``squared``, as in the
    paper, they are ``vm² - vm_ref²`` and of the headroom ``sqrt(rating² - p²)``.
    """

    deviation: FloatArray
    share: FloatArray
    squared: bool
    tau_s: float

    @property
    def steepest(self) -> float:
        """The largest slope, as share per unit of deviation."""
        run = np.diff(self.deviation)
        return float(np.max(-np.diff(self.share)[run > 0] / run[run > 0], initial=0))


def make_curve(settings: InverterSettings) -> Curve:
    tau_s = _DEFAULT_TAU_S
    if settings.curve == "paper":
        deviation, share = -np.array(settings.paper_w_pu[::-1]), _SHAPE
    elif isinstance(settings.curve, str):
        points, end, tau_s = _STANDARD[settings.curve]
        deviation, share = np.array(points) - 1, end * _SHAPE
    else:
        vm_pu, share = np.array(settings.curve).T.copy()
        deviation = vm_pu - 1
    return Curve(deviation, share, settings.curve == "paper", settings.tau_s or tau_s)


def curve_base_mva(settings: InverterSettings, rating_mva: FloatArray) -> FloatArray:
    """What a curve's share refers to. VDE asks less of small inverters."""
    if settings.curve != "vde4105":
        return rating_mva
    small = _VDE_SMALL_SHARE / _STANDARD["vde4105"][1]
    return rating_mva * np.where(rating_mva <= _VDE_SMALL_MVA, small, 1.0)
