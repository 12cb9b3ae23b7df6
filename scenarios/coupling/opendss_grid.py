"""OpenDSS as the grid, on a .dss file written from the net that the estimator has as its model."""

import tempfile
from pathlib import Path

import mosaik
import pandas as pd

from feederguard.simulators import run_world, sim_config, write_dss

STEPS = 10
SOURCE = "pandapower:create_cigre_network_lv"
FEEDER = {
    "time": {"start": "2016-06-21T18:00:00"},
    "inverters": {"at": "customers"},
    "meters": {"channels": ["vm_pu", "p_mw", "q_mvar"]},
}
ATTACK = {"kind": "bias", "meters": [18, 19], "value": 0.17, "start_s": 5}


def main(folder):
    circuit = write_dss(SOURCE, Path(folder) / "cigre_lv.dss")
    ours = {"source": SOURCE, **FEEDER}
    with mosaik.World(sim_config(), skip_greetings=True) as world:
        profiles = world.start("ProfileSim", step_size=1).Profiles(**ours)
        inverters = world.start("InverterSim", step_size=1).Inverters(**ours)
        grid = world.start("OpenDSSSim", step_size=1).Grid(source=circuit, own_elements=False)
        meters = world.start("MeterSim", step_size=1).Meters(**ours)
        attacker = world.start("AttackerSim", step_size=1).Attacker(attacks=[ATTACK], **ours)
        estimator = world.start("EstimatorSim", step_size=1).Estimator(**ours)
        recorder_sim = world.start("RecorderSim", step_size=1)
        recorder = recorder_sim.Recorder()

        world.connect(profiles, inverters, "P_available[MW]")
        world.connect(profiles, grid, "P_load[MW]", "Q_load[MVar]", "Vm_source[pu]")
        world.connect(inverters, grid, "P_gen[MW]", "Q_gen[MVar]")
        world.connect(grid, inverters, "Vm[pu]", time_shifted=True, initial_data={"Vm[pu]": 1.0})
        world.connect(grid, meters, "Vm[pu]", "P[MW]", "Q[MVar]")
        world.connect(meters, attacker, "Vm_meas[pu]", "P_meas[MW]", "Q_meas[MVar]")
        world.connect(attacker, estimator, "Vm_rep[pu]", "P_rep[MW]", "Q_rep[MVar]")

        world.connect(grid, recorder, "Vm[pu]")
        world.connect(attacker, recorder, "Vm_rep[pu]")
        world.connect(estimator, recorder, "Vm_est[pu]")
        run_world(world, until=STEPS, print_progress=False)
        return pd.DataFrame(recorder_sim.records())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table = main(folder).pivot(index="time_s", columns="attribute", values="value")
    print("Highest voltage, pu", table.map(max).round(4), sep="\n")
