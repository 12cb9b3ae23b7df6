"""A small world with a scripted source, for the tests of the simulators."""

import re

import mosaik
import mosaik_api_v3
import numpy as np
import pandas as pd

from feederguard.simulators import run_world, sim_config

LINE = {"source": "line:5"}
TRUE = ["Vm[pu]", "P[MW]", "Q[MVar]"]
MEASURED = ["Vm_meas[pu]", "P_meas[MW]", "Q_meas[MVar]"]
REPORTED = ["Vm_rep[pu]", "P_rep[MW]", "Q_rep[MVar]"]
SHIFTED = {"time_shifted": True, "initial_data": {"Vm[pu]": 1.0}}


class Source(mosaik_api_v3.Simulator):
    """Gives `value`, or `value(time)`, on the attribute `out`."""

    def __init__(self):
        model = {"public": True, "params": ["value"], "attrs": ["out"]}
        super().__init__({"type": "time-based", "models": {"Source": model}})

    def init(self, sid, time_resolution=1.0, step_size=1):
        self.step_size = step_size
        return self.meta

    def create(self, num, model, value):
        self.value = value
        return [{"eid": "Source", "type": model}]

    def step(self, time, inputs, max_advance):
        self.now = self.value(time) if callable(self.value) else self.value
        return time + self.step_size

    def get_data(self, outputs):
        return {"Source": {"out": self.now}}


class Rig:
    def __init__(self, step_size=1, config=None, **options):
        config = sim_config() | {"Source": {"python": f"{__name__}:Source"}} | (config or {})
        self.world = mosaik.World(config, skip_greetings=True, configure_logging=False, **options)
        self.step_size, self.connect = step_size, self.world.connect
        self._recorder_sim = self.start("RecorderSim")
        self._recorder = self._recorder_sim.Recorder()

    def start(self, name, **params):
        return self.world.start(name, **{"step_size": self.step_size, **params})

    def feed(self, value, target, attribute, step_size=1, **options):
        source = self.world.start("Source", step_size=step_size).Source(value=value)
        self.connect(source, target, ("out", attribute), **options)

    def record(self, entity, *attributes):
        self.connect(entity, self._recorder, *attributes)

    def run(self, until):
        run_world(self.world, until, print_progress=False, shutdown=False)
        self.records = pd.DataFrame(self._recorder_sim.records())
        self.world.shutdown()
        return self

    def __getitem__(self, attribute):
        return series(self.records, attribute)


def series(records, attribute):
    """An array over time, and over buses where a parent or several children were recorded."""
    rows = records[records["attribute"] == attribute]
    table = rows.pivot(index="time_s", columns="source", values="value")
    if table.shape[1] == 1:
        return np.array(table.iloc[:, 0].tolist())
    by_bus = sorted(table, key=lambda source: int(re.search(r"\d+$", source)[0]))
    return np.array(table[by_bus].to_numpy().tolist())
