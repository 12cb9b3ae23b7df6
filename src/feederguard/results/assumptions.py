"""The assumptions of the guarantee: for each, its name in the results, its sentences, its test.

docs/field.md lists them, and docs/intervals.md says what the proof needs each for. Reports read
this table, so it imports no model: a test gets all that it looks at from its ``Case``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from feederguard._base.channels import VM, P, Q
from feederguard.intervals.assumptions import ROUNDING, TAP_SWING_PU, VM_POSSIBLE_PU

if TYPE_CHECKING:
    from feederguard.results.case import Case

Stated = Mapping[str, Any]
"""A stored scenario's values by their bare keys, and ``knows``: a sentence on the power bounds."""


@dataclass(frozen=True)
class Assumption:
    """One thing that must be so for the intervals to hold.

    Attributes:
        name: Its key in ``broken_assumptions``, which says how it is broken.
        statement: What is assumed, as a sentence with a scenario's figures.
        breach: What happened where it is broken. ``{max_attacked}`` stands for M.
        is_broken: Its test.
        spans: What one test speaks for: the whole ``run``, one ``step``, or one ``moment``,
            which spoils each mean in whose window it lies.
        always_checked: Whether even results without the entry ``bounds`` were checked for it.
    """

    name: str
    statement: Callable[[Stated], str]
    breach: str
    is_broken: Callable[[Case], bool | np.bool_]
    spans: Literal["run", "step", "moment"]
    always_checked: bool = False


def _meters_err_more(case: Case) -> bool:
    stated, reality = case.setup.meters, case.setup.reality
    true = reality.true_meters(stated)
    excess = {c: true.error_bound(c) - stated.error_bound(c) for c in stated.channels}
    excess["vm_pu"] += abs(reality.vm_offset_pu)
    misread = len(stated.channels) > 1 and case.reality.wrong_powers.any()
    return bool(misread) or max(excess.values()) > ROUNDING


def _meters_average_otherwise(case: Case) -> bool:
    stated, step_s = case.setup.meters, case.setup.time.step_s
    true = case.setup.reality.true_meters(stated)
    return max(true.averaging_s, step_s) != max(stated.averaging_s, step_s)


def _power_is_outside(case: Case) -> np.bool_:
    (low, high), powers = case.power_range(), case.truth.momentary[[P, Q]].T
    return (np.maximum(low - powers, powers - high)[case.bounded] > ROUNDING).any()


def _too_much_is_unmetered(case: Case) -> np.bool_:
    p_mw, q_mvar = case.truth.momentary[[P, Q]][:, case.reality.unknown]
    return np.hypot(p_mw, q_mvar).sum() > case.unmetered_budget_mva + ROUNDING


def _lines_differ_more(case: Case) -> bool:
    reality, estimation = case.setup.reality, case.setup.estimation
    ratios = (
        reality.line_factor
        * (1 + sign * reality.line_error)
        * (1 + sign * estimation.impedance_error)
        for sign in (-1, 1)
    )
    return max(abs(ratio - 1) for ratio in ratios) > estimation.impedance_tolerance + ROUNDING


def _switches_stand_otherwise(case: Case) -> bool:
    reality, doubtful = case.setup.reality, case.setup.estimation.doubtful_switches
    toggled = {str(name).lower() for name in (*reality.opened, *reality.closed)}
    return bool(toggled) and toggled not in [{name.lower() for name in names} for names in doubtful]


def _taps_stand_otherwise(case: Case) -> bool:
    doubtful = {tap.name: tap for tap in case.doubtful_taps}
    return not all(
        name in doubtful
        and doubtful[name].low - ROUNDING <= ratio <= doubtful[name].high + ROUNDING
        for name, ratio in case.reality.taps.items()
    )


def _source_is_outside(case: Case) -> bool:
    setup, set_point_pu = case.setup, case.feeder.network.slack_vm_pu
    source_pu = set_point_pu if case.truth.source_pu is None else case.truth.source_pu
    off_pu = abs(source_pu + setup.reality.tap_at(case.time_s) - set_point_pu)
    beyond_pu = off_pu - setup.grid.source_band_pu - ROUNDING
    if (beyond_pu[case.banded] > 0).any():
        return True
    # A measured voltage needs no band, but a measured mean says little of each moment.
    swing_pu = max(case.taps_pu) - min(case.taps_pu)
    return bool(setup.meters.averaging_s and beyond_pu.max() + swing_pu > TAP_SWING_PU)


def _voltage_is_impossible(case: Case) -> bool:
    vm_pu = case.truth.momentary[VM]
    return not VM_POSSIBLE_PU[0] <= vm_pu.min() <= vm_pu.max() <= VM_POSSIBLE_PU[1]


def _angle_is_outside(case: Case) -> bool | np.bool_:
    if case.outside_angle_band is None or case.truth.angles_deg is None:
        return False
    return case.outside_angle_band(np.exp(1j * np.deg2rad(case.truth.angles_deg))).any()


def _say(usual: str, key: str | None = None, declared: str = "") -> Callable[[Stated], str]:
    """A sentence, and another for a scenario that sets ``key``."""
    return lambda stated: (declared if key and stated.get(key) else usual).format_map(stated)


_RANGE = "{:g} to {:g} pu".format(*VM_POSSIBLE_PU)
ASSUMPTIONS = (
    Assumption(
        "too_many_liars",
        _say("The number of meters that lie, in any way, is at most M = {max_attacked}."),
        "more meters lied than the M = {max_attacked} that the estimators allow for",
        lambda case: case.meters_among(case.truth.lying) > case.max_attacked,
        "step",
        always_checked=True,
    ),
    Assumption(
        "meter_error_outside_bound",
        _say("An honest meter errs by at most {vm_error_pu} pu."),
        "honest meters could err by more than their stated bounds",
        _meters_err_more,
        "run",
    ),
    Assumption(
        "averaging_not_declared",
        _say(
            "Readings are of one moment, and not means.",
            "averaging_s",
            "Readings are means over {averaging_s:g} s.",
        ),
        "the meters averaged over another time than stated",
        _meters_average_otherwise,
        "run",
    ),
    Assumption(
        "too_many_late_meters",
        _say(
            "All honest meters report the same moment.",
            "late_meters",
            "All but at most {late_meters} honest meters report the same moment.",
        ),
        "more meters reported late than estimation.late_meters",
        lambda case: case.meters_among(case.reality.late) > case.setup.estimation.late_meters,
        "run",
    ),
    Assumption(
        "power_outside_bounds",
        _say("Each customer's power stays within its stated bounds. {knows}"),
        "a customer's power was outside its stated bounds",
        _power_is_outside,
        "moment",
        always_checked=True,
    ),
    Assumption(
        "unmetered_power_outside_share",
        _say(
            "The model has every customer.",
            "unmetered_share",
            "Unmetered power is at most {unmetered_share:.1%} of the load.",
        ),
        "unknown customers drew more than loads.unmetered_share",
        _too_much_is_unmetered,
        "moment",
    ),
    Assumption(
        "impedance_outside_tolerance",
        _say(
            "The network model is right.",
            "impedance_tolerance",
            "The network model is right, to within {impedance_tolerance:.1%} of each line's "
            "impedance.",
        ),
        "the network model was wrong by more than its stated tolerance",
        _lines_differ_more,
        "run",
        always_checked=True,
    ),
    Assumption(
        "switching_state_not_declared",
        _say(
            "The switches stand as in the model.",
            "doubtful_switches",
            "The switches stand as in the model, but for the doubtful ones.",
        ),
        "the switches stood as the model does not allow for",
        _switches_stand_otherwise,
        "run",
    ),
    Assumption(
        "phase_not_as_recorded",
        _say("Each one-phase customer is on its recorded phase."),
        "customers were on other phases than recorded",
        lambda case: bool(case.reality.phases),
        "run",
    ),
    Assumption(
        "tap_not_as_recorded",
        _say(
            "The transformers' taps stand as recorded.",
            "doubtful_taps",
            "The transformers' taps stand as recorded, but for the doubtful ones.",
        ),
        "a transformer's tap stood otherwise than recorded, and was not declared doubtful",
        _taps_stand_otherwise,
        "run",
    ),
    Assumption(
        "source_outside_band",
        _say(
            "Each source stays within {source_band_pu} pu of its set-point.",
            "substation",
            "Each source without a substation meter stays within {source_band_pu} pu of its "
            "set-point.",
        ),
        "a source was further from its set-point than grid.source_band_pu",
        _source_is_outside,
        "moment",
    ),
    Assumption(
        "voltage_outside_range",
        _say(f"True voltages stay within {_RANGE}."),
        f"a true voltage was outside {_RANGE}",
        _voltage_is_impossible,
        "moment",
        always_checked=True,
    ),
    Assumption(
        "angle_outside_band",
        _say(
            "",
            "angle_band_deg",
            "Each voltage is within {angle_band_deg:g}° of its reference angle, where the grid is "
            "unbalanced or meshed.",
        ),
        "a voltage was further from its reference angle than estimation.angle_band_deg",
        _angle_is_outside,
        "moment",
    ),
)
