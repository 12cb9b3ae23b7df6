"""Voltages in per unit. Units are judged by a vote of the meters, since any one may be lying."""

from __future__ import annotations

import math
import warnings

import numpy as np

from feederguard.arrays import BoolArray, FloatArray
from feederguard.tables.cells import Problems

# A meter votes for a unit in which its median is within this factor of nominal. The bands of
# line-to-line and line-to-neutral volts, a factor of √3 apart, do not meet.
_PLAUSIBLE_FACTOR = 1.25
_NEUTRAL = 1 / math.sqrt(3)


def _medians(values: FloatArray) -> FloatArray:
    """Each meter's median. A zero is a meter without supply, which says nothing of the unit."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(np.where(values == 0, np.nan, values), axis=0)


def _near(medians: FloatArray, nominal: FloatArray | float) -> BoolArray:
    return (medians > nominal / _PLAUSIBLE_FACTOR) & (medians < nominal * _PLAUSIBLE_FACTOR)


def nominal_kv(values_kv: FloatArray, vn_kv: FloatArray, problems: Problems) -> FloatArray:
    """Return what 1 pu is at each meter: `vn_kv`, or `vn_kv`/√3 for line-to-neutral readings.

    The meters of one voltage level decide together; where they cannot, the whole file does.
    """
    medians = _medians(values_kv)
    votes = _near(medians, vn_kv).astype(int) - _near(medians, vn_kv * _NEUTRAL)
    verdicts = np.zeros(len(vn_kv))
    for level in np.unique(vn_kv):
        verdicts[vn_kv == level] = votes[vn_kv == level].sum() or votes.sum()
    undecided = np.flatnonzero((verdicts == 0) & ~np.isnan(medians))
    if len(undecided):
        meter = undecided[0]
        problems.add(
            f"voltages such as {medians[meter] * 1000:g} V at a {vn_kv[meter] * 1000:g} V bus do "
            "not show whether they are line-to-line or line-to-neutral. Check the unit in the "
            "header; if it is right, write 'vm_ll_v' or 'vm_ln_v' (or 'vm_ll_kv', 'vm_ln_kv')."
        )
    return np.where(verdicts < 0, vn_kv * _NEUTRAL, vn_kv)


def stated_nominal_kv(unit: str, vn_kv: FloatArray) -> FloatArray | None:
    """Return what 1 pu is, if the unit says line-to-line or line-to-neutral."""
    if unit.startswith("ln") or unit.endswith("ln"):
        return vn_kv * _NEUTRAL
    return vn_kv if unit.startswith("ll") or unit.endswith("ll") else None


def check_per_unit(vm_pu: FloatArray, vn_kv: FloatArray, heading: str, problems: Problems) -> None:
    """Report readings that are headed per unit and are in another unit throughout."""
    medians = _medians(vm_pu)
    meters = np.count_nonzero(~np.isnan(medians))
    odd = ~_near(medians, 1.0)
    volts = _near(medians, 1000 * vn_kv) | _near(medians, 1000 * vn_kv * _NEUTRAL)
    kilovolts = _near(medians, vn_kv) | _near(medians, vn_kv * _NEUTRAL)
    # Most meters may lie at once, but only a wrong unit leaves next to none plausible.
    for unit, fits, fix in (
        ("volts", volts, "Name the column 'vm_v' (in a wide table, add [V] to each heading)."),
        ("kV", kilovolts, "Name the column 'vm_kv' (in a wide table, add [kV] to each heading)."),
        ("per cent", _near(medians, 100.0), "Divide them by 100."),
    ):
        voters = np.flatnonzero(fits & odd)
        if len(voters) > meters / 2 and np.count_nonzero(~odd) <= meters // 4:
            problems.add(
                f"the voltages under {heading!r} are in {unit} throughout (such as "
                f"{medians[voters[0]]:g}), not in per unit. {fix}"
            )
            return
