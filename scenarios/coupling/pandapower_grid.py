"""mosaik-pandapower-2 as the grid, in a closed loop with our simulators, wired bus by bus."""

import copy

import mosaik
import pandapower.networks
import pandas as pd

from feederguard.simulators import connect_buses, run_world, sim_config

STEPS = 10
FEEDER = {
    "loads": {"profiles": "constant"},
    "inverters": {"at": "customers"},
    "meters": {"channels": ["vm_pu", "p_mw", "q_mvar"]},
}
ATTACK = {"kind": "bias", "meters": [18, 19], "value": 0.17, "start_s": 5}


def main():
    net = pandapower.networks.create_cigre_network_lv()
    ours = {"net": net, **FEEDER}
    config = sim_config() | {"Pandapower": {"python": "mosaik_components.pandapower:Simulator"}}
    with mosaik.World(config, skip_greetings=True) as world:
        # That simulator adds elements to the net that it is given, so it gets a copy.
        grid = world.start("Pandapower", step_size=1).Grid(net=copy.deepcopy(net))
        inverters = world.start("InverterSim", step_size=1).Inverters(**ours)
        meters = world.start("MeterSim", step_size=1).Meters(**ours)
        attacker = world.start("AttackerSim", step_size=1).Attacker(attacks=[ATTACK], **ours)
        estimator = world.start("EstimatorSim", step_size=1).Estimator(**ours)
        recorder_sim = world.start("RecorderSim", step_size=1)
        recorder = recorder_sim.Recorder()

        # The grid keeps its own loads and generators, so only reactive power is added to it.
        connect_buses(world, inverters, grid, "Q_gen[MVar]")
        before = {"time_shifted": True, "initial_data": {"Vm[pu]": 1.0}}
        connect_buses(world, grid, inverters, "Vm[pu]", **before)
        connect_buses(world, grid, meters, "Vm[pu]", "P[MW]", "Q[MVar]")
        world.connect(meters, attacker, "Vm_meas[pu]", "P_meas[MW]", "Q_meas[MVar]")
        world.connect(attacker, estimator, "Vm_rep[pu]", "P_rep[MW]", "Q_rep[MVar]")

        at_customers = dict.fromkeys(estimator.extra_info["buses"], recorder)
        connect_buses(world, grid, at_customers, "Vm[pu]")
        connect_buses(world, attacker, at_customers, "Vm_rep[pu]")
        connect_buses(world, estimator, at_customers, "Vm_est[pu]")
        run_world(world, until=STEPS, print_progress=False)
        return pd.DataFrame(recorder_sim.records())


if __name__ == "__main__":
    at_liar = main().query("source.str.endswith('-19')")
    print(at_liar.pivot(index="time_s", columns="attribute", values="value").round(4))
