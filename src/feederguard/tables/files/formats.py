"""CSV, Excel and Parquet files, each brought to a header and the same blocks of text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from feederguard._base.arrays import BoolArray, IntArray
from feederguard.errors import TableError
from feederguard.tables.files import opening as files
from feederguard.tables.files.cells import Findings, to_mask
from feederguard.tables.headings.headers import Header, with_units

MAX_TITLE_ROWS = 100  # the header is looked for among this many rows that are not empty
MAX_COLUMNS = 100_000
CHUNK_CELLS = 50_000  # cells in memory at a time
_SEPARATORS = (",", ";", "\t", "|", " ")
_PARQUET_MAGIC = b"PAR1"
_HEAD_BYTES = 65_536
_NUMBER = re.compile(r"\s*([-+]?[\d.,]*\d\.?(e[-+]?\d+)?|nan?|null|)\s*", re.I)
_EXCEL_DAY_ONE = datetime(1900, 1, 1)  # how the time 24:00 comes out of a cell

Row = tuple[int, Sequence[Any]]  # the line or row number, and the cells
ReadHeader = Callable[[Sequence[str]], Header]


class Block(NamedTuple):
    """Some columns of some rows: the cells row by row, which are stored as numbers, the lines."""

    text: pa.Array
    typed: BoolArray
    lines: IntArray


@dataclass(frozen=True)
class Source:
    """An opened file. `blocks` reads the columns at some positions, as often as it is asked."""

    names: list[str]
    line: int | None
    findings: Findings
    blocks: Callable[[list[int]], Iterator[Block]]
    separator: str | None = None
    headless: bool = False


def open_source(path: Path, header: ReadHeader, encoding: str | None, decimal: str) -> Source:
    """Find the header of a file. The content tells the format."""
    head = files.read_bytes(path, files.MAX_TABLE_BYTES, TableError, _HEAD_BYTES)
    if head.startswith(files.ZIP_MAGIC):
        return _open_excel(path, header)
    if head.startswith(_PARQUET_MAGIC):
        return _open_parquet(path)
    return _open_csv(files.TextFile(path, head, encoding), path, header, decimal)


def _numbers(cells: Sequence[str]) -> bool:
    return any(cells) and all(map(_NUMBER.fullmatch, cells))


def _headless(cells: Sequence[str], header: ReadHeader) -> bool:
    """Whether the first row is data. Whole numbers that all name different meters are not."""
    if not _numbers(cells) or not (read := header(cells)).counts_rows:
        return False
    named = [cell.strip() for cell in cells if cell.strip()]
    meters = {heading.meter for heading in read.headings} - {None}
    return not all(map(str.isdigit, named)) or len(meters) < len(named)


def _open_csv(text: files.TextFile, path: Path, header: ReadHeader, decimal: str) -> Source:
    lines = enumerate(chain.from_iterable(map(io.StringIO, text.blocks())), start=1)
    filled = (numbered for numbered in lines if re.search(r"[^\s,;]", numbered[1]))
    candidates = []
    for count, (line, written) in enumerate(islice(filled, MAX_TITLE_ROWS)):
        for separator in _SEPARATORS:
            if separator not in written and separator != _SEPARATORS[decimal == "comma"]:
                continue
            files.check_limit(path, written.count(separator), MAX_COLUMNS, "columns")
            try:
                _, cells = next(_csv_rows([written], separator, 0, path))
            except TableError:
                continue  # a title with a stray quote
            if _numbers(cells) and count:
                continue
            headless = _headless(cells, header) and (separator, decimal) != (",", "comma")
            complete, known = header(cells).score
            # A sentence that mentions the columns must not pass for a header.
            rank = (
                complete + 2 * headless,
                separator != " ",
                len(cells) if headless else known,
                len(cells) > 1,
            )
            candidates.append((rank, line, separator, cells, headless))
        if len(candidates) and (best := max(row[0] for row in candidates))[0] and best[2] > 20:
            break  # reading further rows of a very wide table as headers would take long
    if not candidates:
        raise TableError(f"{path} is empty, or no line reads as a header. Add one, and the data.")
    _, line, separator, cells, headless = max(candidates, key=lambda candidate: candidate[0])

    def rows() -> Iterator[Row]:
        return _csv_rows(text.blocks(), separator, line - headless, path)

    return _from_rows((line, cells), rows, Findings(path), separator, headless)


def _csv_rows(blocks: Iterable[str], separator: str, skip: int, path: Path) -> Iterator[Row]:
    if separator != " ":
        padded = re.compile(f'" +(?={re.escape(separator)}|\n|$)')
        blocks = (padded.sub('"', block) if '" ' in block else block for block in blocks)
    lines = islice(chain.from_iterable(map(io.StringIO, blocks)), skip, None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = skip + 1
    try:
        for cells in reader:
            yield line, cells
            line = skip + reader.line_num + 1
    except csv.Error as cause:
        raise Findings(path).error(
            f'the row cannot be split into cells ({cause}). Look for a stray quotation mark (").',
            line,
        ) from cause


def _open_excel(path: Path, header: ReadHeader) -> Source:
    data = files.read_bytes(path, files.MAX_TABLE_BYTES, TableError)
    with files.open_workbook(data, path, files.MAX_TABLE_BYTES, TableError) as workbook:
        candidates = []
        for worksheet in workbook.worksheets:
            numbered = enumerate(files.worksheet_rows(worksheet, path, files.MAX_CELLS), start=1)
            rows = (row for row in numbered if any(cell is not None for cell in row[1]))
            top = list(islice(rows, MAX_TITLE_ROWS)) if worksheet.sheet_state == "visible" else []
            if top and _headless(_texts(top[0][1]), header):
                candidates.append(((True, 0), worksheet.title, chain(top, rows), True))
            elif top:
                titles = [_texts(cells) for _, cells in top]
                scores = [
                    (False, 0) if at and _numbers(cells) else header(cells).score
                    for at, cells in enumerate(titles)
                ]
                at = scores.index(max(scores))
                candidates.append((scores[at], worksheet.title, chain(top[at:], rows), False))
        if not candidates:
            raise TableError(f"{path} is empty. Add a header and the data.")
        usable = [repr(title) for (complete, _), title, *_ in candidates if complete]
        if len(usable) > 1:
            raise TableError.at(
                f"the sheets {', '.join(usable)} each hold a table of "
                f"{header([]).layout.kind}. Remove or hide all but one.",
                path,
            )
        _, title, found, headless = max(candidates, key=lambda candidate: candidate[0])
        table = list(found)
    below = partial(islice, table, 0 if headless else 1, None)
    return _from_rows(table[0], below, Findings(path, title, "row"), None, headless)


def _texts(cells: Iterable[Any]) -> list[str]:
    return [cell if type(cell) is str else _text(cell) for cell in cells]


def _text(cell: Any) -> str:
    if cell == _EXCEL_DAY_ONE:
        return "24:00:00"
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell)


def _from_rows(
    top: Row,
    rows: Callable[[], Iterator[Row]],
    findings: Findings,
    separator: str | None,
    headless: bool,
) -> Source:
    """Make a source of the `rows` below `top`. Rows without a separator come from Excel."""
    names = titles = _texts(top[1])
    first = list(islice(rows(), 1))
    joined = with_units(titles, _texts(first[0][1])) if first and not headless else None
    if headless:
        titles, names = [], [str(number) for number in range(1, len(names) + 1)]
    names = joined or names
    width = max((position for position, name in enumerate(names) if name.strip()), default=0) + 1

    def blocks(positions: list[int]) -> Iterator[Block]:
        below = islice(rows(), 1 if joined else 0, None)
        # In Excel, a note beside the table cannot have shifted any cell.
        for flat, lines in _flat(below, titles, width, findings if separator else None):
            typed = np.zeros(len(flat), bool)
            if separator is None:
                typed[:] = [type(cell) in (int, float) for cell in flat]
                flat = _texts(flat)
            cells = (np.arange(len(lines))[:, None] * width + positions).ravel()
            yield Block(pa.array(flat, pa.string()).take(cells), typed[cells], np.array(lines))

    return Source(names, top[0], findings, blocks, separator, headless)


def _flat(
    rows: Iterable[Row], titles: list[str], width: int, findings: Findings | None
) -> Iterator[tuple[list[Any], list[int]]]:
    """Yield the cells of many rows as one flat list, with their line numbers.

    Keeping a list per row instead would have the garbage collector take most of the time.
    """
    flat: list[Any] = []
    lines: list[int] = []
    for line, cells in rows:
        if not cells or cells == titles or str(cells[0])[:2] == "# ":
            continue  # an empty line, the header again where files were joined, or a comment
        if len(cells) != width:
            if findings and "".join(cells[width:]).strip():
                raise findings.error(
                    f"the row has more cells than the header's {width}. Remove the extra ones; "
                    "with decimal commas, separate the columns by semicolons.",
                    line,
                )
            cells = [*cells[:width], *[""] * (width - len(cells))]
        flat.extend(cells)
        lines.append(line)
        if len(flat) >= CHUNK_CELLS:
            yield flat, lines
            flat, lines = [], []
    if lines:
        yield flat, lines


def _open_parquet(path: Path) -> Source:
    findings = Findings(path, row_word="row")
    damage = (pa.ArrowException, OSError, UnicodeError)

    def damaged(cause: Exception) -> TableError:
        return TableError(f"{path} cannot be read as Parquet ({cause}). Save it again.")

    try:
        metadata = pq.read_metadata(path)
        names = metadata.schema.to_arrow_schema().names
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        unpacked = sum(group.total_byte_size for group in groups)
    except damage as cause:
        raise damaged(cause) from cause
    files.check_limit(path, len(names), MAX_COLUMNS, "columns")
    files.check_limit(path, unpacked, files.MAX_TABLE_BYTES, "unpacked bytes")
    files.check_limit(path, metadata.num_rows, files.MAX_ROWS, "rows")

    def blocks(positions: list[int]) -> Iterator[Block]:
        done, wanted = 0, [names[position] for position in positions]
        size = max(CHUNK_CELLS // len(wanted), 32)
        try:
            with pq.ParquetFile(path, buffer_size=_HEAD_BYTES, pre_buffer=False) as file:
                for batch in file.iter_batches(size, columns=wanted, use_threads=False):
                    columns = [_parquet_text(batch[name], name, findings) for name in wanted]
                    text = pa.concat_arrays([text for text, _ in columns])
                    cells = np.arange(len(text)).reshape(len(wanted), -1).T.ravel()
                    typed = np.concatenate([typed for _, typed in columns])[cells]
                    yield Block(text.take(cells), typed, done + np.arange(1, len(batch) + 1))
                    done += len(batch)
        except damage as cause:
            raise damaged(cause) from cause

    return Source(names, None, findings, blocks)


def _parquet_text(values: pa.Array, name: str, findings: Findings) -> tuple[pa.Array, BoolArray]:
    if pa.types.is_duration(values.type):
        raise findings.error(f"{name!r} holds durations. Store plain numbers.")
    numeric = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
    if pa.types.is_timestamp(values.type):  # slow to write out, and mostly repeated
        encoded = values.dictionary_encode()
        values = pc.take(encoded.dictionary.cast(pa.string()), encoded.indices)
    return values.cast(pa.string()).fill_null(""), to_mask(values.is_valid()) & numeric
