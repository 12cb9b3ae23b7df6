"""Small builders that tests of several packages share."""

import copy

import numpy as np
import pandapower as pp

from feederguard.estimators import Readings
from feederguard.scenario.models import Models, Setup

ALL_CHANNELS = ["vm_pu", "p_mw", "q_mvar"]
CIGRE = "pandapower:create_cigre_network_lv"


def models(grid="line:8", **tables):
    """The models of a set-up, on a named source or on a pandapower net."""
    if isinstance(grid, str):
        tables["grid"] = {"source": grid, **tables.pop("grid_keys", {})}
        return Models(Setup.parse(tables, origin="test"))
    tables["grid"] = tables.pop("grid_keys", {})
    return Models(Setup.parse(tables, origin="test"), grid)


def readings(knowledge, values, time_s=0.0, commands=None):
    return Readings(time_s, *np.array(values), commands or knowledge.inverters.default_commands())


def runpp(net, **options):
    """pandapower's solution, on a copy."""
    net = copy.deepcopy(net)
    pp.runpp(net, tolerance_mva=1e-11, max_iteration=50, numba=False, **options)
    return net


def random_tree(rng, buses=12):
    """A radial net with a tapped transformer, cables, parallel lines, a shunt and generators."""
    net = pp.create_empty_network(sn_mva=rng.choice([1.0, 10.0]))
    pp.create_ext_grid(net, pp.create_bus(net, 20), vm_pu=rng.uniform(0.99, 1.04))
    low = pp.create_buses(net, buses, 0.4)
    pp.create_transformer(net, 0, low[0], "0.4 MVA 20/0.4 kV", tap_pos=rng.integers(-2, 3))
    parents = [low[rng.integers(max(i - 3, 0), i)] for i in range(1, buses)]
    twin = rng.integers(buses - 1)
    pp.create_lines_from_parameters(
        net,
        [*parents, low[1 + twin]],
        [*low[1:], parents[twin]],
        length_km=rng.uniform(0.01, 0.15, buses),
        r_ohm_per_km=rng.uniform(0.1, 0.6, buses),
        x_ohm_per_km=rng.uniform(0.05, 0.3, buses),
        c_nf_per_km=rng.uniform(0, 50_000, buses),
        max_i_ka=1,
    )
    pp.create_shunt(net, rng.choice(low), q_mvar=rng.uniform(-0.01, 0.01), p_mw=0.001)
    homes = np.sort(rng.choice(low, buses - 2, replace=False))
    p_mw = rng.uniform(0.001, 0.008, len(homes))
    pp.create_loads(net, homes, p_mw=p_mw, q_mvar=p_mw * rng.uniform(-0.2, 0.5, len(homes)))
    pp.create_sgens(net, homes[::3], p_mw=0.01, sn_mva=0.012)
    return net
