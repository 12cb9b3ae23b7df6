"""The four kinds of table."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.tables import files, voltages
from feederguard.tables.buses import BusFinder
from feederguard.tables.cells import Column, Sheet
from feederguard.tables.clocks import elapsed
from feederguard.tables.dates import read_stamps, time_column
from feederguard.tables.formats import read_sheet
from feederguard.tables.headers import Heading, Layout
from feederguard.tables.model import Buses, TableOptions, TimeTable
from feederguard.tables.numbers import NumberReader

_BOUND_PAIRS = (("p_min_mw", "p_max_mw"), ("q_min_mvar", "q_max_mvar"))
_BOUND_NAMES = _BOUND_PAIRS[0] + _BOUND_PAIRS[1]

_TELEMETRY = Layout("telemetry", ("vm_pu", "p_mw", "q_mvar"), required=("vm_pu",))
_PROFILES = Layout("profiles", ("p_mw", "q_mvar"), required=("p_mw",))
_SERIES = Layout("attack values", ("value", "vm_pu", "p_mw", "q_mvar"), (), needs_bus=False)
_BOUNDS = Layout("bounds", _BOUND_NAMES, required=_BOUND_NAMES, timed=False)
_DEFAULTS = TableOptions()


def read_telemetry(path: Path, buses: Buses, options: TableOptions = _DEFAULTS) -> TimeTable:
    """Read meter readings. Absurd ones pass through untouched: they may be an attack."""
    return _read_timed(Path(path), buses, options, _TELEMETRY)


def read_profiles(path: Path, buses: Buses, options: TableOptions = _DEFAULTS) -> TimeTable:
    """Read profiles or a forecast: `p_mw`, and `q_mvar` if the file has it."""
    return _read_timed(Path(path), buses, options, _PROFILES)


def read_series(path: Path, buses: Buses, options: TableOptions = _DEFAULTS) -> TimeTable:
    """Read an attacker's series: any channel, or `value`. Without `bus` it holds for every bus."""
    return _read_timed(Path(path), buses, options, _SERIES)


def read_bounds(
    path: Path, buses: Buses, options: TableOptions = _DEFAULTS
) -> dict[str, FloatArray]:
    """Read `p_min_mw`, `p_max_mw`, `q_min_mvar` and `q_max_mvar`; NaN for buses not listed."""
    finder = BusFinder(buses)
    sheet = read_sheet(Path(path), _BOUNDS, finder, options.encoding)
    positions = _positions(sheet, finder)
    numbers = NumberReader(sheet, options.decimal)
    values = {name: numbers.read(sheet.column(name), finite=True) for name in _BOUND_NAMES}
    values = {name: _scaled(values[name], sheet.column(name)) for name in _BOUND_NAMES}
    for low, high in _BOUND_PAIRS:
        _check_order(sheet, values[low] > values[high], sheet.column(low), sheet.column(high))
    sheet.problems.raise_any()
    _check_unique(sheet, positions, [sheet.column("bus")], "Keep one row for each bus.")
    bounds = {name: np.full(len(buses), np.nan) for name in _BOUND_NAMES}
    for name, bound in bounds.items():
        bound[positions] = values[name]
    return bounds


def _check_order(sheet: Sheet, swapped: BoolArray, low: Column, high: Column) -> None:
    sheet.problems.add_rows(
        swapped,
        sheet.lines,
        lambda row: (
            f"{low.show(row)} is above {high.show(row)}. Swap or correct them; "
            "consumption is positive and generation negative."
        ),
    )


def _read_timed(path: Path, buses: Buses, options: TableOptions, layout: Layout) -> TimeTable:
    finder = BusFinder(buses)
    sheet = read_sheet(path, layout, finder, options.encoding)
    bus_column = sheet.find("bus")
    positions = _positions(sheet, finder) if bus_column else np.zeros(len(sheet.lines), np.int64)
    numbers = NumberReader(sheet, options.decimal)
    channels = [column for column in sheet.columns if column.heading.role in layout.channels]
    readings = [_scaled(numbers.read(column), column) for column in channels]
    if layout is _PROFILES:
        for column, values in zip(channels, readings, strict=True):
            sheet.report(np.isinf(values), column, "is infinite. Correct it, or empty the cell.")

    when = time_column(sheet)
    row_time_s, start = _row_times(sheet, when, numbers, positions, options)
    time_s, steps = np.unique(row_time_s, return_inverse=True)
    files.check_limit(path, len(time_s) * len(buses), files.MAX_CELLS, "times × buses")
    fix = "Keep one of them."
    if start is not None:
        fix += " If the clocks went back, add UTC offsets, as in 02:30+02:00."
    keys = [bus_column, when] if bus_column else [when]
    _check_unique(sheet, steps * len(buses) + positions, keys, fix)

    tables: dict[str, FloatArray] = {}
    for column, values in zip(channels, readings, strict=True):
        role, bus = str(column.heading.role), column.heading.bus
        if role not in tables:
            tables[role] = np.full((len(time_s), len(buses)), np.nan)
        if bus_column or bus is not None:
            tables[role][steps, positions if bus_column else bus] = values
        else:
            tables[role][steps] = values[:, None]
    for role in layout.required:
        if np.isnan(tables[role]).all():
            sheet.problems.add(
                f"every cell under {sheet.column(role).heading.text!r} is empty. Fill them in; "
                "if they are formulas, open and save the file in Excel."
            )
    if "vm_pu" in tables:
        _to_per_unit(tables["vm_pu"], sheet, buses, check=layout is _TELEMETRY)
    sheet.problems.raise_any()
    return TimeTable(time_s, start, tables)


def _scaled(values: FloatArray, column: Column) -> FloatArray:
    """Convert to the role's own unit. Dividing by 1000 rounds once; times 0.001 rounds twice."""
    factor = column.heading.factor
    return values * factor if factor >= 1 else values / round(1 / factor)


def _positions(sheet: Sheet, finder: BusFinder) -> IntArray:
    """Return each row's position in ``Buses``, and report each unknown bus once."""
    column = sheet.column("bus")
    texts, rows = column.distinct()
    names = texts.to_pylist()
    found = [finder.find(name, names_only=column.heading.unit == "name") for name in names]
    positions = np.array([-1 if position is None else position for position in found])
    unknown = np.zeros(len(rows), bool)
    unknown[np.unique(rows, return_index=True)[1][positions < 0]] = True
    sheet.problems.add_rows(
        unknown, sheet.lines, lambda row: f"{column.show(row)} {finder.explain(names[rows[row]])}"
    )
    return positions[rows]


def _row_times(
    sheet: Sheet, column: Column, numbers: NumberReader, meters: IntArray, options: TableOptions
) -> tuple[FloatArray, datetime | None]:
    """Return each row's time and the start. Raises what was found so far, in any column."""
    if column.heading.role == "time_s":
        time_s = _scaled(numbers.read(column, finite=True), column)
        sheet.problems.raise_any()
        return time_s, None
    stamps = read_stamps(sheet, column, options)
    sheet.problems.raise_any()
    return elapsed(sheet, column, stamps, meters, options.timezone)


def _check_unique(sheet: Sheet, keys: IntArray, columns: list[Column], fix: str) -> None:
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    earlier = first[inverse]
    sheet.problems.add_rows(
        earlier != np.arange(len(keys)),
        sheet.lines,
        lambda row: (
            f"a duplicate of {sheet.problems.row_word} {sheet.lines[earlier[row]]}: two rows "
            f"have {' and '.join(column.show(row) for column in columns)}. {fix}"
        ),
    )
    sheet.problems.raise_any()


def _to_per_unit(table: FloatArray, sheet: Sheet, buses: Buses, check: bool) -> None:
    """Convert, in place, the buses whose readings are in kV. Each unit is judged by itself."""
    by_unit: dict[str, list[Heading]] = {}
    for column in sheet.columns:
        if column.heading.role == "vm_pu":
            by_unit.setdefault(column.heading.unit, []).append(column.heading)
    for unit, headings in by_unit.items():
        at: list[int] | slice = [h.bus for h in headings if h.bus is not None] or slice(None)
        vn_kv = np.asarray(buses.vn_kv, float)[at]
        if headings[0].in_volts:
            nominal_kv = voltages.stated_nominal_kv(unit, vn_kv)
            if nominal_kv is None:
                nominal_kv = voltages.nominal_kv(table[:, at], vn_kv, sheet.problems)
            with np.errstate(over="ignore"):  # an absurd reading stays absurd
                table[:, at] /= nominal_kv
        elif check:
            voltages.check_per_unit(table[:, at], vn_kv, headings[0].text, sheet.problems)
