"""Every run that a campaign folder has finished, in SQLite: a run is there whole or not at all."""

import json
import sqlite3
import tomllib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from feederguard.errors import ResultsError, RunError

JOURNAL = "journal.sqlite"
OK = "ok"
_BUSY_TIMEOUT_S = 60  # a replay may read while the campaign writes
_SAMPLE_SIZE = 200
_SCHEMA = """
CREATE TABLE IF NOT EXISTS scenarios (id TEXT PRIMARY KEY, toml TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS runs (
    scenario TEXT NOT NULL, seed INTEGER NOT NULL, status TEXT NOT NULL, outcome TEXT NOT NULL,
    PRIMARY KEY (scenario, seed)
);
CREATE TABLE IF NOT EXISTS twins (
    scenario TEXT NOT NULL, seed INTEGER NOT NULL, summary TEXT NOT NULL,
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
    keep_signals: bool = False
    twin_id: str | None = None
    """The scenario id of the same run without attacks, if it is compared with one."""
    twin: dict[str, Any] | None = None
    """That twin's summary, if an earlier run has made it."""

    @property
    def run_id(self) -> str:
        return name_run(self.scenario_id, self.seed)


@dataclass(frozen=True)
class Outcome:
    status: str
    error: str | None = None
    summary: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)
    twin: dict[str, Any] | None = None
    """The summary of the twin, if this run had to make it."""


class Journal:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def add(self, run: Run, outcome: Outcome) -> None:
        stored = asdict(outcome)
        twin = stored.pop("twin")
        with self._db:
            if twin is not None:
                self._db.execute(
                    "INSERT OR IGNORE INTO twins VALUES (?, ?, ?)",
                    (run.twin_id, run.seed, json.dumps(twin)),
                )
            self._db.execute(
                "INSERT OR IGNORE INTO scenarios VALUES (?, ?)", (run.scenario_id, run.toml)
            )
            self._db.execute(
                "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?)",
                (run.scenario_id, run.seed, outcome.status, json.dumps(stored)),
            )

    def statuses(self, scenario_id: str) -> dict[int, str]:
        """The status of each finished run of a scenario, by seed."""
        query = "SELECT seed, status FROM runs WHERE scenario = ?"
        return dict(self._db.execute(query, (scenario_id,)))

    def twin(self, twin_id: str, seed: int) -> dict[str, Any] | None:
        query = "SELECT summary FROM twins WHERE scenario = ? AND seed = ?"
        found = self._db.execute(query, (twin_id, seed)).fetchone()
        return found and json.loads(found[0])

    def outcomes(self, scenario_id: str) -> Iterator[tuple[int, Outcome]]:
        query = "SELECT seed, outcome FROM runs WHERE scenario = ? ORDER BY seed"
        for seed, text in self._db.execute(query, (scenario_id,)):
            yield seed, Outcome(**json.loads(text))

    def scenarios(self, most: int) -> list[str]:
        rows = self._db.execute("SELECT toml FROM scenarios ORDER BY id LIMIT ?", (most,))
        return [toml for (toml,) in rows]

    def find(self, run_id: str) -> tuple[str, int] | None:
        """The scenario, as TOML, and the seed of a finished run."""
        scenario_id, _, seed = run_id.partition("-")
        query = (
            "SELECT toml, seed FROM runs JOIN scenarios ON scenario = id WHERE id = ? AND seed = ?"
        )
        return self._db.execute(query, (scenario_id, seed)).fetchone()


def sample_scenarios(folder: Path) -> list[dict[str, Any]]:
    """The tables of some of a folder's scenarios. Their ids are digests, so the sample is fair."""
    if not (folder / JOURNAL).is_file():
        return []
    with open_journal(folder, write=False) as journal:
        return [tomllib.loads(toml) for toml in journal.scenarios(_SAMPLE_SIZE)]


@contextmanager
def open_journal(folder: Path, *, write: bool) -> Iterator[Journal]:
    path = folder / JOURNAL
    if not write and not path.is_file():
        raise ResultsError.at("is missing, and with it the scenarios of the runs", path)
    try:
        with closing(sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S)) as connection:
            if write:
                connection.executescript(_SCHEMA)
            yield Journal(connection)
    except sqlite3.DatabaseError as error:
        if write and isinstance(error, sqlite3.OperationalError):
            raise RunError.at(f"cannot be written: {error}", path) from error
        raise ResultsError.at(f"is damaged: {error}", path) from None
