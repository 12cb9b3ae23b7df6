"""Time and peak memory of whole commands, at the usual size and at ten times that."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandapower as pp
import pandas as pd
import psutil
from common import command_line, print_table, simbench

from feederguard.grid.sources import load_net


def command(*arguments: object) -> tuple[float, float]:
    """Seconds and peak MiB of ``feederguard`` in a process of its own."""
    started = time.perf_counter()
    line = [sys.executable, "-m", "feederguard", *map(str, arguments)]
    process, peak = psutil.Popen(line, stdout=subprocess.DEVNULL), 0
    # Sampled, because the system's own record of a child's peak starts at that of its parent.
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.01)
    assert process.returncode == 0
    return time.perf_counter() - started, peak / 2**20


def rows(folder: Path, sizes: list[int]):
    # From a file, because the memory that SimBench takes to load would hide the run's own.
    pp.to_json(load_net(simbench("rural3")), folder / "rural3.json")
    for steps in sizes:
        scenario, out = folder / f"{steps}.toml", folder / f"run-{steps}"
        scenario.write_text(
            f'[grid]\nsource = "rural3.json"\n[time]\nduration_s = {60 * steps}\n'
            '[[attacks]]\nkind = "bias"\nplace = "cluster"\ncount = 2\nvalue = 0.05\n'
        )
        run_s, run_mib = command("run", scenario, "--out", out)
        table = pd.read_parquet(
            out / "signals.parquet", columns=["time_s", "bus", "reported_vm_pu"]
        )
        table.rename(columns={"reported_vm_pu": "vm_pu"}).to_csv(folder / "m.csv", index=False)
        estimate_s, estimate_mib = command(
            "estimate", scenario, folder / "m.csv", "--out", out / "e"
        )
        report_mb = (out / "report.html").stat().st_size / 1e6
        figures = (run_s, run_mib, report_mb, estimate_s, estimate_mib)
        yield [f"{steps:,}", f"{len(table):,}", *(f"{figure:.1f}" for figure in figures)]


def main(quick: bool = False) -> None:
    help_s = min(command("--help")[0] for _ in range(5))
    print_table("The command line", ["Command", "s"], [["feederguard --help", f"{help_s:.2f}"]])
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "rural3 at 60 s with raw and subset-search; the first row is the cost of starting",
            ["Steps", "Rows", "run, s", "run, MiB", "Report, MB", "estimate, s", "estimate, MiB"],
            rows(Path(folder), [1, 30] if quick else [1, 1440, 14_400]),
        )


if __name__ == "__main__":
    command_line(main)
