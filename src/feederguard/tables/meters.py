"""The table that says at which bus and phase each meter id is."""

from dataclasses import replace
from pathlib import Path

from feederguard.tables.files.cells import quote
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.headings.buses import BusFinder, Meter, key_of
from feederguard.tables.headings.headers import Layout
from feederguard.tables.model import Buses, TableOptions
from feederguard.tables.spellings import phase_name

_METERS = Layout("meters", ("meter",), required=("meter",), timed=False)


def make_finder(buses: Buses, options: TableOptions) -> BusFinder:
    """Return a finder that also knows the meters of `options.meters`."""
    finder = BusFinder(buses)
    if options.meters is None:
        return finder
    sheet = Sheet(Path(options.meters), _METERS, finder, replace(options, columns={}))
    listed: dict[str, Meter] = {}
    for chunk in sheet.chunks():
        phases = chunk.keys["phase"].text.to_pylist() if "phase" in chunk.keys else None
        for row, (name, bus) in enumerate(
            zip(chunk.values.text.to_pylist(), chunk.keys["bus"].text.to_pylist(), strict=True)
        ):
            found = finder.find(bus, sheet.keys["bus"])
            cause = f"{chunk.keys['bus'].show(row)} {finder.explain(bus)}" if not found else None
            if found:
                cause = _add(listed, name, found.slots, phases[row] if phases else "", finder)
            if cause:
                sheet.findings.add(cause, int(chunk.lines[row]))
        sheet.findings.raise_any()
    return BusFinder(buses, listed)


def _add(
    listed: dict[str, Meter], name: str, slots: tuple[int, ...], phases: str, finder: BusFinder
) -> str | None:
    """Add one row, or return what is wrong with it. A meter may have a row for each phase."""
    key, place = key_of(name), finder.label(slots[0])
    if not key:
        return "the row names no meter. Fill in the cell, or remove the row."
    stated = finder.phases is not None and key_of(phases) not in ("", "-", "abc", "123", "all")
    if finder.phases is not None and stated:
        have = [str(finder.phases[slot]) for slot in slots]
        slots = finder.on_phase(slots, phase_name(phases))
        if not slots:
            return f"{place} has no phase {quote(phases)}, but {', '.join(have)}. Correct the row."
    if key in listed:
        if (first := finder.label(listed[key].slots[0])) != place:
            return f"the meter {quote(name)} is at {first} and at {place}. Keep one row."
        slots = tuple(sorted({*slots, *listed[key].slots}))
    listed[key] = Meter(slots, key, pinned=stated and len(slots) == 1)
    return None
