"""Bytes, text and workbooks from users' files, within the stated limits."""

import codecs
import io
import stat
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from feederguard.errors import FeederguardError, InputError, LimitError, ScenarioError, TableError

# Each limit is far above what a study brings, and keeps a mistake from filling the memory.
MAX_TEXT_BYTES = 10_000_000  # a scenario or campaign file
MAX_TABLE_BYTES = 1_000_000_000  # a table, as stored and once unpacked
MAX_ROWS = 20_000_000
MAX_CELLS = 100_000_000  # cells read from one file, and times × buses of the result
# Sheets pack about 10 to 1. A zip bomb packs hundreds to 1, which only matters once it is large.
MAX_PACKING_RATIO = 200
HARMLESS_UNPACKED_BYTES = 10_000_000

ZIP_MAGIC = b"PK\x03\x04"
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_PICKLE_MAGICS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_PICKLE_SUFFIXES = {".p", ".pkl", ".pickle"}
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SNIFF_LENGTH = 4096
_BLOCK_CHARACTERS = 250_000
_CONTROL_CHARACTERS = frozenset(map(chr, range(32))) - set("\t\n\r\f\v")
_MAX_CONTROL_SHARE = 0.02  # text has a stray control character at most; random bytes have 10%


def check_limit(path: Path, count: int, limit: int, what: str) -> None:
    """Refuse a file that has more than `limit` of something."""
    if count > limit:
        raise LimitError.at(
            f"{count:,} {what} are more than the limit of {limit:,}. "
            "Split the file, or leave out what is not needed.",
            path,
        )


def read_bytes(path: Path, max_bytes: int, error: type[InputError], count: int = -1) -> bytes:
    """Return a regular file that is neither too large nor a pickle, or its first `count` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
            raise error(f"{path} is {kind}. Give the path of a file.")
        check_limit(path, status.st_size, max_bytes, "bytes")
        with path.open("rb") as file:
            data = file.read(count)
    except FileNotFoundError:
        raise error(f"{path} does not exist. Check the path.") from None
    except OSError as cause:
        raise error(f"{path} cannot be read: {cause.strerror}.") from cause
    if path.suffix.lower() in _PICKLE_SUFFIXES or _is_pickle(data):
        raise error(
            f"{path} is a pickle. Loading one can run any code, so pickles are refused. "
            "Save a grid with pandapower.to_json, and a table as CSV or Parquet."
        )
    if data.startswith(_OLD_EXCEL_MAGIC):
        raise error(
            f"{path} is an old (.xls) or password-protected Office file. "
            "Save it as .xlsx, without a password."
        )
    return data


def _is_pickle(data: bytes) -> bool:
    """Recognise the binary protocols by their mark, and the two old ones by their opcodes."""
    if data.startswith(_PICKLE_MAGICS):
        return True
    return data.startswith((b"ccopy_reg\n", b"(dp0\n", b"}q\x00")) and data.endswith(b".")


def decode(data: bytes, path: Path, error: type[InputError], encoding: str | None = None) -> str:
    """Return text with \\n line ends. A byte-order mark wins over `encoding`."""
    names = _encodings(data, encoding)
    for name in names:
        with suppress(UnicodeError):
            return _tidy(_check_text(data.decode(name), path, error))
    raise _not_text(path, names, error)


class TextFile:
    """A table's text, decoded as `decode` would, that is never in memory as a whole."""

    def __init__(self, path: Path, head: bytes, encoding: str | None) -> None:
        self._path = path
        names = _encodings(head, encoding)
        for self._encoding in names:
            with suppress(UnicodeError):
                lines = sum(block.count("\n") for block in self.blocks())
                check_limit(path, lines, MAX_ROWS, "lines")
                return
        raise _not_text(path, names, TableError)

    def blocks(self) -> Iterator[str]:
        """Yield the text in pieces that end with a line."""
        with self._path.open(encoding=self._encoding, newline="") as file:
            text = _check_text(file.read(_BLOCK_CHARACTERS), self._path, TableError)
            while more := file.read(max(_BLOCK_CHARACTERS, len(text))):
                # A line end at the very end may go on in the next piece.
                cut = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
                yield _tidy(text[:cut])
                text = text[cut:] + more
            yield _tidy(text)


def _encodings(head: bytes, encoding: str | None) -> list[str]:
    chosen = next((name for mark, name in _MARKS if head.startswith(mark)), encoding)
    return [chosen] if chosen else _likely_encodings(head)


def _check_text(text: str, path: Path, error: type[InputError]) -> str:
    head = text[:_SNIFF_LENGTH].rstrip("\x1a")
    if sum(map(head.count, _CONTROL_CHARACTERS)) > _MAX_CONTROL_SHARE * len(head):
        raise error(f"{path} is a binary file, not text. Check the path, or save it as UTF-8.")
    return text


def _tidy(text: str) -> str:
    # \r\r\n is what a CSV writer leaves on Windows when its file translates line ends too.
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    # Joined files carry a mark at every seam, and DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _not_text(path: Path, tried: list[str], error: type[InputError]) -> InputError:
    known = tried[0] if len(tried) == 1 else "UTF-8, UTF-16 or Windows-1252"
    return error(f"{path} is not text in {known}. Save it as UTF-8.")


def _likely_encodings(data: bytes) -> list[str]:
    """UTF-16 without a mark shows as a zero in most of the even, or most of the odd, bytes."""
    head = data[:_SNIFF_LENGTH]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return [name]
    return ["utf-8", "cp1252"]


def read_text(path: Path) -> str:
    """Return a scenario or campaign file in UTF-8, UTF-16 or Windows-1252, with \\n line ends."""
    path = Path(path)
    return decode(read_bytes(path, MAX_TEXT_BYTES, ScenarioError), path, ScenarioError)


@contextmanager
def open_workbook(
    data: bytes, path: Path, max_bytes: int, error: type[InputError]
) -> Iterator[Any]:
    """Open an .xlsx file for streaming. Damage met inside the block becomes `error` too."""
    import openpyxl

    try:
        # zipfile never unpacks more than a member declares, so these sizes can be trusted.
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        allowed = min(max_bytes, max(HARMLESS_UNPACKED_BYTES, MAX_PACKING_RATIO * len(data)))
        check_limit(path, unpacked, allowed, "unpacked bytes")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # styles that it does not know
            yield openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
    except FeederguardError:
        raise
    except Exception as cause:  # openpyxl reports damage with errors of every type
        raise error(
            f"{path} is damaged, or is not an Excel workbook ({cause}). Save it again as .xlsx."
        ) from cause


def worksheet_rows(worksheet: Any, path: Path, max_cells: int) -> Iterator[tuple[Any, ...]]:
    """Yield every row from the first, whatever size the sheet claims to have."""
    worksheet.reset_dimensions()
    width = 1
    for count, row in enumerate(worksheet.iter_rows(values_only=True), start=1):
        width = max(width, len(row))
        check_limit(path, count, MAX_ROWS, "rows")
        check_limit(path, count * width, max_cells, "cells")
        yield row
