"""Loads from mosaik-csv and generation from mosaik-pv drive our feeder; estimates go to a CSV."""

from pathlib import Path

import mosaik

from feederguard.simulators import children_by_bus, connect_buses, run_world, sim_config

START, STEP_S, DURATION_S = "2016-06-21 11:00:00", 900, 7200
DATA = Path(__file__).with_name("street.csv")  # made-up loads and sunshine
SOURCE = "line:5"
THEIRS = {
    "CSV": {"python": "mosaik_csv:CSV"},
    "CSVWriter": {"python": "mosaik_csv_writer:CSVWriter"},
    "PV": {"python": "mosaik_components.pv.pvsimulator:PVSimulator", "api_version": "3.0"},
}


def main(out="estimates.csv"):
    ours = {"source": SOURCE, "start": START, "channels": ["vm_pu", "p_mw", "q_mvar"], "at": "none"}
    with mosaik.World(sim_config() | THEIRS, skip_greetings=True) as world:
        street = world.start("CSV", sim_start=START, datafile=DATA).Street()
        pv_sim = world.start("PV", start_date=START, step_size=STEP_S)
        writer = world.start("CSVWriter", start_date=START, output_file=out).CSVWriter()
        grid = world.start("FeederSim", step_size=STEP_S).Grid(source=SOURCE, own_elements=False)
        meters = world.start("MeterSim", step_size=STEP_S).Meters(**ours)
        attacker = world.start("AttackerSim", step_size=STEP_S).Attacker(
            attacks=[{"kind": "bias", "meters": [5], "value": 0.12, "start_s": 3600}], **ours
        )
        estimator = world.start("EstimatorSim", step_size=STEP_S).Estimator(max_attacked=1, **ours)

        customers = grid.extra_info["buses"]
        roofs = {bus: pv_sim.PV(latitude=52, area=25, el_tilt=30) for bus in customers}
        for bus in customers:
            world.connect(street, children_by_bus(grid)[bus], (f"load_{bus}_mw", "P_load[MW]"))
            world.connect(street, roofs[bus], ("dni_w_per_m2", "DNI[W/m2]"))
        connect_buses(world, roofs, grid, ("P[MW]", "P_gen[MW]"))
        world.connect(grid, meters, "Vm[pu]", "P[MW]", "Q[MVar]")
        world.connect(meters, attacker, "Vm_meas[pu]", "P_meas[MW]", "Q_meas[MVar]")
        world.connect(attacker, estimator, "Vm_rep[pu]", "P_rep[MW]", "Q_rep[MVar]")

        to_file = dict.fromkeys(customers, writer)
        connect_buses(world, roofs, to_file, "P[MW]")
        connect_buses(world, grid, to_file, "Vm[pu]")
        connect_buses(world, estimator, to_file, "Vm_est[pu]", "suspect")
        run_world(world, until=DURATION_S, print_progress=False)
    return out


if __name__ == "__main__":
    print("Wrote", main())
