"""Powers from energies and registers, each put at the start of its interval."""

from collections.abc import Iterable, Iterator

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.text import counted
from feederguard.errors import name_some
from feederguard.tables.files.cells import duration, quote
from feederguard.tables.files.numbers import scaled
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.files.spool import Cells, Previous, in_time_order
from feederguard.tables.model import TableOptions
from feederguard.tables.values.series import MeterSeries
from feederguard.tables.values.survey import Survey

_REGISTER_LEVEL = 100  # a register stands this many increments above zero after a day or so
_FEW_RISES = 3
_GAP = 1.5  # steps between two readings of a register


class Conversion:
    """Brings each series to kV, pu, MW or Mvar, with consumption positive.

    Attributes:
        registers: Which series are cumulative.
        span_s: The length of each series' interval, or NaN.
    """

    def __init__(
        self, series: list[MeterSeries], survey: Survey, options: TableOptions, sheet: Sheet
    ) -> None:
        self._survey, self._options, self._findings = survey, options, sheet.findings
        self._jury, self._lines = sheet.jury, np.array([own.line for own in series])
        self._headings = headings = [own.heading for own in series]
        energy = np.array([heading.energy for heading in headings]) & (survey.counts > 0)
        named = np.array([heading.cumulative for heading in headings])
        self.registers = energy & (named | (options.energy == "cumulative"))
        self.registers &= options.energy != "interval"
        self._energies = energy & ~self.registers
        self._factors = np.array([heading.factor for heading in headings])
        self.span_s = survey.spacing_s
        self._signs = np.array([heading.direction or 1 for heading in headings], float)
        self._falls = 0

    def _names(self, which: BoolArray) -> str:
        return name_some("under", (quote(self._headings[i].text) for i in np.flatnonzero(which)), 3)

    def apply(
        self, used: BoolArray, span_s: float | None, ends: bool, measured: bool
    ) -> Iterator[Cells]:
        """Yield the converted cells of the `used` series, in order of time.

        `span_s` is the length of the intervals if the times state it, and `ends` says whether a
        time ends its interval. A reading (`measured`) cannot stand for a gap before it.
        """
        self._energies &= used
        used = used & self._settle_spans(span_s, ends, used)
        self.registers &= used
        self._energies &= used
        self._check_registers()
        self._check_signs(used)
        self._describe(ends)
        windows: Iterable[Cells] = self._convert(used, ends)
        if self.registers.any():
            windows = self._differences(windows, measured, span_s or 0.0)
        return in_time_order(windows) if ends or self.registers.any() else iter(windows)

    def _settle_spans(self, written_s: float | None, ends: bool, used: BoolArray) -> BoolArray:
        """Return which series can be read: those that need no interval, or whose one is known."""
        spacing_s, energies = self._survey.spacing_s, self._energies
        stated_s = np.array([written_s or heading.span_s for heading in self._headings], float)
        stated_s[np.isnan(stated_s)] = self._options.step_s or np.nan
        self.span_s = np.where(energies & ~np.isnan(stated_s), stated_s, spacing_s)
        self.span_s = np.where(np.isnan(self.span_s), stated_s, self.span_s)
        unknown = np.isnan(self.span_s) & (energies | (ends & used))
        cause = (
            f"the values {self._names(unknown)} belong to intervals, whose length one time "
            "does not show. Give it as step_s in the scenario's [tables]."
        )
        if self._jury.enough(self._survey.voters[unknown]) or (unknown == used).all():
            raise self._findings.error(cause)
        self._jury.excuse(unknown, self._survey.voters, self._lines, lambda _: cause)
        if (odd := energies & (np.abs(self.span_s / spacing_s - 1) > 0.1)).any():
            self._findings.warn(
                f"the energies {self._names(odd)} are read as those of "
                f"{duration(self.span_s[odd][0])}, but are {duration(spacing_s[odd][0])} apart; "
                "check the heading and tables.step_s"
            )
        elif (uneven := energies & self._survey.uneven).any():
            self._findings.warn(
                f"some energies {self._names(uneven)} follow each other in less than their "
                f"interval of {duration(self.span_s[uneven][0])}; if that changes, split the file"
            )
        return ~unknown

    def _check_registers(self) -> None:
        """Energies that never fall may be a register whose heading does not say so."""
        survey = self._survey
        rising = self._energies & (survey.rises > 0)
        if self._options.energy != "auto" or not rising.any():
            return
        steady = rising & (survey.falls <= survey.rises / 100)
        high = steady & (survey.median > _REGISTER_LEVEL * survey.median_change)
        message = (
            f"the energies {self._names(steady)} only rise, as a register does. Set energy = "
            '"cumulative" or "interval" in the scenario\'s [tables].'
        )
        verdict = self._jury.vote(survey.voters, high, rising & ~high)
        if verdict == "yes":
            raise self._findings.error(message)
        long = steady & (survey.rises >= _FEW_RISES)
        if verdict == "open" or self._jury.vote(survey.voters, long, rising & ~long) != "no":
            self._findings.warn(f"{message} They are read as energies per interval.")

    def _check_signs(self, used: BoolArray) -> None:
        """Some files write export with its sign already."""
        survey, exports = self._survey, used & (self._signs < 0)
        signed = exports & (survey.negatives > survey.positives)
        unsigned = exports & (survey.positives > survey.negatives)
        verdict = self._jury.vote(survey.voters, signed, unsigned)
        if verdict == "yes":
            self._signs[exports] = 1
            self._findings.warn(
                f"the export {self._names(signed)} is written negative, so its sign is kept"
            )
        elif exports.any():
            self._findings.notes.append(f"the values {self._names(exports)} count as generation")
        if verdict == "open":
            # A meter's own values may settle how it is read, since that harms no other.
            self._signs[signed & (survey.positives == 0)] = 1
            self._findings.warn(
                f"{self._jury.names(survey.voters[signed], 'the export of')} "
                f"{self._names(signed)} is mostly negative, but too few meters show it to outvote "
                "the liars. Export is subtracted, except at meters where it is never positive. "
                "If the whole column carries its sign, map it in tables.columns to an import in "
                'its unit, such as "import_kw"'
            )

    def _describe(self, ends: bool) -> None:
        notes = self._findings.notes
        if self._energies.any():
            spans = " or ".join(map(duration, np.unique(self.span_s[self._energies])[:3]))
            notes.append(f"energies are divided by their interval of {spans}")
        if self.registers.any():
            notes.append("a register's rise gives the power up to its next reading")
        if ends:
            notes.append("a time ends its interval, and is moved to the start")
        elif self._energies.any():
            notes.append('a time starts its interval; if it ends it, set tables.stamp = "end"')

    def _convert(self, used: BoolArray, ends: bool) -> Iterator[Cells]:
        per_hour = self._signs * np.where(self._energies, 3600 / self.span_s, 1)
        earlier_s = np.where(ends & used & ~self.registers, self.span_s, 0)
        # A time with nothing but empty cells is still a step, unless steps are moved.
        kept = used | ((self._survey.counts == 0) & (not ends and not self.registers.any()))
        for cells in self._survey.cells:
            cells = cells[kept[cells["series"]]]
            series = cells["series"]
            cells["value"] = scaled(cells["value"], self._factors[series]) * per_hour[series]
            cells["time"] -= earlier_s[series]
            yield cells

    def _differences(
        self, windows: Iterable[Cells], measured: bool, late_s: float
    ) -> Iterator[Cells]:
        """Replace a register's readings. `late_s` is how long after its time each was read."""
        size = len(self._headings)
        time_before, value_before = Previous(size), Previous(size)
        longest_s: FloatArray = _GAP * self.span_s if measured else np.full(size, np.inf)
        for cells in windows:
            counting = self.registers[cells["series"]]
            yield cells[~counting]
            cells = cells[counting & ~np.isnan(cells["value"])]
            series = cells["series"]
            begin_s = time_before(series, cells["time"])
            span_s = cells["time"] - begin_s
            power = (cells["value"] - value_before(series, cells["value"])) * 3600 / span_s
            falls = power * self._signs[series] < 0
            self._falls += int(falls.sum())
            cells["value"] = np.where(falls | (span_s > longest_s[series]), np.nan, power)
            cells["time"] = begin_s + late_s
            yield cells[~np.isnan(begin_s)]
        if self._falls:
            self._findings.warn(
                f"a register runs backwards {counted(self._falls, 'time')}, as when a meter is "
                "replaced; the power of those intervals is read as missing"
            )
