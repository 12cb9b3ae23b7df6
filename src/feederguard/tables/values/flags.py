"""Values that a meter marks as no measurement: by a quality flag, or by a voltage of zero."""

from collections import Counter

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.text import counted
from feederguard.errors import name_some
from feederguard.tables.files.cells import Chunk, quote
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.headings.buses import key_of
from feederguard.tables.model import TableOptions
from feederguard.tables.values.series import SeriesList

_SOUND = {"", "-", "ok", "good", "valid", "validated", "actual", "a", "measured", "normal"}
_UNSOUND = {"missing", "invalid", "bad", "error", "fault", "faulty", "failed", "outage"}
_UNSOUND |= {"power outage", "power fail", "power failure", "no data", "offline", "not valid"}
# A utility's estimate makes a fair profile, but it is no reading. Ausgrid writes NA, "non-actual".
_ESTIMATED = {"estimated", "estimate", "substituted", "substitute", "interpolated", "e", "s", "na"}
_YES, _NO = {"true", "yes", "1"}, {"false", "no", "0"}


class Flags:
    """Blanks such values, and says how many there were."""

    def __init__(self, sheet: Sheet, options: TableOptions) -> None:
        self._sheet, self._options = sheet, options
        self._measured = sheet.header.layout.measured
        self._blanked: Counter[str] = Counter()
        self._unknown: dict[str, None] = {}
        self._zeros_blanked = self._zeros_kept = 0

    def unsound_rows(self, chunk: Chunk) -> BoolArray:
        if "quality" not in chunk.keys:
            return np.zeros(len(chunk.lines), bool)
        texts, rows = chunk.keys["quality"].distinct()
        flags = texts.to_pylist()
        unsound = np.array([self._is_unsound(flag) for flag in flags])
        for position, count in zip(
            *np.unique(rows[unsound[rows]], return_counts=True), strict=True
        ):
            self._blanked[flags[position]] += int(count)
        return unsound[rows]

    def _is_unsound(self, flag: str) -> bool:
        key = key_of(flag)
        if self._options.valid_flags is not None:
            return key not in {key_of(str(valid)) for valid in self._options.valid_flags}
        if self._sheet.keys["quality"].word.startswith("valid") and key in _YES | _NO:
            return key in _NO
        if key not in _SOUND | _UNSOUND | _ESTIMATED and len(self._unknown) < 20:
            self._unknown[flag] = None
        return key in _UNSOUND or (self._measured and key in _ESTIMATED)

    def blank_zeros(self, values: FloatArray, ids: IntArray, series: SeriesList) -> None:
        """Blank voltages of exactly zero, and the zeros beside them. Arrays are (rows, columns)."""
        rule = self._options.zero_voltage
        zero = (values == 0) & (ids >= 0)
        if not self._measured or rule == "reading" or not zero.any():
            return
        headings = [own.heading for own in series.all]
        is_voltage = np.array([heading.role == "vm_pu" for heading in headings])[ids]
        voltage = zero & is_voltage
        dead = voltage & np.array([h.in_volts or rule == "missing" for h in headings])[ids]
        self._zeros_blanked += int(dead.sum())
        self._zeros_kept += int((voltage & ~dead).sum())
        meters: dict[object, int] = {}
        owners = np.array([meters.setdefault(own.meter, len(meters)) for own in series.all])[ids]
        owners += np.arange(len(ids))[:, None] * len(meters)
        # One phase may be dead or unused while the others draw power.
        alive = (values > 0) & is_voltage
        out = np.isin(owners, owners[dead]) & ~np.isin(owners, owners[alive])
        values[dead | (zero & out)] = np.nan

    def report(self) -> None:
        findings, quality = self._sheet.findings, self._sheet.keys.get("quality")
        if quality and self._blanked:
            rows = counted(self._blanked.total(), findings.row_word)
            flags = name_some("marked", map(quote, self._blanked))
            message = f"{rows} {flags} under {quote(quality.text)}: read as missing"
            findings.notes.append(message)
            if self._options.valid_flags is None:
                findings.warn(f"{message}; tables.valid_flags lists the flags to keep")
        if quality and self._unknown:
            findings.warn(
                f"{name_some('the flags', map(quote, self._unknown))} under {quote(quality.text)} "
                "are unknown, and their rows are used; list the sound ones in tables.valid_flags"
            )
        if self._zeros_blanked:
            message = f"{counted(self._zeros_blanked, 'voltage')} of exactly zero: read as missing"
            findings.notes.append(message)
            if self._options.zero_voltage == "auto":
                findings.warn(f'{message}, as in an outage; or set tables.zero_voltage = "reading"')
        if self._zeros_kept:
            findings.warn(
                f"{counted(self._zeros_kept, 'voltage')} of exactly zero: read as written; if that "
                'marks an outage, set tables.zero_voltage = "missing"'
            )
