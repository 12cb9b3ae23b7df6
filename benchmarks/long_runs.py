"""CPU time and peak memory of whole commands, at one size and at ten times that."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pandapower as pp
import pandas as pd
import psutil
from common import command_line, markdown, publish, results, simbench

from feederguard.grid.readers.pandapower.sources import load_net


def command(*arguments: object) -> dict[str, float]:
    """CPU seconds and peak MiB of ``feederguard`` in a process of its own."""
    line = [sys.executable, "-m", "feederguard", *map(str, arguments)]
    process, peak, cpu_s = psutil.Popen(line, stdout=subprocess.DEVNULL), 0, 0.0
    # Sampled, because the system's own record of a child's peak starts at that of its parent.
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak, cpu_s = max(peak, process.memory_info().rss), sum(process.cpu_times()[:2])
        time.sleep(0.02)
    assert process.returncode == 0
    return {"cpu_s": cpu_s, "peak_mib": peak / 2**20}


def rows(folder: Path, sizes: list[int]) -> Iterator[dict[str, object]]:
    # From a file, because the memory that SimBench takes to load would hide the run's own.
    pp.to_json(load_net(simbench("rural3")), folder / "rural3.json")
    for steps in [2, *sizes]:  # the first run only compiles
        scenario, out = folder / f"{steps}.toml", folder / f"run-{steps}"
        scenario.write_text(
            f'[grid]\nsource = "rural3.json"\n[time]\nduration_s = {60 * steps}\n'
            '[[attacks]]\nkind = "bias"\nplace = "cluster"\ncount = 2\nvalue = 0.05\n'
        )
        measured = command("run", scenario, "--out", out)
        if steps not in sizes:
            continue
        signals = pd.read_parquet(out / "signals.parquet")
        table = pd.DataFrame(
            {
                "time": pd.Timestamp("2016-06-21") + pd.to_timedelta(signals["time_s"], unit="s"),
                "bus": signals["bus"],
                "vm_pu": signals["reported_vm_pu"].round(6),
            }
        )
        size = {"steps": steps, "rows": len(table)}
        yield {"command": "run", **size, **measured}
        table.to_csv(folder / "CSV", index=False)
        table.to_parquet(folder / "Parquet", index=False)
        for form in ("CSV", "Parquet"):
            measured = command("estimate", scenario, folder / form, "--out", out / form)
            yield {"command": f"estimate, {form}", **size, **measured}


def main(quick: bool = False) -> None:
    with tempfile.TemporaryDirectory() as folder:
        publish("long_runs", rows(Path(folder), [3, 30] if quick else [720, 7200]))


def section() -> str:
    table = results("long_runs").sort_values("rows", kind="stable")
    short, long = (
        table[table["rows"] == count].set_index("command") for count in table["rows"].unique()
    )
    cells = [
        [
            name,
            *(f"{size['peak_mib'][name]:.0f}" for size in (short, long)),
            *(f"{size['cpu_s'][name]:.0f}" for size in (short, long)),
        ]
        for name in short.index
    ]
    header = ["Command", "Peak MiB", "Ten times the rows", "CPU s", "Ten times the rows"]
    return (
        "## Does memory grow with the length of a run?\n\n"
        f"{markdown(header, cells)}\n\n"
        f"Whole commands on rural3 with two liars, `raw` and `subset-search`, report included, at "
        f"{short['rows'].iloc[0]:,} and {long['rows'].iloc[0]:,} rows of readings. Most of the "
        "memory is that of the imported libraries. `estimate` pays with temporary files, and with "
        "reading a table more than once; an Excel workbook is held in memory whole."
    )


if __name__ == "__main__":
    command_line(main)
