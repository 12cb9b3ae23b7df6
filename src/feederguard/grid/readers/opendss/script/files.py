"""The files that a script names: finding them, and reading their numbers."""

import re
from pathlib import Path

import numpy as np

from feederguard.errors import GridError, InputError
from feederguard.grid.readers.opendss.syntax import Place, Word, is_yes, split
from feederguard.tables.files.opening import decode, read_bytes

MAX_FILE_BYTES = 200_000_000
DATA_PROPERTIES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")
_BINARY_TYPES = {"sngfile": "<f4", "dblfile": "<f8"}
_SEPARATOR = re.compile(r"\s*,\s*|\s+")
# What the columns of a data file are. Shapes have a column of hours first if their interval is 0.
_COLUMNS = {
    "loadshape": ("mult",),
    "tshape": ("temp",),
    "priceshape": ("price",),
    "growthshape": ("year", "mult"),
    "xycurve": ("xarray", "yarray"),
    "spectrum": ("harmonic", "%mag", "angle"),
}
_LISTS_OF_POINTS = {"hour", "qmult", "pmult"}.union(*_COLUMNS.values())


def read_text(path: Path) -> str:
    data = read_bytes(path, MAX_FILE_BYTES, GridError)
    try:
        return decode(data, path, GridError)
    except GridError:  # OpenDSS takes any bytes, and comments come in every code page
        return decode(data, path, GridError, "latin-1")


class Files:
    """Finds files as Windows would, and remembers which were read."""

    def __init__(self) -> None:
        self.used: dict[Path, None] = {}
        self.absolute: list[Place] = []
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def find(self, folder: Path, name: str, place: Place, suffix: str = "") -> Path:
        """The file or folder ``name``, in any letter case and with either kind of slash."""
        wanted = Path(name.strip().replace("\\", "/"))
        if wanted.is_absolute():
            self.absolute.append(place)
        for candidate in (wanted, Path(f"{wanted}{suffix}")):
            try:
                if found := self._walk(folder, candidate, place):
                    return found
            except GridError:
                raise
            except (OSError, ValueError):  # no folder, or a name that no file can have
                continue
        hint = "; give a path from the script's folder" if re.match(r"\w:", name) else ""
        raise place.error(f"{folder / wanted} does not exist{hint}")

    def _walk(self, path: Path, wanted: Path, place: Place) -> Path | None:
        for part in wanted.parts:
            if not (path / part).exists():
                if path not in self._listings:
                    listing = self._listings[path] = {}
                    for entry in sorted(path.iterdir()):
                        listing.setdefault(entry.name.lower(), []).append(entry.name)
                if not (names := self._listings[path].get(part.lower())):
                    return None
                if len(names) > 1:
                    raise place.error(f"'{part}' could be {' or '.join(names)}, in {path}")
                part = names[0]
            path = path / part
        return path

    def text(self, path: Path, place: Place) -> str:
        self.used[path] = None
        try:
            return read_text(path)
        except InputError as error:
            raise place.error(str(error)) from None

    def _rows(self, path: Path, form: str, width: int, place: Place) -> list[list[str]]:
        if form not in _BINARY_TYPES:
            lines = self.text(path, place).rstrip().splitlines()
            return [_SEPARATOR.split(line.strip().replace('"', "")) for line in lines]
        self.used[path] = None
        if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
            raise place.error(f"{path} is no regular file of at most {MAX_FILE_BYTES:,} bytes")
        try:
            values = np.fromfile(path, _BINARY_TYPES[form])
        except OSError as error:
            raise place.error(f"{path} cannot be read: {error.strerror}") from None
        rows = values[: len(values) // width * width].reshape(-1, width)
        return [[repr(value) for value in row] for row in rows.tolist()]

    def inline(
        self, word: Word, kind: str, given: dict[str, str], folder: Path, place: Place
    ) -> list[Word]:
        """Turn ``csvfile=x`` or ``mult=(file=x)`` into words that hold the file's numbers.

        ``given`` is what the script has said of this object so far.
        """
        if word.name in DATA_PROPERTIES:
            form, name, first, skipped = word.name, word.value, 0, 0
            columns = ("mult", "qmult") if form == "pqcsvfile" else _COLUMNS[kind]
            if re.fullmatch(r"0*\.?0*", given.get("interval", "1")):
                columns = ("hour", *columns)
        else:
            form, name, first, skipped = _reference(word, place)
            columns = (word.name,)
        path = self.find(folder, name, place)
        rows = self._rows(path, form, len(columns), place)[skipped:]
        words, count = [], "numharm" if kind == "spectrum" else "npts"
        if kind in _COLUMNS and columns[0] in _LISTS_OF_POINTS:
            rows = rows[: int(given.get(count, 0)) or None]
            words.append(Word(count, str(len(rows))))
        if not rows:
            raise place.error(f"{path} has no values")
        for index, column in enumerate(columns, first):
            values = [row[index] if index < len(row) else "" for row in rows]
            if kind in _COLUMNS or form in _BINARY_TYPES:
                _check_numbers(values, path, skipped, place)
            words.append(Word(column, " ".join(values), "["))
        return words


def _reference(word: Word, place: Place) -> tuple[str, str, int, int]:
    """The form, name, column and count of heading rows in ``(file=x column=2 header=yes)``."""
    first, *options = split(word.value, place)
    forms = [form for form in _BINARY_TYPES if first.name and form.startswith(first.name)]
    if first.name != "file" and not forms:
        raise place.refusal(f"the value {word.value!r:.60}", "it is no number, name or list")
    column, skipped = 0, 0
    for name, value, _ in options:
        if name and "column".startswith(name) and re.fullmatch("[1-9][0-9]{0,5}", value):
            column = int(value) - 1
        elif name and "header".startswith(name):
            skipped = int(is_yes(value))
        elif name or value:
            raise place.error(f"cannot read {word.value!r:.60}; write (file=NAME col=2 header=yes)")
    return (forms or ["file"])[0], first.value, column, skipped


def _check_numbers(values: list[str], path: Path, skipped: int, place: Place) -> None:
    for row, value in enumerate(values, skipped + 1):
        try:
            if abs(float(value)) < np.inf:
                continue
        except ValueError:
            pass
        raise place.error(f"{path}, row {row}: {value!r:.40} is no number")
