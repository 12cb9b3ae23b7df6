"""The one reader of users' tables: CSV, Excel and Parquet. docs/tables.md has the formats."""

from feederguard.tables.account import accounts
from feederguard.tables.model import Buses, TableOptions, TimeTable
from feederguard.tables.readers import read_bounds, read_profiles, read_series, read_telemetry
from feederguard.tables.values.sizes import check_profile_size

__all__ = [
    "Buses",
    "TableOptions",
    "TimeTable",
    "accounts",
    "check_profile_size",
    "read_bounds",
    "read_profiles",
    "read_series",
    "read_telemetry",
]
