"""A table of each customer's lowest and highest power."""

from pathlib import Path

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.tables.account import announce, title
from feederguard.tables.files.cells import Chunk
from feederguard.tables.files.numbers import NumberReader, scaled
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.headings.headers import Layout
from feederguard.tables.meters import make_finder
from feederguard.tables.model import Buses, TableOptions
from feederguard.tables.values.channel_map import ChannelMap
from feederguard.tables.values.series import SeriesList

_PAIRS = (("p_min_mw", "p_max_mw"), ("q_min_mvar", "q_max_mvar"))
_NAMES = _PAIRS[0] + _PAIRS[1]
_BOUNDS = Layout("bounds", _NAMES, required=_NAMES, timed=False)


def bounds_by_port(path: Path, buses: Buses, options: TableOptions) -> dict[str, FloatArray]:
    finder = make_finder(buses, options)
    sheet = Sheet(path, _BOUNDS, finder, options)
    findings, series = sheet.findings, SeriesList(sheet, finder, options)
    numbers = NumberReader(sheet, options.decimal)
    found: dict[int, float] = {}
    factors = np.array([heading.factor for heading in sheet.values])
    for chunk in sheet.chunks():
        ids = series.numbers(chunk)
        values = scaled(numbers.read(chunk.values, finite=True).reshape(ids.shape), factors)
        _check_order(sheet, chunk, values)
        findings.raise_any()
        for row in np.flatnonzero(ids[:, 0] >= 0).tolist():
            earlier = series.all[ids[row, 0]].line
            if earlier != chunk.lines[row]:
                findings.add(
                    f"a duplicate of {findings.row_word} {earlier}: two rows have "
                    f"{chunk.keys['bus'].show(row)}. Keep one row for each bus and phase.",
                    int(chunk.lines[row]),
                )
            found.update(zip(ids[row].tolist(), values[row].tolist(), strict=True))
    findings.raise_any()
    series.report()
    row_values = np.array([[found[number] for number in range(len(found))]])
    wiring = ChannelMap(series.all, sheet, finder, options)
    wiring.connect(np.full(len(found), True), row_values[0] != 0)
    # A customer may draw all of its power on any one phase, so bounds are not shared out.
    shared = np.array([link.divisor > 1 for link in wiring.links])
    wiring.prepare(np.ones(len(shared)))
    bounds = {name: wiring.combine(row_values, name)[0, : len(buses)] for name in _NAMES}
    if shared.any():
        ports = [link.slot for link, whole in zip(wiring.links, shared, strict=True) if whole]
        for low, high in _PAIRS:
            bounds[low][ports] = np.minimum(bounds[low][ports], 0)
            bounds[high][ports] = np.maximum(bounds[high][ports], 0)
        findings.notes[:] = [note for note in findings.notes if not note.startswith("shared")]
        findings.notes.append("bounds that name no phase hold for each phase, widened to zero")
    findings.conclude()
    first = title("bounds", ~np.isnan(bounds[_NAMES[0]]), finder, findings)
    announce((first, *(f"  {note}" for note in findings.notes)))
    return bounds


def _check_order(sheet: Sheet, chunk: Chunk, values: FloatArray) -> None:
    roles, width = [heading.role for heading in sheet.values], len(sheet.values)
    for low, high in ((roles.index(low), roles.index(high)) for low, high in _PAIRS):

        def describe(row: int, low: int = low, high: int = high) -> str:
            return (
                f"{chunk.values.show(row * width + low)} is above "
                f"{chunk.values.show(row * width + high)}. Swap or correct them; "
                "consumption is positive and generation negative."
            )

        sheet.findings.add_rows(values[:, low] > values[:, high], chunk.lines, describe)
