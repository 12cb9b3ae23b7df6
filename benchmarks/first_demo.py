"""The first demo after installing, which compiles the kernels, against a later one."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time

import common


def main(quick: bool) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        command = [sys.executable, "-m", "feederguard", "demo"]
        for run in ("first", "later"):
            started, used = time.perf_counter(), sum(os.times()[2:4])
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            wall_s, cpu_s = time.perf_counter() - started, sum(os.times()[2:4]) - used
            rows.append({"run": run, "wall_s": wall_s, "cpu_s": cpu_s})
    common.publish("first_demo", rows)


def section() -> str:
    first, later = common.results("first_demo")["cpu_s"]
    return (
        "## How long does the first run take?\n\n"
        f"With an empty cache for numba, `feederguard demo` takes {first:.0f} s of CPU time: "
        f"{first / later:.1f} times a later one.\nThe difference is compilation, which we have not "
        "brought down to the aim of 1.7 times."
    )


if __name__ == "__main__":
    common.command_line(main)
