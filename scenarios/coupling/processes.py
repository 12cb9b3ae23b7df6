"""The scenario of by_hand.py, with every simulator in a process of its own.

mosaik starts all of them (`cmd`) but the estimator, which is started first and waits (`connect`).
"""

import runpy
import subprocess
import sys
from pathlib import Path

from feederguard.simulators import sim_config

by_hand = runpy.run_path(str(Path(__file__).parents[1] / "by_hand.py"))["main"]


def main():
    command = ["-m", "feederguard.simulators", "EstimatorSim", "--remote", "127.0.0.1:0"]
    command += ["--timeout", "600"]  # the others start first, which is slow on a busy machine
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().split()[-1]  # "listening on 127.0.0.1:PORT"
            return by_hand(sim_config(processes=True) | {"EstimatorSim": {"connect": address}})
        finally:
            server.terminate()


if __name__ == "__main__":
    print(main().tail(3))
