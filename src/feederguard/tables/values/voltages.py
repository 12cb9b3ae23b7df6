"""Voltages in per unit. Units are judged by a vote of the meters, since any one may be lying."""

import math

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.errors import name_some
from feederguard.tables.files.cells import quote
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.headings.buses import BusFinder
from feederguard.tables.spellings import Heading
from feederguard.tables.values.channel_map import Link
from feederguard.tables.values.series import MeterSeries

# A meter votes for a unit in which its median is within this factor of nominal. The ranges of
# line-to-line and line-to-neutral volts, a factor of √3 apart, do not meet.
_PLAUSIBLE_FACTOR = 1.25
_POSSIBLE_FACTOR = 1.5  # no grid runs with every meter further off than this
_SAME_FACTOR = 1.08
_ROOT_3 = math.sqrt(3)


def _near(
    medians: FloatArray, nominal: FloatArray | float, factor: float = _PLAUSIBLE_FACTOR
) -> BoolArray:
    return (medians > nominal / factor) & (medians < nominal * factor)


def divisors(
    links: list[Link],
    series: list[MeterSeries],
    medians: FloatArray,
    finder: BusFinder,
    sheet: Sheet,
) -> FloatArray:
    """Return what each link is divided by: for volts, the kV of 1 pu. Each unit is judged alone.

    `medians` has each series' median as written. Readings must be plausible.
    """
    result = np.array([link.divisor for link in links], float)
    by_unit: dict[tuple[str, bool], list[int]] = {}
    for at, link in enumerate(links):
        if link.role == "vm_pu":
            heading = series[link.series].heading
            by_unit.setdefault((heading.unit, len(heading.phase or "") == 2), []).append(at)
    vn_kv, base_kv = _nominal_kv(finder)
    for own in by_unit.values():
        heading, slots = series[links[own[0]].series].heading, [links[at].slot for at in own]
        values = medians[[links[at].series for at in own]] * heading.factor
        voters = np.array([series[links[at].series].voter for at in own])
        if heading.in_volts:
            bases = None if base_kv is None else base_kv[slots]
            result[own] = _one_pu_kv(heading, values, voters, vn_kv[slots], bases, sheet)
        if sheet.header.layout.measured:
            labels = [finder.label(slot) for slot in slots]
            _check(heading, values / result[own], voters, vn_kv[slots], labels, sheet)
    return result


def _nominal_kv(finder: BusFinder) -> tuple[FloatArray, FloatArray | None]:
    """Return each slot's line-to-line voltage and, on an unbalanced grid, its own base."""
    buses = finder.buses
    vn_kv = np.asarray(buses.vn_kv, float)
    outlets_kv = np.array([outlet.base_v for outlet in finder.outlets], float) / 1000
    if buses.phases is None:
        return np.concatenate([vn_kv, outlets_kv]), None
    between = np.array([len(phase) == 2 for phase in buses.phases], bool)
    base_kv = np.where(between, vn_kv, vn_kv / _ROOT_3)
    if buses.base_v is not None:
        base_kv = np.asarray(buses.base_v) / 1000
    return np.concatenate([vn_kv, outlets_kv * _ROOT_3]), np.concatenate([base_kv, outlets_kv])


def _one_pu_kv(
    heading: Heading,
    medians_kv: FloatArray,
    voters: IntArray,
    vn_kv: FloatArray,
    base_kv: FloatArray | None,
    sheet: Sheet,
) -> FloatArray:
    unit = heading.unit
    to_line, to_neutral = (mark in (unit[:2], unit[-2:]) for mark in ("ll", "ln"))
    if base_kv is not None:
        one_pu = np.maximum(vn_kv, base_kv) if to_line else base_kv
    elif to_line or to_neutral or len(heading.phase or "") == 2:
        one_pu = vn_kv / _ROOT_3 if to_neutral else vn_kv
    else:
        one_pu = _vote(medians_kv, voters, vn_kv, sheet)
    volts = (f"{1000 * kv:.5g} V" for kv in np.unique(one_pu))
    sheet.findings.notes.append(name_some("1 pu is", volts, 4))
    return one_pu


def _vote(medians_kv: FloatArray, voters: IntArray, vn_kv: FloatArray, sheet: Sheet) -> FloatArray:
    """Return what 1 pu is at each meter: `vn_kv`, or `vn_kv`/√3 for line-to-neutral readings.

    The meters of one voltage level decide together. Where liars could have tipped that vote,
    a meter's own readings decide for it; where these show nothing, the whole file does.
    """
    jury, line, neutral = sheet.jury, _near(medians_kv, vn_kv), _near(medians_kv, vn_kv / _ROOT_3)

    def verdict(among: BoolArray | bool) -> int:
        sides = line & among, neutral & among
        return (jury.vote(voters, *sides) == "yes") - (jury.vote(voters, *sides[::-1]) == "yes")

    verdicts = np.zeros(len(vn_kv), int)
    for level in np.unique(vn_kv):
        verdicts[vn_kv == level] = verdict(vn_kv == level)
    alone = (verdicts == 0) & (line | neutral) & (jury.liars > 0)
    verdicts[alone] = np.where(line[alone], 1, -1)
    verdicts[verdicts == 0] = verdict(True)
    undecided = (verdicts == 0) & ~np.isnan(medians_kv)
    if (doubtful := undecided | (alone & line.any() & neutral.any())).any():
        meter = np.flatnonzero(doubtful)[0]
        message = (
            f"voltages such as {medians_kv[meter] * 1000:g} V at a {vn_kv[meter] * 1000:g} V bus "
            "do not show whether they are line-to-line or line-to-neutral. Check the unit in the "
            "header; if it is right, write 'vm_ll_v' or 'vm_ln_v' (or 'vm_ll_kv', 'vm_ln_kv')."
        )
        if jury.enough(voters[undecided]):
            raise sheet.findings.error(message)
        sheet.findings.warn(
            f"{message} tables.columns can say so too. Until then, each meter is read as "
            "line-to-neutral if that puts it near 1 pu, and otherwise as line-to-line"
        )
    return np.where(verdicts < 0, vn_kv / _ROOT_3, vn_kv)


def _check(
    heading: Heading,
    vm_pu: FloatArray,
    voters: IntArray,
    vn_kv: FloatArray,
    labels: list[str],
    sheet: Sheet,
) -> None:
    """Report medians that are in another unit throughout, and single meters that are √3 off."""
    known, jury, findings = ~np.isnan(vm_pu), sheet.jury, sheet.findings
    meters, odd, under = int(known.sum()), ~_near(vm_pu, 1.0), f"under {quote(heading.text)}"
    volts = _near(vm_pu, 1000 * vn_kv) | _near(vm_pu, 1000 * vn_kv / _ROOT_3)
    kilovolts = _near(vm_pu, vn_kv) | _near(vm_pu, vn_kv / _ROOT_3)
    # Most meters may lie at once, but only a wrong unit leaves next to none plausible.
    for unit, fits, fix in (
        ("volts", volts, "Name the column 'vm_v', or add [V] to each heading."),
        ("kV", kilovolts, "Name the column 'vm_kv', or add [kV] to each heading."),
        ("per cent", _near(vm_pu, 100.0), "Divide them by 100."),
    ):
        wrong = fits & odd & heading.per_unit
        most = wrong.sum() > meters / 2 and np.count_nonzero(~odd) <= meters // 4
        if most and jury.enough(voters[wrong]):
            raise findings.error(
                f"the voltages {under} are in {unit} throughout (such as "
                f"{vm_pu[wrong][0]:g}), not in per unit. {fix}"
            )
    possible = _near(vm_pu, 1.0, _POSSIBLE_FACTOR)
    if (far := known & ~possible).any() and not jury.enough(voters[possible]):
        message = (
            f"the voltages {under} give {vm_pu[far][0]:.4g} pu and the like. Check their unit, and "
            "name it in the heading: vm_pu, vm_v, vm_kv, or for line-to-line volts vm_ll_v."
        )
        if meters > 1 and not possible.any() and jury.enough(voters[far]):
            raise findings.error(f"no meter is near 1 pu: {message}")
        if jury.liars:
            findings.warn(f"too few meters are near 1 pu to outvote the liars: {message}")
    if not odd.all() and heading.in_volts:
        usual = float(np.median(vm_pu[~odd]))
        other = _near(vm_pu, usual * _ROOT_3, _SAME_FACTOR)
        other |= _near(vm_pu, usual / _ROOT_3, _SAME_FACTOR)
        if other.any():
            findings.warn(
                f"{name_some('the voltages of', np.array(labels)[other])} differ from the others "
                "by a factor of sqrt(3), as line-to-line and line-to-neutral volts do. They are "
                "read as written, and will look like lies; give such meters a column 'vm_ll_v' "
                "or 'vm_ln_v'"
            )
