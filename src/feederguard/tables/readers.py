"""The four kinds of table."""

from pathlib import Path

from feederguard._base.arrays import FloatArray
from feederguard._base.channels import CHANNELS
from feederguard.tables.bounds import bounds_by_port
from feederguard.tables.headings.headers import Layout
from feederguard.tables.model import Buses, TableOptions, TimeTable
from feederguard.tables.spellings import POWER_ROLES
from feederguard.tables.stream import TableStream

TELEMETRY = Layout("telemetry", tuple(CHANNELS), ("vm_pu",), measured=True)
_PROFILES = Layout("profiles", POWER_ROLES, required=("p_mw",))
_SERIES = Layout("attack values", ("value", *CHANNELS), (), needs_bus=False)
_DEFAULTS = TableOptions()


def read_telemetry(path: Path, buses: Buses, options: TableOptions = _DEFAULTS) -> TimeTable:
    """Read meter readings. Absurd ones pass through untouched: they may be an attack.

    Args:
        path: A CSV, Excel or Parquet file.
        buses: The customers that it may name.
        options: What to assume where it can be read in two ways.

    Returns:
        `vm_pu`, and `p_mw` and `q_mvar` if the file has them, each as (times, ports). A column
        for each of `buses.substations` follows the ports.

    Raises:
        TableError: If the file cannot be read, or could be read in more than one way.
        LimitError: If it is too large.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> buses = Buses(np.array([3, 5]), ["Mill", "Farm"], np.array([0.4, 0.4]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "readings.csv")
        ...     _ = path.write_text("time_s;meter;U [V]\\n0;Farm;404\\n60;3;396\\n")
        ...     read_telemetry(path, buses).values["vm_pu"]
        array([[ nan, 1.01],
               [0.99,  nan]])
    """
    return TableStream(Path(path), buses, options, TELEMETRY).whole()


def read_profiles(path: Path, buses: Buses, options: TableOptions = _DEFAULTS) -> TimeTable:
    """Read profiles or a forecast. Energies become the mean power of their interval.

    Args:
        path: A CSV, Excel or Parquet file.
        buses: The customers that it may name.
        options: What to assume where it can be read in two ways.

    Returns:
        `p_mw`, and `q_mvar` if the file has it, each as (times, ports) with consumption positive.
        A power that names no phase is shared equally among its customer's ports.

    Raises:
        TableError: If the file cannot be read, or could be read in more than one way.
        LimitError: If it is too large.
    """
    return TableStream(Path(path), buses, options, _PROFILES).whole()


def read_series(path: Path, buses: Buses, options: TableOptions = _DEFAULTS) -> TimeTable:
    """Read what an attacker sends. A row without a bus or a phase holds for all of them.

    Args:
        path: A CSV, Excel or Parquet file.
        buses: The customers that it may name.
        options: What to assume where it can be read in two ways.

    Returns:
        Those of `value`, `vm_pu`, `p_mw` and `q_mvar` that the file has, each as (times, ports).

    Raises:
        TableError: If the file cannot be read, or could be read in more than one way.
        LimitError: If it is too large.
    """
    return TableStream(Path(path), buses, options, _SERIES).whole()


def read_bounds(
    path: Path, buses: Buses, options: TableOptions = _DEFAULTS
) -> dict[str, FloatArray]:
    """Read each customer's lowest and highest net power.

    Args:
        path: A CSV, Excel or Parquet file.
        buses: The customers that it may name.
        options: What to assume where it can be read in two ways.

    Returns:
        `p_min_mw`, `p_max_mw`, `q_min_mvar` and `q_max_mvar` for each port, with consumption
        positive; NaN for the ports that are not listed.

    Raises:
        TableError: If the file cannot be read, or a lower bound is above its upper one.
        LimitError: If it is too large.
    """
    return bounds_by_port(Path(path), buses, options)
