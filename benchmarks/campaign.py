"""Campaigns: the gain of a second worker, the client's memory, and the start of 100,000 runs.

Each campaign runs in a new process, so its time includes the imports, the check, starting the
workers, loading the grid and writing the table. It leaves out the report.
"""

from __future__ import annotations

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import psutil
import tomli_w
from common import command_line, day, days_of_year, print_table, simbench

from feederguard.study.campaign.plan import Plan
from feederguard.study.campaign.running import store_campaign


@dataclass(frozen=True)
class Sample:
    """The client when a run has been stored. It holds the scheduler too."""

    time_s: float
    cpu_s: float
    memory_mb: float


class _Enough(Exception):
    pass


def _sample_campaign(path: Path, workers: int, stop_after: int | None) -> list[Sample]:
    """A sample before the first run, one after each run, and one at the end."""
    client, samples = psutil.Process(), []

    def sample(done: int = 0, _total: int = 0) -> None:
        samples.append(Sample(time.time(), time.process_time(), client.memory_info().rss / 1e6))
        if done == stop_after:
            raise _Enough

    with suppress(_Enough):
        store_campaign(Plan(path), path.parent / f"out-{workers}", workers=workers, progress=sample)
    sample()
    return samples


def _measure(path: Path, workers: int, stop_after: int | None = None) -> tuple[float, list[Sample]]:
    started_s = time.time()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return started_s, pool.submit(_sample_campaign, path, workers, stop_after).result()


def _write(folder: Path, seeds: int, sweep: dict[str, list[Any]]) -> Path:
    attack = {"kind": "bias", "place": "cluster", "count": 2, "value": 0.05}
    base = day(simbench("rural3"), days_of_year(3)[1], 0, attacks=[attack])
    folder.mkdir()
    (folder / "base.toml").write_text(base.to_toml())
    campaign = {"scenario": "base.toml", "seeds": seeds, "sweep": sweep}
    (folder / "campaign.toml").write_text(tomli_w.dumps(campaign))
    return folder / "campaign.toml"


def _scaling(folder: Path, seeds: int) -> None:
    path = _write(folder, seeds, {"attacks.0.value": [0.01, 0.02, 0.05, 0.1]})
    rows, times_s, tables = [], [], []
    for workers in (1, 2):
        started_s, samples = _measure(path, workers)
        early, last = samples[len(samples) // 4], samples[-2]
        times_s.append(samples[-1].time_s - started_s)
        tables.append(pd.read_parquet(folder / f"out-{workers}/runs.parquet"))
        rows.append(
            [
                workers,
                f"{times_s[-1]:.1f}",
                f"{times_s[0] / times_s[-1]:.2f}",
                f"{samples[1].time_s - started_s:.1f}",
                f"{(last.cpu_s - early.cpu_s) / (last.time_s - early.time_s):.1%}",
                f"{early.memory_mb:.0f}",
                f"{last.memory_mb:.0f}",
            ]
        )
    one, two = (table.drop(columns="ms_per_step") for table in tables)
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    if failures := set(one["error"].dropna()):
        raise RuntimeError(f"runs failed: {failures}")
    header = ["workers", "time (s)", "speed-up", "first result (s)", "client's share of a core"]
    header += ["client after a quarter (MB)", "client at the end (MB)"]
    print_table(f"{4 * seeds} runs of 96 steps on rural3; the tables are equal", header, rows)


def _start(folder: Path, seeds: int, values: int) -> list[object]:
    sweep = {
        "attacks.0.value": [0.2 * (n + 1) / values for n in range(values)],
        "attacks.0.count": [1, 2],
        "time.start": days_of_year(5),
    }
    started_s, (checked, first, *_) = _measure(_write(folder, seeds, sweep), 1, stop_after=1)
    times = (f"{sample.time_s - started_s:.1f}" for sample in (checked, first))
    return [f"{10 * values * seeds:,}", f"{10 * values:,}", *times, f"{first.memory_mb:.0f}"]


def main(quick: bool = False) -> None:
    sizes = [(100, 100)] if quick else [(10, 1), (100, 100), (1, 10_000)]
    with tempfile.TemporaryDirectory() as scratch:
        _scaling(Path(scratch, "scaling"), seeds=3 if quick else 100)
        print_table(
            "Starting a campaign on rural3",
            ["runs", "combinations", "checked (s)", "first result (s)", "client (MB)"],
            (_start(Path(scratch, f"start-{seeds}"), seeds, values) for seeds, values in sizes),
        )


if __name__ == "__main__":
    command_line(main)
