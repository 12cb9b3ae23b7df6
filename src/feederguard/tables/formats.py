"""CSV, Excel and Parquet files, each brought to the same columns of text."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from feederguard.errors import TableError
from feederguard.tables import files
from feederguard.tables.buses import BusFinder
from feederguard.tables.cells import Column, Problems, Sheet, to_mask
from feederguard.tables.headers import Header, Heading, Layout, with_units

MAX_TITLE_ROWS = 100  # the header is looked for among this many rows that are not empty
MAX_COLUMNS = 100_000
_SEPARATORS = (",", ";", "\t", "|", " ")
_CHUNK_CELLS = 500_000  # Python strings alive at a time, before Arrow takes them over
_PARQUET_MAGIC = b"PAR1"

Row = tuple[int, Sequence[Any]]  # the line or row number, and the cells


def read_sheet(path: Path, layout: Layout, finder: BusFinder, encoding: str | None) -> Sheet:
    """Find the header and read the columns that `layout` uses. The content tells the format."""
    data = files.read_bytes(path, files.MAX_TABLE_BYTES, TableError)
    if data.startswith(files.ZIP_MAGIC):
        sheet = _read_excel(data, path, layout, finder)
    elif data.startswith(_PARQUET_MAGIC):
        sheet = _read_parquet(data, path, layout, finder)
    else:
        sheet = _read_csv(files.decode(data, path, TableError, encoding), path, layout, finder)
    if not len(sheet.lines):
        sheet.problems.add("there are no rows below the header. Add the data.")
    sheet.problems.raise_any()
    return sheet


def _read_csv(text: str, path: Path, layout: Layout, finder: BusFinder) -> Sheet:
    files.check_limit(path, text.count("\n"), files.MAX_ROWS, "lines")
    top = list(islice(re.finditer(r"(?m)^.*[^\s,;].*$", text), MAX_TITLE_ROWS))
    if not top:
        raise TableError(f"{path} is empty. Add a header and the data.")
    candidates = []
    for match in top:
        for separator in _SEPARATORS:
            if separator in match[0] or separator == _SEPARATORS[0]:
                files.check_limit(path, match[0].count(separator), MAX_COLUMNS, "columns")
                try:
                    _, cells = next(_csv_rows(match[0], separator, 0, path))
                except TableError:
                    continue  # a title with a stray quote
                header = Header(cells, layout, finder)
                # A sentence that mentions the columns must not pass for a header.
                rank = (header.complete, separator != " ", header.score)
                candidates.append((rank, match, separator, cells))
    if not candidates:
        raise TableError(f"{path} is not a table: no line reads as a header. Save it as CSV.")
    _, match, separator, cells = max(candidates, key=lambda candidate: candidate[0])
    line = text.count("\n", 0, match.start()) + 1
    rows = _csv_rows(text[match.end() + 1 :], separator, line, path)
    return _collect((line, cells), rows, layout, finder, path, Problems(str(path)), separator)


def _csv_rows(text: str, separator: str, offset: int, path: Path) -> Iterator[Row]:
    if '" ' in text and separator != " ":
        text = re.sub(f'" +(?={re.escape(separator)}|\n|$)', '"', text)
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # a quarter of StringIO's memory
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = offset + 1
    try:
        for cells in reader:
            yield line, cells
            line = offset + reader.line_num + 1
    except csv.Error as cause:
        raise TableError(
            f"{path}, line {line}: the row cannot be split into cells ({cause}). "
            'Look for a stray quotation mark (").'
        ) from cause


def _read_excel(data: bytes, path: Path, layout: Layout, finder: BusFinder) -> Sheet:
    with files.open_workbook(data, path, files.MAX_TABLE_BYTES, TableError) as workbook:
        candidates = []
        for worksheet in workbook.worksheets:
            numbered = enumerate(files.worksheet_rows(worksheet, path, files.MAX_CELLS), start=1)
            rows = (row for row in numbered if any(cell is not None for cell in row[1]))
            top = list(islice(rows, MAX_TITLE_ROWS)) if worksheet.sheet_state == "visible" else []
            if top:
                scores = [Header(_texts(cells), layout, finder).score for _, cells in top]
                at = scores.index(max(scores))
                candidates.append((scores[at], worksheet.title, chain(top[at:], rows)))
        if not candidates:
            raise TableError(f"{path} is empty. Add a header and the data.")
        usable = [repr(title) for (complete, _), title, _ in candidates if complete]
        if len(usable) > 1:
            raise TableError(
                f"{path}: the sheets {', '.join(usable)} each hold a table of {layout.kind}. "
                "Remove or hide all but one."
            )
        _, title, table = max(candidates, key=lambda candidate: candidate[0])
        problems = Problems(f"{path}, sheet {title!r}", "row")
        return _collect(next(table), table, layout, finder, path, problems, None)


def _texts(cells: Iterable[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]


def _select(header: Header, line: int | None, problems: Problems) -> dict[int, Heading]:
    chosen, messages = header.select()
    for message in messages:
        problems.add(message, line)
    problems.raise_any()
    return chosen


def _collect(
    header: Row,
    rows: Iterator[Row],
    layout: Layout,
    finder: BusFinder,
    path: Path,
    problems: Problems,
    separator: str | None,
) -> Sheet:
    """Turn rows into columns, a chunk at a time. Rows without a separator come from Excel."""
    names = titles = _texts(header[1])
    first = list(islice(rows, 1))
    if first and (joined := with_units(titles, _texts(first[0][1]))):
        names, first = joined, []
    chosen = _select(Header(names, layout, finder), header[0], problems)
    width = max(position for position, name in enumerate(names) if name.strip()) + 1

    texts: dict[int, list[pa.Array]] = {position: [] for position in chosen}
    typed: dict[int, list[bool]] = {position: [] for position in chosen}
    lines, overlong = array("q"), array("q")
    for flat in _chunks(chain(first, rows), titles, width, lines, overlong):
        files.check_limit(path, len(lines) * len(chosen), files.MAX_CELLS, "cells")
        for position in chosen:
            column = flat[position::width]
            if separator is None:
                typed[position] += [type(cell) in (int, float) for cell in column]
                column = _texts(column)
            texts[position].append(pa.array(column, pa.string()))
    if separator is None:  # in Excel, a note beside the table cannot have shifted any cell
        del overlong[:]
    problems.add_rows(
        np.ones(len(overlong), bool),
        np.array(overlong),
        lambda _: (
            f"the row has more cells than the header's {width}. Remove the extra ones; "
            "with decimal commas, separate the columns by semicolons."
        ),
    )
    columns = [
        Column(
            heading,
            pa.chunked_array(texts[position], pa.string()).combine_chunks(),
            np.zeros(len(lines), bool) if separator else np.array(typed[position], bool),
        )
        for position, heading in chosen.items()
    ]
    return _without_empty_rows(Sheet(columns, np.array(lines), separator, problems))


def _chunks(
    rows: Iterable[Row], titles: list[str], width: int, lines: array[int], overlong: array[int]
) -> Iterator[list[Any]]:
    """Yield the cells of many rows as one flat list, and note their numbers in `lines`.

    Keeping a list per row instead would have the garbage collector take most of the time.
    """
    flat: list[Any] = []
    for line, cells in rows:
        if not cells or cells == titles or str(cells[0])[:2] == "# ":
            continue  # an empty line, the header again where files were joined, or a comment
        if len(cells) != width:
            if "".join(_texts(cells[width:])).strip():
                overlong.append(line)
            cells = [*cells[:width], *[""] * (width - len(cells))]
        flat.extend(cells)
        lines.append(line)
        if len(flat) >= _CHUNK_CELLS:
            yield flat
            flat = []
    yield flat


def _read_parquet(data: bytes, path: Path, layout: Layout, finder: BusFinder) -> Sheet:
    problems = Problems(str(path), "row")
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        names, metadata = file.schema_arrow.names, file.metadata
        files.check_limit(path, len(names), MAX_COLUMNS, "columns")
        chosen = _select(Header(names, layout, finder), None, problems)
        unpacked = sum(metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        files.check_limit(path, unpacked, files.MAX_TABLE_BYTES, "unpacked bytes")
        files.check_limit(path, metadata.num_rows, files.MAX_ROWS, "rows")
        files.check_limit(path, metadata.num_rows * len(chosen), files.MAX_CELLS, "cells")
        table = file.read([names[position] for position in chosen])
        columns = []
        for heading, values in zip(chosen.values(), table.columns, strict=True):
            if pa.types.is_duration(values.type):
                raise TableError(f"{path}: {heading.text!r} holds durations. Store plain numbers.")
            numeric = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
            text = values.cast(pa.string()).fill_null("").combine_chunks()
            columns.append(Column(heading, text, to_mask(values.is_valid()) & numeric))
    except (pa.ArrowException, OSError, UnicodeError) as cause:
        raise TableError(f"{path} cannot be read as Parquet ({cause}). Save it again.") from cause
    return _without_empty_rows(Sheet(columns, np.arange(1, len(table) + 1), None, problems))


def _without_empty_rows(sheet: Sheet) -> Sheet:
    """Trim every cell, and drop the rows in which nothing is left."""
    texts = [pc.utf8_trim(column.text, " \t\n\0\u00a0\u202f\u200b") for column in sheet.columns]
    keep = np.zeros(len(sheet.lines), bool)
    for text in texts:
        keep |= to_mask(pc.not_equal(text, ""))
    columns = [
        Column(column.heading, text.filter(keep), column.typed[keep])
        for column, text in zip(sheet.columns, texts, strict=True)
    ]
    return Sheet(columns, sheet.lines[keep], sheet.separator, sheet.problems)
