"""A table with times, checked from end to end and then handed out a few rows at a time."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from feederguard._base import progress
from feederguard._base.arrays import FloatArray, IntArray
from feederguard.tables.account import Coverage, announce, describe
from feederguard.tables.files import opening as files
from feederguard.tables.files.cells import Chunk, quote
from feederguard.tables.files.jury import EXPORTER
from feederguard.tables.files.numbers import NumberReader
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.files.spool import CELL, Cells, Spool, in_time_order
from feederguard.tables.headings.headers import Layout
from feederguard.tables.meters import make_finder
from feederguard.tables.model import Buses, TableOptions, TimeTable
from feederguard.tables.steps import Rounds, dense_rows
from feederguard.tables.times.clocks import Clocks, close_days
from feederguard.tables.times.columns import TimeReader
from feederguard.tables.times.dates import SECOND_US
from feederguard.tables.values import voltages
from feederguard.tables.values.channel_map import ChannelMap
from feederguard.tables.values.energy import Conversion
from feederguard.tables.values.flags import Flags
from feederguard.tables.values.series import SeriesList
from feederguard.tables.values.survey import Survey

_EPOCH = datetime(1970, 1, 1)


def _beginning(
    first_us: FloatArray, clock_us: FloatArray, voters: IntArray, liars: int
) -> tuple[float, float]:
    """Return the instant and the clock's reading at which more than M meters have begun.

    The offset between the two is the one that most of the first 2M + 1 meters give.
    """
    order = np.argsort(first_us)[: np.isfinite(first_us).sum()]
    panel = order[np.sort(np.unique(voters[order], return_index=True)[1])][: 2 * liars + 1]
    instant_us = first_us[panel[len(panel) // 2]]
    offset_us = Counter((clock_us - first_us)[panel].tolist()).most_common(1)[0][0]
    return instant_us, instant_us + offset_us


class TableStream:
    """Every layout becomes cells of (time, series, value), which go through the same stages.

    A stage hands its cells on through a temporary file, so memory does not grow with the rows,
    whatever their order. Any error is raised before the first row is handed out.

    Attributes:
        roles: The channels that the file has.
        time_s: The time of every row, as in ``TimeTable``; likewise `start`, `of_day` and
            `understood`.
        step_s: The median time between the rows that more than M meters fill; None for one row.
        attested: Which rows lie in the period in which more than M meters report. `start` is the
            time of the first of these, so rows before it have negative times.
        coverage: Which slots have values, and how many.
    """

    @np.errstate(all="ignore")  # an absurd reading stays absurd
    def __init__(
        self,
        path: Path,
        buses: Buses,
        options: TableOptions,
        layout: Layout,
        rounds: bool = False,
        max_attacked: int = 0,
    ) -> None:
        """With `rounds`, readings whose clocks differ a little are joined into one row.

        Up to `max_attacked` meters may send anything, without changing how another is read.
        """
        progress.stage(f"Reading {path.name}")
        self._options, self._layout = options, layout
        self._finder = finder = make_finder(buses, options)
        self._sheet = sheet = Sheet(path, layout, finder, options, max_attacked)
        self._findings = findings = sheet.findings
        self._numbers = NumberReader(sheet, options.decimal)
        self._times = times = TimeReader(sheet, self._numbers, options)
        self._series = SeriesList(sheet, finder, options)
        series = self._series.all
        cells, offsets = self._read_cells()
        voters, totals = self._series.voters, np.zeros(len(series), int)
        for chunk in cells:
            totals += np.bincount(chunk["series"][~np.isnan(chunk["value"])], minlength=len(series))
        survey = Survey(self._elapsed(cells, offsets), voters, totals, finder.size, sheet)

        wiring = ChannelMap(series, sheet, finder, options)
        wiring.connect(survey.counts > 0, survey.negatives + survey.positives > 0)
        self._check_filled(wiring, survey)
        links = wiring.links
        wiring.prepare(voltages.divisors(links, series, survey.median, finder, sheet))
        used = np.isin(np.arange(len(series)), [link.series for link in links])
        conversion = Conversion(series, survey, options, sheet)
        windows = conversion.apply(used, times.span_s, times.ends, layout.measured)
        joiner = Rounds(voters, survey.step_s, sheet)
        self._keep_rows(joiner.join(windows) if rounds or wiring.joins else windows, wiring)
        steps_s = np.diff(joiner.full_s if len(joiner.full_s) > 1 else self.time_s)
        self.step_s = round(float(np.median(steps_s)), 9) if len(steps_s) else None
        begin_s, end_s = joiner.period_s
        self.attested = (self.time_s >= begin_s) & (self.time_s <= end_s)
        wiring.report()
        sheet.jury.report()
        self._settle_start()
        headings = [series[link.series].heading for link in links]
        self.understood = describe(self.head(), self.coverage, headings, finder, findings)
        findings.conclude()
        announce(self.understood)

    def _read_cells(self) -> tuple[Spool, Spool]:
        """Return the cells in the file's order, and their offsets from UTC."""
        flags, cells, offsets = Flags(self._sheet, self._options), Spool(), Spool()
        for chunk in self._sheet.chunks():
            ids = self._series.numbers(chunk)
            values = self._values(chunk, (ids >= 0) & ~flags.unsound_rows(chunk)[:, None])
            time, offset_us = self._times.read(chunk)
            self._findings.raise_any()
            flags.blank_zeros(values, ids, self._series)
            found, kept = np.empty(ids.size, CELL), (ids.ravel() >= 0) & np.isfinite(time)
            found["time"], found["value"] = time, values.ravel()
            found["series"], found["line"] = ids.ravel(), chunk.values.lines
            cells.append(found[kept])
            offsets.append(offset_us[kept])
        self._series.report()
        flags.report()
        return cells, offsets

    def _values(self, chunk: Chunk, wanted: np.ndarray) -> FloatArray:
        column = chunk.values.only(wanted.ravel())
        values = self._numbers.read(column)
        if self._layout.needs_bus and not self._layout.measured:
            cause = "is infinite. Correct it, or empty the cell."
            self._sheet.jury.excuse_cells(np.isinf(values), column, cause)
        return values.reshape(wanted.shape)

    def _elapsed(self, cells: Spool, offsets: Spool) -> Iterator[Cells]:
        """Yield the cells in order of time, in seconds. For dates, `_zero` is the time of 0 s."""
        times, options = self._times, self._options
        self._zero, self._zone, self.of_day = None, None, times.of_day and not options.start
        if not times.dated:
            if self._sheet.header.counts_rows:
                self._zero = options.start
            yield from in_time_order(cells)
            return
        jury, voters = self._sheet.jury, self._series.voters
        if not self._sheet.rows_have_voters:
            voters = np.full(len(voters), EXPORTER)
        if not times.by_day:
            cells = close_days(cells, voters, times.of_day, self._sheet)
        plain = times.of_day or times.by_day
        zone = None if plain else times.zone
        clocks = Clocks(cells, offsets, voters, zone, self._sheet, not plain)
        first_us, first_clock_us = np.full((2, len(voters)), np.inf)

        def instants() -> Iterator[Cells]:
            for chunk, clock_us in clocks.instants():
                np.minimum.at(first_us, chunk["series"], chunk["time"])
                earliest = chunk["time"] == first_us[chunk["series"]]
                first_clock_us[chunk["series"][earliest]] = clock_us[earliest]
                yield chunk

        first = None
        for window in in_time_order(instants()):
            first = first or _beginning(first_us, first_clock_us, voters, jury.liars)
            window["time"] = (window["time"] - (0 if times.of_day else first[0])) / SECOND_US
            yield window
        if first is None:
            return
        if times.of_day:
            self._zero = options.start and datetime.combine(options.start, datetime.min.time())
        elif clocks.zone or (clocks.has_offsets and options.timezone):
            self._zone = options.timezone or clocks.zone
            self._zero = _EPOCH.replace(tzinfo=UTC) + timedelta(microseconds=first[0])
        else:
            self._zero = _EPOCH + timedelta(microseconds=first[1])

    def _check_filled(self, wiring: ChannelMap, survey: Survey) -> None:
        series, linked = self._series.all, {link.role for link in wiring.links}
        self.roles = list(dict.fromkeys(str(own.heading.role) for own in series))
        for role in self._layout.required or self.roles[: not linked]:
            if role not in self.roles:
                self._findings.add(f"no row gives {role}. Check the quantities and their units.")
            elif role not in linked:
                self._sheet.jury.refuse()
                if survey.clash:
                    self._findings.add(*survey.clash)
                self._findings.raise_any()
                text = next(own.heading.text for own in series if own.heading.role == role)
                self._findings.add(
                    f"every cell under {quote(text)} is empty, flagged or 0 V. Fill them in; "
                    "if they are formulas, open and save the file in Excel."
                )
        self._findings.raise_any()

    def _keep_rows(self, windows: Iterator[Cells], wiring: ChannelMap) -> None:
        size, times = self._finder.size, []
        self._rows, self.coverage = Spool(), Coverage(self._layout.kind, self.roles, size)
        for time_s, values in dense_rows(windows, len(self._series.all), size):
            times.append(time_s)
            if not self._layout.measured:
                self._check_size(sum(map(len, times)))
            rows = np.stack([wiring.combine(values, role) for role in self.roles], axis=1)
            self.coverage.add(rows)
            self._rows.append(rows.ravel())
        if not times:
            raise self._findings.error("a register needs two readings to give a power. Add more.")
        self.time_s = np.concatenate(times)

    def _check_size(self, steps: int) -> None:
        cells = steps * self._finder.size
        files.check_limit(self._findings.path, cells, files.MAX_CELLS, "times × buses")

    def _settle_start(self) -> None:
        self.start: datetime | None = None
        if self._zero is not None:
            first_s = self.time_s[self.attested][0]
            start, self.time_s = self._zero + timedelta(seconds=first_s), self.time_s - first_s
            self.start = (start.astimezone(ZoneInfo(self._zone)) if self._zone else start).replace(
                tzinfo=None
            )

    def blocks(self) -> Iterator[FloatArray]:
        """Yield the values in order of time, as arrays (times, roles, slots)."""
        return (rows.reshape(-1, len(self.roles), self._finder.size) for rows in self._rows)

    def head(self) -> TimeTable:
        """Return the table without its values."""
        zone = self._zone or self._options.timezone
        return TimeTable(self.time_s, self.start, {}, (), self.of_day, zone)

    def whole(self) -> TimeTable:
        """Return all rows at once. The substation's columns follow those of the ports."""
        self._check_size(len(self.time_s))
        values, done = np.empty((len(self.roles), len(self.time_s), self._finder.size)), 0
        for rows in self.blocks():
            values[:, done : done + len(rows)] = rows.swapaxes(0, 1)
            done += len(rows)
        channels = dict(zip(self.roles, values, strict=True))
        return replace(self.head(), values=channels, understood=self.understood)
