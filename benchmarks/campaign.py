"""Campaigns: what the machinery adds to its runs, what shared twins save, and the client's memory.

Each campaign runs in a new process with one worker. Times are the CPU time of client and worker
together, from the first result to the last, over that of the same runs made by a plain loop.
"""

from __future__ import annotations

import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import tomli_w
from common import command_line, markdown, publish, results

import feederguard
from feederguard.study.campaign.execution import store_campaign
from feederguard.study.campaign.plan.runs import Plan
from feederguard.study.run import score_run

BASE = {
    "grid": {"source": "pandapower:create_cigre_network_lv"},
    "time": {"step_s": 900, "duration_s": 86_400},
    "attacks": [{"kind": "bias", "place": "cluster", "count": 2, "value": 0.05}],
}
CASES = {
    "scores only": ({}, {}),
    "with `keep_signals`": ({}, {"keep_signals": True}),
    "with an operator, so with twins": ({"operator": {"trusts": "subset-search"}}, {}),
}
SIZES = [0.02 * n for n in range(1, 11)]


class _Enough(Exception):
    pass


def _write(folder: Path, tables: dict[str, Any], **campaign: Any) -> Path:
    folder.mkdir()
    (folder / "base.toml").write_text(tomli_w.dumps(BASE | tables))
    campaign |= {"scenario": "base.toml", "sweep": {"attacks.0.value": SIZES}}
    (folder / "campaign.toml").write_text(tomli_w.dumps(campaign))
    return folder / "campaign.toml"


def _sample_campaign(path: Path, stop_after: int | None) -> list[tuple[float, float]]:
    """After each run: the CPU seconds of client and worker, and the client's megabytes."""
    client, samples = psutil.Process(), []

    def sample(done: int, _total: int) -> None:
        if done:
            cpu_s = sum(sum(p.cpu_times()[:2]) for p in (client, *client.children()))
            samples.append((cpu_s, client.memory_info().rss / 1e6))
        if done == stop_after:
            raise _Enough

    warnings.simplefilter("ignore")
    with suppress(_Enough):
        store_campaign(Plan(path), path.parent / "out", workers=1, progress=sample)
    return samples


def _measure(path: Path, stop_after: int | None = None) -> list[tuple[float, float]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_sample_campaign, path, stop_after).result()


def _loop_s(folder: Path) -> float:
    """The CPU time of one run, as the mean over some of the campaign's, each made by itself."""
    stored = feederguard.load_campaign_results(folder / "out")
    if not stored.passed:
        raise RuntimeError(f"runs failed: {set(stored.runs['error'].dropna())}")
    scenarios = [stored.scenario(run_id) for run_id in stored.runs["run_id"].unique()[::2]]
    score_run(scenarios[0])
    started_s = time.process_time()
    for scenario in scenarios:
        score_run(scenario)
    return (time.process_time() - started_s) / len(scenarios)


def main(quick: bool = False) -> None:
    rows, seeds = [], 1 if quick else 3
    with tempfile.TemporaryDirectory() as scratch:
        for index, (name, (tables, keys)) in enumerate(CASES.items()):
            folder = Path(scratch, str(index))
            samples = _measure(_write(folder, tables, seeds=seeds, **keys))
            each_s = (samples[-1][0] - samples[0][0]) / (len(samples) - 1)
            rows.append(
                {
                    "campaign": name,
                    "runs": len(samples),
                    "time_over_loop": each_s / _loop_s(folder),
                    "client_first_mb": samples[0][1],
                    "client_last_mb": samples[-1][1],
                }
            )
        ((_, first_mb),) = _measure(_write(Path(scratch, "large"), {}, seeds=10_000), stop_after=1)
        rows.append({"campaign": "only started", "runs": 100_000, "client_first_mb": first_mb})
    publish("campaign", rows)


def section() -> str:
    table = results("campaign")
    header = ["Campaign", "Runs", "CPU time over a plain loop"]
    header += ["Client at the first run (MB)", "Client at the last (MB)"]
    rows = [
        [row.campaign, f"{row.runs:,}"]
        + [
            format(value, spec).replace("nan", "–")
            for value, spec in zip(row[2:], (".2f", ".0f", ".0f"), strict=True)
        ]
        for row in table.itertuples(index=False)
    ]
    return f"""## What does a campaign add to its runs?

{markdown(header, rows)}

A day in quarter hours on CIGRE LV, with two neighbours lying by {len(SIZES)} sizes of `bias`,
on one worker. The time is that of client and worker together, from the first result to the last.
The loop makes the same runs in one process and stores nothing; with an operator, it makes a twin
for each run, and the campaign one for each seed. The two are timed one after the other, and without
twins a campaign saves nothing, so a ratio below 1 there is noise.

**Where we lose.** Each worker first imports the libraries and loads the grid, which the table
leaves out. For a handful of short runs, a plain loop is done sooner.
"""


if __name__ == "__main__":
    command_line(main)
