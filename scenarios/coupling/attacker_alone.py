"""The attacker between two simulators that know nothing of feederguard, with no grid.

mosaik-csv sends sunshine to two panels of mosaik-pv. One panel's signal is frozen for an hour.
"""

from pathlib import Path

import mosaik
import pandas as pd

from feederguard.simulators import run_world, sim_config

START, STEP_S, DURATION_S = "2016-06-21 11:00:00", 900, 7200
DATA = Path(__file__).with_name("street.csv")
THEIRS = {
    "CSV": {"python": "mosaik_csv:CSV"},
    "PV": {"python": "mosaik_components.pv.pvsimulator:PVSimulator", "api_version": "3.0"},
}


def main():
    with mosaik.World(sim_config() | THEIRS, skip_greetings=True) as world:
        street = world.start("CSV", sim_start=START, datafile=DATA).Street()
        pv_sim = world.start("PV", start_date=START, step_size=STEP_S)
        honest, fooled = pv_sim.PV.create(2, latitude=52, area=25, el_tilt=30)
        attacker_sim = world.start("AttackerSim", step_size=STEP_S, attributes=["dni_w_per_m2"])
        (link,) = attacker_sim.Attacker(kind="freeze", start_s=1800, stop_s=5400).children
        recorder_sim = world.start("RecorderSim", step_size=STEP_S)
        recorder = recorder_sim.Recorder()

        world.connect(street, honest, ("dni_w_per_m2", "DNI[W/m2]"))
        world.connect(street, link, "dni_w_per_m2")
        world.connect(link, fooled, ("dni_w_per_m2_rep", "DNI[W/m2]"))

        world.connect(honest, recorder, ("P[MW]", "honest_mw"))
        world.connect(fooled, recorder, ("P[MW]", "fooled_mw"))
        world.connect(link, recorder, "attacked")
        run_world(world, until=DURATION_S, print_progress=False)
        records = pd.DataFrame(recorder_sim.records())
    return records.pivot(index="time_s", columns="attribute", values="value")


if __name__ == "__main__":
    print(main())
