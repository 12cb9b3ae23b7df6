"""Every run that a campaign folder has finished, in SQLite: a run is there whole or not at all."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from feederguard.errors import ResultsError, RunError

JOURNAL = "journal.sqlite"
OK = "ok"
_BUSY_TIMEOUT_S = 60  # a replay may read while the campaign writes
_SCHEMA = """
CREATE TABLE IF NOT EXISTS scenarios (id TEXT PRIMARY KEY, toml TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS runs (
    scenario TEXT NOT NULL, seed INTEGER NOT NULL, status TEXT NOT NULL, outcome TEXT NOT NULL,
    PRIMARY KEY (scenario, seed)
);
"""


def name_run(scenario_id: str, seed: int) -> str:
    return f"{scenario_id}-{seed}"


@dataclass(frozen=True)
class Run:
    """One scenario with one seed. Its input files are named by their place in the folder."""

    scenario_id: str
    seed: int
    toml: str
    inputs: tuple[str, ...]
    methods: tuple[str, ...]
    attack_kinds: tuple[str, ...]


@dataclass(frozen=True)
class Outcome:
    status: str
    error: str | None = None
    summary: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)


class Journal:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def add(self, run: Run, outcome: Outcome) -> None:
        with self._db:
            self._db.execute(
                "INSERT OR IGNORE INTO scenarios VALUES (?, ?)", (run.scenario_id, run.toml)
            )
            self._db.execute(
                "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?)",
                (run.scenario_id, run.seed, outcome.status, json.dumps(asdict(outcome))),
            )

    def finished_seeds(self, scenario_id: str, *, only_ok: bool) -> set[int]:
        rows = self._db.execute("SELECT seed, status FROM runs WHERE scenario = ?", (scenario_id,))
        return {seed for seed, status in rows if status == OK or not only_ok}

    def outcomes(self, scenario_id: str) -> Iterator[tuple[int, Outcome]]:
        query = "SELECT seed, outcome FROM runs WHERE scenario = ? ORDER BY seed"
        for seed, text in self._db.execute(query, (scenario_id,)):
            yield seed, Outcome(**json.loads(text))

    def find(self, run_id: str) -> tuple[str, int] | None:
        """The scenario, as TOML, and the seed of a finished run."""
        scenario_id, _, seed = run_id.partition("-")
        query = (
            "SELECT toml, seed FROM runs JOIN scenarios ON scenario = id WHERE id = ? AND seed = ?"
        )
        return self._db.execute(query, (scenario_id, seed)).fetchone()


@contextmanager
def open_journal(folder: Path, *, write: bool) -> Iterator[Journal]:
    path = folder / JOURNAL
    if not write and not path.is_file():
        raise ResultsError(f"{path}: is missing, and with it the scenarios of the runs")
    try:
        with closing(sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S)) as connection:
            if write:
                connection.executescript(_SCHEMA)
            yield Journal(connection)
    except sqlite3.DatabaseError as error:
        if write and isinstance(error, sqlite3.OperationalError):
            raise RunError(f"{path}: cannot be written: {error}") from error
        raise ResultsError(f"{path}: is damaged: {error}") from None
