"""Reading a campaign folder."""

from __future__ import annotations

import os
import shlex
import subprocess
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow.parquet as pq

from feederguard._base.files import read_stored, read_stored_toml, read_versioned
from feederguard.errors import ResultsError, suggest
from feederguard.results.stored.journal import OK, open_journal

if TYPE_CHECKING:
    from feederguard.scenario.file import Scenario

FOLDER_FORMAT = 1
MANIFEST, TABLE, BASE, WARNINGS = "campaign.json", "runs.parquet", "base.toml", "warnings.log"
SIGNALS, THRESHOLD = "signals", "threshold.json"
_MANIFEST_KEYS = {"version", "base", "inputs", "swept", "total_runs", "finished_runs"}
_MANIFEST_KEYS |= {"failed_runs", "criteria"}


@dataclass(frozen=True)
class CriterionResult:
    """How a pass criterion came out. ``rows`` are those of runs.parquet that it judged."""

    text: str
    passed: bool
    failed_rows: int
    rows: int


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not folder.is_dir():
        raise ResultsError.at("there is no such folder", folder)
    if not path.is_file():
        raise ResultsError.at(f"has no {MANIFEST}, so it is no campaign folder", folder)
    manifest = read_versioned(path, FOLDER_FORMAT)
    if _MANIFEST_KEYS - manifest.keys():
        raise ResultsError.at("was not written by feederguard", path)
    return manifest


class StoredCampaign:
    """The results of a campaign. The table is read when first used.

    Args:
        folder: The campaign's folder.

    Raises:
        ResultsError: It is no campaign folder, is damaged, or is of a later release.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        manifest = read_manifest(self.folder)
        self.version: str = manifest["version"]
        """The release of feederguard that made the runs."""
        self.swept: list[str] = manifest["swept"]
        """The columns of ``runs`` that hold a swept key or the name of a case."""
        self.total_runs: int = manifest["total_runs"]
        """How many runs the campaign file asks for."""
        self.finished_runs: int = manifest["finished_runs"]
        """How many of them ``runs`` holds, the failed ones included."""
        self.failed_runs: int = manifest["failed_runs"]
        self.criteria = [CriterionResult(**result) for result in manifest["criteria"]]
        """Empty until the campaign is complete."""
        self.roc: dict[str, dict[str, Any]] = manifest.get("roc", {})
        """For each method with a suspicion, its mean ROC curve over the ``runs`` that have one."""

    @property
    def complete(self) -> bool:
        """True if every run has ended, well or not."""
        return self.finished_runs == self.total_runs

    @property
    def passed(self) -> bool:
        """True if every run finished without an error and every criterion holds."""
        return self.complete and not self.failed_runs and all(c.passed for c in self.criteria)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row per run and method."""
        if not self.finished_runs and not (self.folder / TABLE).exists():
            raise ResultsError.at(
                f"has no {TABLE} yet, as its campaign is running or was killed; "
                "the same campaign command goes on with it",
                self.folder,
            )
        return read_stored(self.folder / TABLE, pd.read_parquet)

    def signals(
        self, columns: Sequence[str] | None = None, **where: object | Sequence[object]
    ) -> pd.DataFrame:
        """The signals and labels that ``keep_signals`` stored, a row per run, step and port.

        Args:
            columns: The columns to read. Default: all.
            **where: Read only the runs with this value, or one of these values, in a column of
                ``runs``, as in ``seed=range(5)`` or ``**{"attacks.0.value": 0.05}``.

        Raises:
            ResultsError: No signals were kept, or a column is unknown.
        """
        runs = self.runs[self.runs["status"] == OK]
        for name, value in where.items():
            if name not in runs:
                raise ResultsError.at(f"'{name}' is not swept; {suggest(name, runs)}", self.folder)
            runs = runs[runs[name].isin(value if pd.api.types.is_list_like(value) else [value])]
        files = [self.folder / SIGNALS / f"{name}.parquet" for name in runs["run_id"].unique()]
        if not files:
            raise ResultsError.at("no finished run has these values", self.folder)
        if not all(file.is_file() for file in files):
            raise ResultsError.at(
                "lacks the signals of these runs; set keep_signals = true, and "
                "give the campaign command again",
                self.folder,
            )
        known = read_stored(files[0], pq.read_schema).names
        for name in set(columns or ()) - set(known):
            raise ResultsError.at(f"has no signal '{name}'; {suggest(name, known)}", self.folder)
        chosen = None if columns is None else list(columns)
        table = read_stored(self.folder / SIGNALS, lambda _: pq.read_table(files, columns=chosen))
        return table.to_pandas()

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The base scenario as plain tables, with every default filled in."""
        return read_stored_toml(self.folder / BASE)

    def replay_command(self, run_id: str) -> str:
        """The shell command that repeats one run with its full signals."""
        words = ["feederguard", "replay", str(self.folder), run_id]
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)

    def scenario(self, run_id: str) -> Scenario:
        """The scenario of a finished run, reading the folder's own copies of the input files."""
        from feederguard.results.stored.inputs import checked_copy, stored_inputs
        from feederguard.scenario.file import Scenario

        with open_journal(self.folder, write=False) as journal:
            found = journal.find(run_id.strip().lower())
        if found is None:
            raise ResultsError.at(
                f"has no finished run '{run_id}'; take a run_id from {TABLE}", self.folder
            )
        data = tomllib.loads(found[0]) | {"seed": found[1]}
        for name in stored_inputs(data):
            checked_copy(self.folder, name)
        return Scenario.parse(data, origin=f"run {run_id}", folder=self.folder)


def load_campaign_results(folder: str | os.PathLike[str]) -> StoredCampaign:
    """Open a campaign, from this release or an earlier one.

    Args:
        folder: The folder that holds ``campaign.json``.

    Raises:
        ResultsError: If it is no campaign's folder, or comes from a later release.
    """
    return StoredCampaign(folder)
