"""Run each benchmark in a process of its own, and write docs/benchmarks.md from the results."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from page import NAMES, PAGE, text

parser = argparse.ArgumentParser(prog="python benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
parser.add_argument("--circuits", metavar="DIR", help="the folder of the IEEE test circuits")
parser.add_argument("--quick", action="store_true", help="a small sample, which is not kept")
parser.add_argument("--page", action="store_true", help="only write the page")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no benchmark named {', '.join(sorted(unknown))}")

environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
flags = ["--quick"] * arguments.quick + ["--circuits", arguments.circuits] * bool(
    arguments.circuits
)
for name in [] if arguments.page else arguments.names or NAMES:
    print(f"\n## {name}", flush=True)
    script = Path(__file__).with_name(f"{name}.py")
    subprocess.run([sys.executable, script, *flags], env=environment, check=True)
PAGE.write_text(text(), encoding="utf-8")
