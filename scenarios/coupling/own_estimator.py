"""A mosaik simulator of your own, scored beside subset-search on a mosaik-pandapower-2 grid."""

import copy
import sys

import mosaik
import mosaik_api_v3
import numpy as np
import pandapower.networks

import feederguard
from feederguard.simulators import connect_buses, run_world, sim_config

ATTACK = {"kind": "bias", "meters": [18], "value": 0.17, "start_s": 120}


class Median(mosaik_api_v3.Simulator):
    """Takes the median for every voltage, and doubts a reading by how far it is above that."""

    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["Vm_rep[pu]", "Vm_est[pu]", "suspicion"]}
        super().__init__({"type": "time-based", "models": {"Median": model}})

    def create(self, num, model):
        return [{"eid": "Median", "type": model}]

    def step(self, time, inputs, max_advance):
        (self.vm_pu,) = map(np.array, inputs["Median"]["Vm_rep[pu]"].values())
        return time + 60

    def get_data(self, outputs):
        median = np.full_like(self.vm_pu, np.median(self.vm_pu))
        above = self.vm_pu - median
        return {"Median": {"Vm_est[pu]": median.tolist(), "suspicion": above.tolist()}}


def main(out):
    net = pandapower.networks.create_cigre_network_lv()
    config = sim_config() | {
        "Pandapower": {"python": "mosaik_components.pandapower:Simulator"},
        "Median": {"python": f"{__name__}:Median"},
    }
    with mosaik.World(config, skip_greetings=True) as world:
        grid = world.start("Pandapower", step_size=60).Grid(net=copy.deepcopy(net))
        meters = world.start("MeterSim").Meters(net=net)
        attacker = world.start("AttackerSim").Attacker(net=net, attacks=[ATTACK])
        estimators = {
            "median": world.start("Median").Median(),
            "subset-search": world.start("EstimatorSim").Estimator(net=net),
        }
        connect_buses(world, grid, meters, "Vm[pu]")
        world.connect(meters, attacker, "Vm_meas[pu]")
        for estimator in estimators.values():
            world.connect(attacker, estimator, "Vm_rep[pu]")

        roles = {"grid": grid, "attacker": attacker, "estimators": estimators}
        with feederguard.record(world, {"attacks": [ATTACK]}, out, net=net, **roles):
            run_world(world, until=240, print_progress=False)
    return feederguard.load_results(out)


if __name__ == "__main__":
    results = main(sys.argv[1] if len(sys.argv) > 1 else "results/own_estimator")
    print(results.scores[["rmse_pu", "auc"]])
