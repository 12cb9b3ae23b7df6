"""Saving a grid for OpenDSS."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

from feederguard.errors import GridError, Problem
from feederguard.grid.feeder import Feeder, load_feeder
from feederguard.grid.solvers.opendss_writer import dss_text


def write_dss(net: Any, path: str | PathLike[str]) -> Path:
    """Write a pandapower net, or a grid source such as ``"line:5"``, as a ``.dss`` file.

    Bus 7 becomes ``bus7``. Lines, transformers with their taps and iron losses, switches, shunts,
    loads and generators are written so that the balanced power flow is pandapower's.
    Transformers are wye-wye, and zero-sequence data is not carried over: the file is not for
    fault studies.

    Args:
        net: A pandapower net, or anything that ``grid.source`` takes but a ``.dss`` file.
        path: The file to write.

    Returns:
        That path.

    Raises:
        GridError: With each element that OpenDSS would solve differently, or if the file cannot
            be written.
    """
    feeder = load_feeder(str(net)) if isinstance(net, str | PathLike) else Feeder.from_net(net)
    path, text = Path(path), dss_text(feeder)
    try:
        path.write_text(text, encoding="ascii")
    except OSError as error:
        raise GridError(Problem(f"cannot be written: {error.strerror}", path)) from None
    return path
