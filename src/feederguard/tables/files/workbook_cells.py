"""Finding the cell that was edited wrongly in a workbook of a pandapower net."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from feederguard.errors import GridError, Problem, warn
from feederguard.tables.files.cells import MAX_PROBLEMS, quote

_FIRST_ROW = 2  # below the header
_MAP_COLUMN = "geo"


def check_cells(
    sheets: Mapping[str, pd.DataFrame], json_columns: Iterable[str], path: Path
) -> None:
    """Name each cell that is not the number, truth value or JSON that its column holds.

    `sheets` are as pandas reads them, with the first column as the index. Bad positions on a map
    are removed from them, with a warning.
    """
    rules = list(_declared(sheets)) + [
        (name, column, json.loads, "is not JSON")
        for name, sheet in sheets.items()
        for column in sheet.columns.intersection(list(json_columns))
    ]
    problems = []
    for name, column, convert, cause in rules:
        cells = sheets[name][column]
        bad = [isinstance(cell, str) and _fails(convert, cell) for cell in cells]
        found = [
            Problem(
                f"{quote(cells.iloc[row])} {cause}",
                path,
                f"sheet {name!r}, row {row + _FIRST_ROW}, column {column!r}",
            )
            for row in range(len(bad))
            if bad[row]
        ]
        if found and column == _MAP_COLUMN:
            sheets[name][column] = cells.mask(bad)
            warn(f"{found[0]}; it only places things on a map, and is ignored")
        else:
            problems += found
    if problems:
        raise GridError(*problems[:MAX_PROBLEMS])


def _declared(
    sheets: Mapping[str, pd.DataFrame],
) -> Iterator[tuple[str, str, Callable[[str], Any], str]]:
    """The sheet `dtypes` says which columns hold numbers and truth values."""
    types = sheets.get("dtypes", pd.DataFrame()).reindex(columns=["element", "column", "dtype"])
    for name, column, dtype in types.to_numpy():
        if name not in sheets or column not in sheets[name]:
            continue
        if str(dtype).lower().startswith(("float", "int", "uint")):
            yield name, column, float, "is not a number; enter it as one, with a decimal point"
        elif str(dtype).startswith("bool"):  # any text would pass for true
            yield name, column, _no_text, "is text; enter TRUE or FALSE"


def _no_text(cell: str) -> None:
    raise ValueError(cell)


def _fails(convert: Callable[[str], Any], cell: str) -> bool:
    try:
        convert(cell)
    except ValueError:
        return True
    return False
