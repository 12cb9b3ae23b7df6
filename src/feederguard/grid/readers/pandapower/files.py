"""Grids from pandapower's JSON and Excel files, without letting a file run code.

pandapower's decoder imports whichever module a file names, before it applies its own checks, and
importing a module runs it. So each file is screened first: it may name only the data types below.
"""

from __future__ import annotations

import io
import json
import re
from collections import deque
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from feederguard.errors import FeederguardError, GridError, warn
from feederguard.tables.files.opening import decode, open_workbook, read_bytes, worksheet_rows
from feederguard.tables.files.workbook_cells import check_cells

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# A SimBench grid with a year of profiles takes about 100 MB as JSON.
MAX_GRID_BYTES = 500_000_000
MAX_SHEET_CELLS = 20_000_000

# "module:class" of types that pandapower stores as a string which holds more JSON.
_NESTED_TYPES = re.compile(
    r"pandas(\.core\.frame)?:DataFrame|pandas(\.core\.series)?:Series"
    r"|geopandas\.geodataframe:GeoDataFrame|pandapower\.auxiliary:pandapowerNet"
    r"|pandapower\.control\.util\.characteristic:(Spline|LogSpline)?Characteristic"
)
_PLAIN_TYPES = re.compile(
    r"builtins:(tuple|set|frozenset|complex)|numpy:(array|bool_?|u?int\d+|float\d+)"
    r"|pandas:(Range|Int64|Float64|Datetime)?Index|networkx:MultiGraph"
    r"|shapely:(Point|LineString|Polygon)"
)
# These hold objects of any class, users' own included, and play no part in a power flow.
_PROGRAM_TABLES = ("controller", "output_writer", "protection")
_HAS_ROWS = re.compile(r'"index":\s*\[\s*\d')  # in a table that is still JSON text
# pandapower 3 cannot read these sheets of a 2.x workbook. They only place things on a map.
_MAP_SHEETS = ("bus_geodata", "line_geodata")
# The columns of a workbook whose cells pandapower decodes as JSON.
_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")
_SAVE_AGAIN = "Save the grid with pandapower.to_json(net, 'grid.json')."


def read_net(path: Path) -> pandapowerNet:
    """Load a .json or .xlsx file that pandapower 2.x or 3.x wrote."""
    data = read_bytes(path, MAX_GRID_BYTES, GridError)
    read = {".json": _from_json, ".xlsx": _from_excel}.get(path.suffix.lower())
    if read is None:
        raise _unusable(path, "a grid file must end in .dss, .json or .xlsx")
    if not data.strip():
        raise _unusable(path, "is empty")
    try:
        net = read(data, path)
    except FeederguardError:
        raise
    except Exception as cause:  # pandapower reports damage with errors of every type
        said = f"{type(cause).__name__}: {cause}"
        raise _unusable(path, f"is damaged: pandapower cannot load it ({said})") from cause
    _check_tables(net, path)
    return net


def _warn_of_controllers(path: Path) -> None:
    warn(f"{path}: its controllers are not run; taps and set-points stay as they were saved")


def _from_json(data: bytes, path: Path) -> pandapowerNet:
    import pandapower

    text = decode(data, path, GridError)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as cause:
        cut_off = cause.pos >= len(text.rstrip()) or not text.rstrip().endswith("}")
        state = "is truncated" if text.lstrip().startswith("{") and cut_off else "is not valid JSON"
        place = f"line {cause.lineno}, column {cause.colno}"
        raise _unusable(path, f"{state} ({cause.msg})", place) from cause
    content = document
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        content = document.get("_object")
        if isinstance(content, str):  # early 2.x releases
            content = document["_object"] = json.loads(content)
    if not isinstance(content, dict) or not isinstance(content.get("bus"), dict):
        raise _not_a_grid(path)
    _check_version(content, path)
    if _HAS_ROWS.search(str(content.get("controller"))):
        _warn_of_controllers(path)
    for name in _PROGRAM_TABLES:
        content.pop(name, None)
    _screen(document, path)
    return pandapower.from_json_string(json.dumps(document), convert=True)


def _from_excel(data: bytes, path: Path) -> pandapowerNet:
    """Take the steps of pandapower.from_excel, with the screening between them."""
    from pandapower.convert_format import convert_format
    from pandapower.io_utils import from_dict_of_dfs

    with open_workbook(data, path, MAX_GRID_BYTES, GridError) as workbook:
        if not {"bus", "parameters"} <= set(workbook.sheetnames):
            raise _not_a_grid(path)
        if "controller" in workbook and any(islice(workbook["controller"].values, 1, 2)):
            _warn_of_controllers(path)
        names = [name for name in workbook.sheetnames if name not in _PROGRAM_TABLES + _MAP_SHEETS]
        for name in names:  # pandas would fill the whole rectangle up to one stray cell
            deque(worksheet_rows(workbook[name], path, MAX_SHEET_CELLS), maxlen=0)
        sheets = pd.read_excel(io.BytesIO(data), names, index_col=0, engine="openpyxl")
    _check_version(sheets["parameters"].iloc[0].to_dict(), path)
    check_cells(sheets, _JSON_COLUMNS, path)
    for sheet in sheets.values():
        for column in sheet.columns.intersection(_JSON_COLUMNS):
            _screen([json.loads(cell) for cell in sheet[column] if isinstance(cell, str)], path)
    return convert_format(from_dict_of_dfs(sheets))


def _screen(node: Any, path: Path) -> None:
    """Refuse any object that is not plain data, however deeply it is nested."""
    if isinstance(node, str):
        node.encode()  # fails on half a surrogate pair, which pandas would drop from a key
    elif isinstance(node, list):
        for item in node:
            if not isinstance(item, float):
                _screen(item, path)
    elif isinstance(node, dict):
        if "_module" in node and "_class" in node:
            kind = f"{node['_module']}:{node['_class']}"
            if _NESTED_TYPES.fullmatch(kind):
                # This also fails on a path, which pandapower would follow to another file.
                if isinstance(node.get("_object"), str):
                    _screen(json.loads(node["_object"]), path)
            elif not _PLAIN_TYPES.fullmatch(kind):
                cause = (
                    f"holds a Python object ({kind.replace(':', '.')}). Loading it could run "
                    "code, so it is refused. Remove it from the net and save the grid again."
                )
                raise GridError.at(cause, path)
        _screen([*node, *node.values()], path)


def _check_version(parameters: Mapping[str, Any], path: Path) -> None:
    """A later release of the same major version loads, unless it changed the file format."""
    from pandapower import __format_version__, __version__

    version = parameters.get("version", "")
    file_format = parameters.get("format_version", version)
    if (
        _release(file_format) > _release(__format_version__)
        or _release(version)[:1] > _release(__version__)[:1]
    ):
        cause = (
            f"comes from a newer pandapower (version {version}, file format {file_format}) "
            f"than the installed {__version__}, which reads formats up to {__format_version__}. "
            "Run 'pip install --upgrade pandapower', or save the grid with an older pandapower."
        )
        raise GridError.at(cause, path)


def _release(version: object) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", str(version))[:3]]


def _check_tables(net: pandapowerNet, path: Path) -> None:
    """pandapower leaves a table that it cannot decode as it found it, and says nothing."""
    from pandapower import create_empty_network

    broken = [
        name
        for name, table in create_empty_network(add_stdtypes=False).items()
        if isinstance(table, pd.DataFrame) and not isinstance(net.get(name, table), pd.DataFrame)
    ]
    if broken:
        raise _unusable(path, f"is damaged: '{broken[0]}' is not a table")


def _not_a_grid(path: Path) -> GridError:
    return _unusable(path, "is not a pandapower grid: it has no table of buses")


def _unusable(path: Path, cause: str, place: str | None = None) -> GridError:
    return GridError.at(f"{cause}. {_SAVE_AGAIN}", path, place)
