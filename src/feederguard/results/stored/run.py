"""Reading a results folder."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from feederguard._base.files import read_stored, read_stored_json, read_stored_toml
from feederguard.errors import ResultsError
from feederguard.results.stored.folder import FolderKind

SUMMARY = "summary.json"
_TABLES = ("signals", "readings", "estimates", "operator", "substation", "twin")
_FILES = (*(f"{name}.parquet" for name in _TABLES), "layout.json", "scenario.toml", "report.html")
RUN_FOLDER = FolderKind("run", "results", SUMMARY, 1, _FILES)


class StoredRun:
    """The results of ``run`` or ``estimate``. Tables are read when first used."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        if not self.folder.is_dir():
            raise ResultsError.at("there is no such folder", self.folder)
        if not (self.folder / SUMMARY).is_file():
            raise ResultsError.at(
                f"has no {SUMMARY}, so it is no results folder, or its run did not finish",
                self.folder,
            )
        self.summary = RUN_FOLDER.read_head(self.folder)

    def _table(self, name: str) -> pd.DataFrame:
        return read_stored(self.folder / f"{name}.parquet", pd.read_parquet)

    def _table_if_stored(self, name: str) -> pd.DataFrame | None:
        return self._table(name) if (self.folder / f"{name}.parquet").exists() else None

    @property
    def complete(self) -> bool:
        """False if the run failed on the way; the tables then hold the steps before that."""
        return bool(self.summary["complete"])

    @property
    def has_truth(self) -> bool:
        """True for a simulation, false for estimates from recorded telemetry."""
        return bool(self.summary["kind"] == "run")

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row of scores per method."""
        scores = pd.DataFrame.from_dict(self.summary["methods"], orient="index")
        return scores.astype(float).rename_axis("method")

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row per time, method and port."""
        return self._table("estimates")

    @cached_property
    def signals(self) -> pd.DataFrame | None:
        """True and reported signals; ``None`` without a truth."""
        return self._table("signals") if self.has_truth else None

    @cached_property
    def readings(self) -> pd.DataFrame:
        """What the estimators were given."""
        if self.signals is None:
            return self._table("readings")
        return self.signals.filter(regex="^(time_s|bus|phase|reported_.*)$")

    @cached_property
    def operator(self) -> pd.DataFrame | None:
        """The orders in force at each step; ``None`` without a truth."""
        return self._table("operator") if self.has_truth else None

    @cached_property
    def substation(self) -> pd.DataFrame | None:
        """A row per time, outgoing line and phase; ``None`` without a substation meter."""
        return self._table_if_stored("substation")

    @cached_property
    def twin(self) -> pd.DataFrame | None:
        """The true voltages without attacks; ``None`` unless such a run was made."""
        return self._table_if_stored("twin")

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The scenario as plain tables, with every default filled in."""
        return read_stored_toml(self.folder / "scenario.toml")

    @cached_property
    def layout(self) -> dict[str, Any]:
        """The feeder's buses and branches."""
        return read_stored_json(self.folder / "layout.json")
