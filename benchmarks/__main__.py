"""Run the benchmarks, each in a process of its own: python benchmarks [--quick] [NAME ...]"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

NAMES = [
    "speed",
    "closed_loop",
    "observer_bank",
    "accuracy",
    "robustness",
    "intervals",
    "attacks",
    "harm",
    "long_runs",
    "campaign",
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
parser.add_argument("--quick", action="store_true", help="a small sample, to see that they run")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no benchmark named {', '.join(sorted(unknown))}")

environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
for name in arguments.names or NAMES:
    print(f"\n## {name}", flush=True)
    script = Path(__file__).with_name(f"{name}.py")
    flags = ["--quick"] if arguments.quick else []
    subprocess.run([sys.executable, script, *flags], env=environment, check=True)
