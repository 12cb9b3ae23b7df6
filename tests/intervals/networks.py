"""Seeded random networks of each kind that the guarantee covers."""

import numpy as np
import pandapower as pp
from circuits import four_wire
from helpers import random_tree

from feederguard.grid import Feeder, load_feeder

KINDS = ("tree", "long tree", "mesh", "two sources", "four-wire", "four-wire mesh")


def network(kind, seed, folder, size=12):
    """A feeder, and the independent solver for it."""
    rng = np.random.default_rng(seed)
    if kind.startswith("four-wire"):
        path = four_wire(folder / f"{kind}-{seed}.dss", seed, size, meshed=kind.endswith("mesh"))
        return load_feeder(str(path)), "opendss"
    buses = size + 14 * (kind == "long tree")  # too long for the search through sets of liars
    net = random_tree(rng, buses)
    light = min(1, 20 / buses) ** 2  # the fall in voltage grows with the square of the length
    net.load[["p_mw", "q_mvar"]] *= light
    net.sgen["p_mw"] *= light
    pp.create_ward(net, buses // 2, 0.002, 0.001, 0.001, 0)
    if kind == "mesh":
        for start, end in ((1, buses), (3, buses - 3)):
            pp.create_line(net, start, end, rng.uniform(0.1, 0.3), "NAYY 4x50 SE")
    if kind == "two sources":
        other = pp.create_bus(net, 20)
        pp.create_ext_grid(net, other, vm_pu=net.ext_grid["vm_pu"].iloc[0], va_degree=0.5)
        pp.create_transformer(net, other, buses, "0.4 MVA 20/0.4 kV")
    return Feeder.from_net(net, kind), "pandapower"
