"""Small random OpenDSS circuits for tests, and OpenDSS's own answer on a file."""

import contextlib
import functools
from pathlib import Path

import numpy as np

CONSTANT_POWER = "vminpu=0.5 vmaxpu=1.5"
HEAD = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.street basekv=20 pu=1.02 bus1=grid MVAsc3=150 MVAsc1=120
New Transformer.station buses=[grid busbar.1.2.3.4] conns=[delta wye] kvs=[20 0.4]
~ kvas=[250 250] xhl=4 %loadloss=1.2
New Reactor.earth phases=1 bus1=busbar.4 bus2=busbar.0 r=0.5 x=0
New Linecode.main nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.37|0.05 0.37|0.05 0.05 0.37|0.05 0.05 0.05 0.37]
~ xmatrix=[0.78|0.70 0.78|0.68 0.70 0.78|0.70 0.68 0.70 0.78]
New Linecode.service nphases=2 units=km cmatrix=[0|0 0]
~ rmatrix=[1.2|0.05 1.2] xmatrix=[0.82|0.73 0.82]
"""
TAIL = "Set VoltageBases=[20 0.4]\nCalcVoltageBases\n"


def four_wire(path, seed, houses, meshed=False, *, pv=0.3, three_phase=0.2, laws=False):
    """Write a four-wire street with a customer at ``house1`` ... and return its path.

    A transformer feeds ``busbar``. Main cables ``line.main1`` ... join the poles ``pole1`` ...
    in a random tree, and each pole has a service line to its house. A share ``three_phase`` of
    the houses has three ports, and ``house2`` always has. A share ``pv`` has a PV system, and
    ``house1`` always has, unless the share is 0. ``meshed`` adds ``line.tie``, which closes a
    loop. Loads draw constant power, or with ``laws`` follow random load models.
    """
    rng, lines = np.random.default_rng(seed), [HEAD]
    for i in range(1, houses + 1):
        parent = i - 1 if rng.random() < 0.7 else int(rng.integers(i))
        start = f"pole{parent}" if parent else "busbar"
        lines.append(_cable(f"main{i}", start, f"pole{i}", "1.2.3.4", rng.uniform(15, 50)))
        if i == 2 or (i > 2 and rng.random() < three_phase):
            nodes, rating = "1.2.3.4", "phases=3 kv=0.4"
        else:
            nodes, rating = f"{rng.integers(1, 4)}.4", "phases=1 kv=0.23"
        lines.append(_cable(f"service{i}", f"pole{i}", f"house{i}", nodes, rng.uniform(8, 25)))
        if rng.random() < 0.3:
            lines.append(f"New Reactor.rod{i} phases=1 bus1=pole{i}.4 bus2=pole{i}.0 r=20 x=0")
        at = f"bus1=house{i}.{nodes} {rating}"
        model = f"model={rng.integers(1, 8)}" if laws else CONSTANT_POWER
        lines.append(f"New Load.load{i} {at} kw={rng.uniform(1, 4):.3f} pf=0.96 {model}")
        if pv and (rng.random() < pv or i == 1):
            lines.append(f"New PVSystem.pv{i} {at} kva=5 pmpp={rng.uniform(2, 4):.2f} vmaxpu=1.5")
    if meshed:
        lines.append(_cable("tie", "busbar", f"pole{houses}", "1.2.3.4", 120))
    path = Path(path)
    path.write_text("\n".join([*lines, TAIL]))
    return path


def _cable(name, start, end, nodes, metres):
    code = "main" if nodes == "1.2.3.4" else "service"
    return (
        f"New Line.{name} bus1={start}.{nodes} bus2={end}.{nodes} linecode={code} "
        f"length={metres:.1f} units=m"
    )


@functools.cache
def _engine():
    import opendssdirect

    return opendssdirect.NewContext()


def run_opendss(path, *commands):
    """OpenDSS itself on a file that a test wrote, solved closely with its controls settled.

    All calls share one engine, so take what is needed from it before the next.
    """
    with contextlib.chdir(Path.cwd()):
        dss = _engine()
        for command in (
            "clear",
            "set defaultbasefrequency=60",
            f'redirect "{path}"',
            "set maxiterations=300 maxcontroliter=300",
            "solve",
            "set controlmode=off tolerance=1e-10",
            *commands,
            "solve",
        ):
            dss.Text.Command(command)
    return dss


def port_voltages(dss, feeder):
    """The voltage of each of the feeder's ports in OpenDSS's solution, in per unit."""
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    volts = dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True))
    network, ports = feeder.network, feeder.ports

    def potentials(nodes):
        names = zip(feeder.buses, network.node_phase[nodes], nodes, strict=True)
        return np.array([volts[f"{bus}.{k}"] if node >= 0 else 0 for bus, k, node in names])

    return abs(potentials(ports.plus) - potentials(ports.minus)) / feeder.base_v


def site(path, taps, homes=1, plant_kw=0):
    """Write a medium-voltage line with a transformer ``t1`` ... at each of these taps.

    Behind transformer k are the three-phase customers ``b{k}_0`` ..., as many as ``homes``. A
    ``plant`` may hang on the line's start.
    """
    cable = "r1=0.2 x1=0.1 r0=0.6 x0=0.3 c1=0 c0=0 units=km"
    lines = ["New Circuit.site bus1=m0 basekv=11 MVAsc3=2000 MVAsc1=2000"]
    for k, tap in enumerate(taps, 1):
        lines += [
            f"New Line.m{k} bus1=m{k - 1} bus2=m{k} {cable} length=0.8",
            f"New Transformer.t{k} buses=[m{k} low{k}] conns=[delta wye] kvs=[11 0.4]",
            f"~ kvas=[160 160] xhl=4 %loadloss=1.4 taps=[{tap} 1]",
        ]
        for home in range(homes):
            lines += [
                f"New Line.s{k}_{home} bus1=low{k} bus2=b{k}_{home} {cable} length=0.1",
                f"New Load.b{k}_{home} bus1=b{k}_{home} kv=0.4 kw={8 + k} pf=0.95 {CONSTANT_POWER}",
            ]
    if plant_kw:
        lines.append(f"New Load.plant bus1=m0 kv=11 kw={plant_kw} pf=0.95 {CONSTANT_POWER}")
    path = Path(path)
    path.write_text("\n".join([*lines, "Set VoltageBases=[11 0.4]", "CalcVoltageBases"]))
    return path
