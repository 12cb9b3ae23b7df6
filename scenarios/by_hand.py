"""Every simulator wired by hand, as a plain mosaik scenario.

It gives the same numbers as ``feederguard.run`` does for the same tables. With a folder as its
argument, it stores the same results and report there.
"""

import contextlib
import sys

import mosaik
import pandas as pd

import feederguard
from feederguard.simulators import run_world, sim_config

STEP_S, DURATION_S = 60, 1800
# What describes the feeder goes to every simulator, so that they all agree.
FEEDER = {
    "seed": 1,
    "grid": {"source": "line:8"},
    "time": {"start": "2016-06-21T12:00:00"},
    "loads": {"generation_scale": 3.0},
    "meters": {"channels": ["vm_pu", "p_mw", "q_mvar"]},
}
ATTACKS = [{"kind": "bias", "meters": [7, 8], "value": 0.1, "start_s": 600}]
METHODS = ["raw", "subset-search"]
TRUSTED = "raw"  # this operator believes the meters, and curtails for nothing

TRUE = ["Vm[pu]", "P[MW]", "Q[MVar]"]
MEASURED = ["Vm_meas[pu]", "P_meas[MW]", "Q_meas[MVar]"]
REPORTED = ["Vm_rep[pu]", "P_rep[MW]", "Q_rep[MVar]"]
NO_ORDERS = {"Vm_tap[pu]": 0.0, "Vm_ref[pu]": 1.0, "P_limit[MW]": float("inf")}


def main(config=None, out=None, attacks=ATTACKS, twin=None):
    with mosaik.World(config or sim_config(), skip_greetings=True, cache=False) as world:

        def start(name, **params):
            return world.start(name, sim_id=name, step_size=STEP_S, **params)

        profiles = start("ProfileSim").Profiles(**FEEDER)
        # Inverters settle within seconds, so in a step of a minute they and the grid take turns
        # until they agree. mosaik calls that a same-time loop, and it needs a group.
        with world.group():
            inverters = start("InverterSim", same_time_loop=True).Inverters(**FEEDER)
            grid = start("FeederSim", same_time_loop=True).Grid(own_elements=False, **FEEDER)
        meters = start("MeterSim").Meters(**FEEDER)
        attacker = start("AttackerSim").Attacker(attacks=attacks, **FEEDER)
        estimator_sim = start("EstimatorSim")
        estimators = {name: estimator_sim.Estimator(method=name, **FEEDER) for name in METHODS}
        operator = start("OperatorSim").Operator(**FEEDER)
        recorder_sim = start("RecorderSim")
        recorder = recorder_sim.Recorder()

        world.connect(profiles, inverters, "P_available[MW]")
        world.connect(profiles, grid, "P_load[MW]", "Q_load[MVar]", "Vm_source[pu]")
        world.connect(inverters, grid, "P_gen[MW]", "Q_gen[MVar]")
        world.connect(grid, inverters, "Vm[pu]", weak=True)
        world.connect(grid, meters, *TRUE)
        world.connect(meters, attacker, *MEASURED)
        world.connect(grid, recorder, "Vm[pu]")
        for estimator in estimators.values():
            world.connect(attacker, estimator, *REPORTED)
            world.connect(estimator, recorder, "Vm_est[pu]")

        # Orders take effect in the next step. The estimators know them, as a control room would.
        later = {"time_shifted": True, "initial_data": NO_ORDERS}
        world.connect(estimators[TRUSTED], operator, "Vm_est[pu]")
        world.connect(operator, grid, "Vm_tap[pu]", **later)
        world.connect(operator, inverters, "Vm_ref[pu]", "P_limit[MW]", **later)
        for estimator in estimators.values():
            world.connect(operator, estimator, *NO_ORDERS, **later)

        recording = contextlib.nullcontext()
        if out:
            tables = FEEDER | {"attacks": attacks, "operator": {"trusts": TRUSTED}}
            roles = {"attacker": attacker, "inverters": inverters, "operator": operator}
            recording = feederguard.record(
                world, tables, out, grid=grid, estimators=estimators, twin=twin, **roles
            )
        with recording:
            run_world(world, until=DURATION_S, print_progress=False)
        return pd.DataFrame(recorder_sim.records())


if __name__ == "__main__":
    records = main(out=sys.argv[1] if len(sys.argv) > 1 else None)
    highest = records.assign(value=records["value"].map(max))
    table = highest.pivot(index="time_s", columns="source", values="value")
    print("Highest voltage, pu", table.set_axis([*METHODS, "true"], axis=1).round(3), sep="\n")
