"""A feeder and its inverters at 0.1 s, read by meters once a second and once a minute."""

import mosaik
import pandas as pd

from feederguard.simulators import run_world, sim_config

TICK_S = 0.1
FEEDER = {"source": "line:8", "start": "2016-06-21T12:00:00", "generation_scale": 3.0}
ATTACK = {"kind": "bias", "meters": [8], "value": 0.1, "start_s": 30}  # seconds, not ticks


def main(duration_s=121):
    with mosaik.World(sim_config(), time_resolution=TICK_S, skip_greetings=True) as world:

        def start(name, step_s):
            return world.start(name, step_size=round(step_s / TICK_S))

        profiles = start("ProfileSim", 1).Profiles(**FEEDER)
        inverters = start("InverterSim", 0.1).Inverters(**FEEDER)
        grid = start("FeederSim", 0.1).Grid(own_elements=False, **FEEDER)
        world.connect(profiles, inverters, "P_available[MW]")
        world.connect(profiles, grid, "P_load[MW]", "Q_load[MVar]")
        world.connect(inverters, grid, "P_gen[MW]", "Q_gen[MVar]")
        world.connect(grid, inverters, "Vm[pu]", time_shifted=True, initial_data={"Vm[pu]": 1.0})

        recorder_sims = {}
        for step_s in (1, 60):
            meters = start("MeterSim", step_s).Meters(**FEEDER)
            attacker = start("AttackerSim", step_s).Attacker(attacks=[ATTACK], **FEEDER)
            estimator = start("EstimatorSim", step_s).Estimator(**FEEDER)
            recorder_sims[step_s] = start("RecorderSim", step_s)
            recorder = recorder_sims[step_s].Recorder()
            world.connect(grid, meters, "Vm[pu]")
            world.connect(meters, attacker, "Vm_meas[pu]")
            world.connect(attacker, estimator, "Vm_rep[pu]")
            world.connect(grid, recorder, "Vm[pu]")
            world.connect(attacker, recorder, "Vm_rep[pu]")
            world.connect(estimator, recorder, "Vm_est[pu]")

        run_world(world, until=round(duration_s / TICK_S), print_progress=False)
        return {step_s: pd.DataFrame(sim.records()) for step_s, sim in recorder_sims.items()}


if __name__ == "__main__":
    for step_s, records in main().items():
        table = records.pivot(index="time_s", columns="attribute", values="value")
        print(f"Highest voltage in pu, read every {step_s} s", table.map(max).round(4), sep="\n")
