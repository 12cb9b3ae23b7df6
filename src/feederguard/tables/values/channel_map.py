"""Which series make up each channel of each port."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.channels import CHANNELS
from feederguard._base.text import counted
from feederguard.errors import name_some
from feederguard.tables.files.cells import MAX_PROBLEMS_OF_A_KIND, quote
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.headings.buses import BusFinder, Meter
from feederguard.tables.model import TableOptions
from feederguard.tables.spellings import POWER_ROLES
from feederguard.tables.values.series import MeterSeries

_LEVELS = {"value", *CHANNELS} - {*POWER_ROLES}
"""What does not add up over phases and meters, as powers and their bounds do."""


class Link(NamedTuple):
    """One series, divided by `divisor`, is part of one channel of one slot."""

    role: str
    slot: int
    series: int
    divisor: float = 1.0
    recorded: bool = False
    """Whether it names the port's recorded phase. It then yields to the present phase."""


class ChannelMap:
    """Powers that meet at a port add up, and the values of any other channel are reduced to one.

    Attributes:
        links: Sorted by channel and slot.
    """

    def __init__(
        self,
        series: list[MeterSeries],
        sheet: Sheet,
        finder: BusFinder,
        options: TableOptions,
    ) -> None:
        self._series, self._layout, self._finder = series, sheet.header.layout, finder
        self._options, self._findings, self._jury = options, sheet.findings, sheet.jury
        self._remarks: dict[str, list[str]] = {}
        self._errors = self._partial = 0
        self.links: list[Link] = []

    def connect(self, filled: BoolArray, nonzero: BoolArray) -> None:
        """Link the series that have values. Those of zeros alone need no port."""
        groups: dict[tuple[Meter, str], list[int]] = {}
        for number in np.flatnonzero(filled).tolist():
            own = self._series[number]
            groups.setdefault((own.meter, str(own.heading.role)), []).append(number)
        for (meter, role), numbers in groups.items():
            best = max(map(self._rank, numbers))
            chosen = [number for number in numbers if self._rank(number) == best]
            for number in sorted(set(numbers) - set(chosen)):
                text = self._series[number].heading.text
                self._remark("not read, since other values give the same:", quote(text))
            if self._finder.phases is None:
                self._balanced(meter, role, chosen)
            else:
                self._by_phase(meter, role, chosen, nonzero)
        self.links.sort()
        self._check_names()
        self._findings.raise_any()
        for remark, names in self._remarks.items():
            message = name_some(remark, names, 4)
            if remark.startswith("not read"):
                self._findings.warn(message)
            else:
                self._findings.notes.append(message)

    def _check_names(self) -> None:
        """Two names for one port, such as a bus and its load, must not add up as two meters."""
        for first, link in pairwise(self.links):
            meters = [self._series[own.series].meter for own in (first, link)]
            apart = meters[0] != meters[1] and not any(meter.id for meter in meters)
            if apart and first[:2] == link[:2] and link.slot < len(self._finder.buses):
                place = self._finder.label(link.slot)
                self._fail(link.series, f"a phase of {place} is named twice. Use one name for it.")

    def _remark(self, remark: str, name: str) -> None:
        self._remarks.setdefault(remark, []).append(name)

    def _rank(self, number: int) -> tuple[bool, ...]:
        """Of the ways in which a meter gives one channel, take the most direct."""
        heading, by_phase = self._series[number].heading, self._finder.phases is not None
        return (
            (heading.phase is not None) == by_phase,
            by_phase or len(heading.phase or "") < 2,
            not heading.energy,
            not heading.cumulative,
            not heading.direction,
        )

    def _fail(self, number: int, cause: str) -> None:
        self._errors += 1
        if self._errors <= MAX_PROBLEMS_OF_A_KIND:
            own = self._series[number]
            self._findings.add(f"{quote(own.heading.text)}: {cause}", own.line)

    def _excuse(self, number: int, cause: str) -> None:
        """Leave out a series whose fault lies in what its meter sent."""
        own = self._series[number]
        if not self._jury.liars:
            return self._fail(number, cause)
        one, message = np.ones(1, int), f"{quote(own.heading.text)}: {cause}"
        return self._jury.excuse(one > 0, one * own.voter, one * own.line, lambda _: message)

    def _balanced(self, meter: Meter, role: str, numbers: list[int]) -> None:
        phases = sorted({self._series[number].heading.phase or "" for number in numbers})
        if len(phases) > 1:
            rule = self._options.phase_voltage
            how = "sum" if role not in _LEVELS else "mean" if rule == "auto" else rule
            message = f"the grid is balanced, so a meter's phases give {role} as their {how}"
            if message not in self._findings.notes:
                self._findings.notes.append(message)
            if role == "vm_pu" and rule == "auto":
                texts = dict.fromkeys(quote(self._series[n].heading.text) for n in numbers)
                where = name_some("under", texts) if len(texts) > 1 else "in the column 'Phase'"
                self._findings.warn(
                    f"the grid is balanced, so the phases {where} are reduced to their mean; "
                    'state a rule in tables.phase_voltage, or set grid.phases = "unbalanced"'
                )
        for number in numbers:
            self._link(role, meter.slots, number)

    def _by_phase(self, meter: Meter, role: str, numbers: list[int], nonzero: BoolArray) -> None:
        phases = self._finder.phases or []
        have = list(dict.fromkeys(str(phases[slot]) for slot in meter.slots))
        place = f"{self._finder.label(meter.slots[0])} has phase {', '.join(have)}"
        live = {self._series[number].heading.phase for number in numbers if nonzero[number]}
        # A port that was corrected to another phase also answers to the one on record.
        moved = {self._finder.recorded[slot]: slot for slot in meter.slots}
        moved = {phase: slot for phase, slot in moved.items() if phase not in have}
        idle = {phases[slot] for phase, slot in moved.items() if phase in live} - live
        for number in numbers:
            phase = self._series[number].heading.phase
            # A single-phase meter calls its one phase L1, wherever it is connected.
            if meter.pinned and len(live) == 1:
                self._link(role, meter.slots if phase in live else (), number)
            elif phase is None:
                self._without_phase(meter, role, number, place, len(have))
            elif phase in have:
                slots = [slot for slot in meter.slots if phases[slot] == phase]
                self._link(role, () if phase in idle else slots, number)
            elif phase in moved:
                if nonzero[number] or phases[moved[phase]] not in live:
                    self.links.append(Link(role, moved[phase], number, recorded=True))
                if {phase, phases[moved[phase]]} <= live:
                    remark = "not read where the present phase has a value too: the recorded one;"
                    self._remark(remark, place)
            elif role == "vm_pu" and live.intersection([*have, *moved]):
                self._remark("not read: voltages of phases that the grid lacks;", place)
            elif nonzero[number]:
                self._excuse(
                    number,
                    f"it has values for phase {phase}, but {place}. Correct the phase, or state "
                    "each meter's phase in tables.meters.",
                )

    def _without_phase(self, meter: Meter, role: str, number: int, place: str, count: int) -> None:
        if count == 1 or not self._layout.needs_bus:
            self._link(role, meter.slots, number)
        elif role in _LEVELS:
            quantity = CHANNELS[role].quantity.removesuffix(" magnitude")
            self._excuse(number, f"{place}, and the {quantity} names none. Add a column 'phase'.")
        elif self._layout.measured:
            self._remark("not read: powers that name no phase;", place)
        else:
            self._remark("shared equally among its phases:", self._finder.label(meter.slots[0]))
            self.links += [Link(role, slot, number, count) for slot in meter.slots]

    def _link(self, role: str, slots: Iterable[int], number: int) -> None:
        slots, ports = list(slots), len(self._finder.buses)
        outlets = [self._finder.outlets[slot - ports] for slot in slots if slot >= ports]
        if len(outlets) > 1 and (role != "vm_pu" or len({o.busbar for o in outlets}) > 1):
            lines = name_some("lines", (outlet.name for outlet in outlets))
            self._fail(number, f"the substation has the {lines}. Write 'substation' and the line.")
        self.links += [Link(role, slot, number) for slot in slots]

    @property
    def joins(self) -> bool:
        """Whether some port has several series for one channel."""
        return len({link[:2] for link in self.links}) < len(self.links)

    def prepare(self, divisors: FloatArray) -> None:
        """Fix what each link is divided by, before `combine` is called."""
        self._by_role = {}
        for kind in dict.fromkeys((link.role, link.recorded) for link in self.links):
            own = [at for at, link in enumerate(self.links) if (link.role, link.recorded) == kind]
            slots, firsts = np.unique([self.links[at].slot for at in own], return_index=True)
            series = np.array([self.links[at].series for at in own])
            self._by_role[kind] = (slots, firsts, series, divisors[own])

    def combine(self, values: FloatArray, role: str) -> FloatArray:
        """Turn (times, series) into one channel's (times, slots)."""
        table = np.full((len(values), self._finder.size), np.nan)
        for kind in filter(self._by_role.__contains__, [(role, True), (role, False)]):
            slots, firsts, series, divisors = self._by_role[kind]
            parts = values[:, series] / divisors
            whole = parts if len(slots) == len(series) else self._join(parts, firsts, role)
            table[:, slots] = np.where(np.isnan(whole), table[:, slots], whole)
        return table

    def _join(self, parts: FloatArray, firsts: np.ndarray, role: str) -> FloatArray:
        known = np.add.reduceat(~np.isnan(parts), firsts, axis=1, dtype=int)
        if role not in _LEVELS:
            sums = np.add.reduceat(parts, firsts, axis=1)
            self._partial += int((np.isnan(sums) & (known > 0)).sum())
            return sums
        if extreme := {"min": np.fmin, "max": np.fmax}.get(self._options.phase_voltage):
            return extreme.reduceat(parts, firsts, axis=1)
        return np.add.reduceat(np.where(np.isnan(parts), 0, parts), firsts, axis=1) / known

    def report(self) -> None:
        if self._partial:
            self._findings.warn(
                f"{counted(self._partial, 'power')} read as missing, since a part of the sum is "
                "(import, export, a phase or a meter); write 0 where a part is zero"
            )
