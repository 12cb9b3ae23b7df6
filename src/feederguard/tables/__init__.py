"""The one reader of users' tables: CSV, Excel and Parquet. docs/tables.md has the formats."""

from feederguard.tables.model import Buses, TableOptions, TimeTable
from feederguard.tables.readers import read_bounds, read_profiles, read_series, read_telemetry

__all__ = [
    "Buses",
    "TableOptions",
    "TimeTable",
    "read_bounds",
    "read_profiles",
    "read_series",
    "read_telemetry",
]
