"""Seeded random networks of each kind that the guarantee covers."""

import numpy as np
import pandapower as pp
from circuits import CONSTANT_POWER, four_wire
from helpers import random_tree

from feederguard.grid import Feeder, load_feeder

KINDS = ("tree", "long tree", "mesh", "two sources", "four-wire", "four-wire mesh")
TRANSFORMERS = ("substations", "parallel substations", "services")


def network(kind, seed, folder, size=12):
    """A feeder, and the independent solver for it."""
    rng = np.random.default_rng(seed)
    if kind == "services":
        return load_feeder(str(services(folder / f"{kind}-{seed}.dss", rng))), "opendss"
    if kind in TRANSFORMERS:
        return Feeder.from_net(substations(rng, kind != "substations"), kind), "pandapower"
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


def substations(rng, parallel=False, houses=4):
    """A step-up transformer, and a line with a customer and two substations that are tapped on
    different sides. The transformers' magnetising currents are large enough to matter."""
    net = pp.create_empty_network()
    head, line = pp.create_bus(net, 10), pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, head)

    def transformer(high, low, mva, side):
        kv, tap = net.bus.vn_kv[[high, low]], {"tap_min": -2, "tap_max": 2, "tap_neutral": 0}
        tap |= {"tap_side": side, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
        return lambda position: pp.create_transformer_from_parameters(
            net, high, low, mva, *kv, 1.5, 6, 20 * mva, 5, 150, tap_pos=position, **tap
        )

    transformer(line[0], head, 2, "hv")(0)
    pp.create_lines(net, line[:-1], line[1:], rng.uniform(10, 20, 2), "48-AL1/8-ST1A 20.0")
    pp.create_load(net, line[2], 0.1, 0.03)
    for high, side in zip(line[1:], ("hv", "lv"), strict=True):
        low, position = pp.create_buses(net, houses, 0.4), rng.integers(-1, 2)
        for _ in range(1 + (parallel and side == "hv")):
            transformer(high, low[0], 0.25, side)(position)
        pp.create_lines(net, low[:-1], low[1:], rng.uniform(0.01, 0.05), "NAYY 4x150 SE")
        pp.create_loads(net, low, rng.uniform(0.08, 0.16, houses) / houses, 0.03 / houses)
    return net


def services(path, rng):
    """A regulator on one phase, and service transformers: delta-wye, delta-delta, wye-wye with a
    floating star point and a tapped secondary, and split-phase."""
    unit = "xhl=4 %loadloss=1.5 %imag=2 %noloadloss=0.5"
    kinds = (
        f"buses=[m2 s0] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] {unit}",
        f"buses=[m3 s1] conns=[delta delta] kvs=[11 0.4] kvas=[100 100] {unit}",
        f"buses=[m3.1.2.3.4 s2] conns=[wye delta] kvs=[11 0.4] kvas=[99 99] {unit} taps=[1 1.025]",
        "phases=1 windings=3 buses=[m2.1.0 s3.1.0 s3.0.2] kvs=[6.35 0.12 0.12] kvas=[50 50 50] "
        "xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2] %imag=0.5",
    )
    lines = [
        "New Circuit.services basekv=11 bus1=m0 MVAsc3=100 MVAsc1=80",
        "New Transformer.regulator phases=1 buses=[m0.1 m1.1] kvs=[6.35 6.35] kvas=[900 900] "
        "xhl=1 wdg=2 mintap=0.95 maxtap=1.05",
        "New Line.bypass phases=2 bus1=m0.2.3 bus2=m1.2.3 r1=0.1 x1=0.1 r0=0.1 x0=0.1",
        *(f"New Line.l{k} bus1=m{k} bus2=m{k + 1} r1=3 x1=3 r0=6 x0=9" for k in (1, 2)),
        *(f"New Transformer.t{k} {kind}" for k, kind in enumerate(kinds)),
    ]
    ends = "phases=3 kv=0.4", *["phases=3 kv=0.4 conn=delta"] * 2, "phases=2 kv=0.208"
    for k, end in enumerate(ends):
        nodes, phases = (".1.2", "phases=2") if k == 3 else ("", "phases=3")
        for house in (f"h{k}{j}{nodes}" for j in range(3)):
            cable = f"{phases} bus1=s{k}{nodes} bus2={house} r1=0.01 x1=0.004 r0=0.02 x0=0.01"
            load = f"bus1={house} {end} kw={rng.uniform(5, 15):.2f} pf=0.95 {CONSTANT_POWER}"
            lines += [f"New Line.{house[:3]} {cable} c1=0 c0=0", f"New Load.{house[:3]} {load}"]
    path.write_text("\n".join([*lines, "Set VoltageBases=[11 0.4 0.208]", "CalcVoltageBases"]))
    return path
