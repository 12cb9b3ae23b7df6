"""One power flow, beside OpenDSS, pandapower and power-grid-model."""

from __future__ import annotations

import contextlib
import copy
import itertools
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np
import opendssdirect
import pandapower as pp
import pandapower.networks
from common import circuit, command_line, cpu_ms, markdown, publish, results, simbench
from power_grid_model import PowerGridModel, initialize_array

from feederguard.grid import Feeder, load_feeder, power_flow
from feederguard.grid.loads.profiles import ConstantProfiles
from feederguard.grid.loads.shapes import ShapeProfiles
from feederguard.grid.settings import LoadSettings

STREET = Path(__file__).parents[1] / "scenarios/street/street.dss"
CIRCUITS = {
    "European LV": "LVTestCase/Master.dss",
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 34": "34Bus/ieee34Mod1.dss",
    "IEEE 37": "37Bus/ieee37.dss",
    "IEEE 123": "123Bus/IEEE123Master.dss",
    "NEV": "NEVTestCase/NEVMASTER.DSS",
    "North American LV": "LVTestCaseNorthAmerican/Master.dss",
    "IEEE 8500": "8500-Node/Master-unbal.dss",
}
SHOWN = ("European LV", "IEEE 123", "North American LV", "IEEE 8500", "rural3", "Oberrhein, meshed")
LOAD_MULTIPLIERS = np.random.default_rng(0).uniform(0.8, 1.0, 50)
_VOLTS, _WATTS = 1000.0, 1e6  # on these bases, one per unit of impedance is one ohm


def held_opendss(path: Path):
    """OpenDSS on the file itself, with its controls settled and nothing that records."""
    with contextlib.chdir(Path.cwd()):
        dss = opendssdirect.NewContext()
        dss.Text.Command(f'redirect "{path}"')
    dss.Text.Commands(
        "set maxiterations=200 maxcontroliter=200\nsolve\nset controlmode=off\n"
        "batchedit monitor..* enabled=no\nbatchedit energymeter..* enabled=no"
    )
    return dss


def largest_difference(dss, feeder: Feeder, vm_pu: np.ndarray) -> float:
    dss.Text.Commands("set tolerance=1e-10\nsolve\nset tolerance=1e-4")
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    at = dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True))
    number = feeder.network.node_phase
    plus, minus = (
        np.array(
            [
                at[f"{b}.{number[n]}"] if n >= 0 else 0
                for b, n in zip(feeder.buses, nodes, strict=True)
            ]
        )
        for nodes in (feeder.ports.plus, feeder.ports.minus)
    )
    return abs(abs(plus - minus) / feeder.base_v - vm_pu).max()


def against_opendss(name: str, path: Path, repeats: int) -> dict:
    """Both follow the circuit's shapes minute by minute, or else the same load multipliers."""
    feeder, dss = load_feeder(str(path)), held_opendss(path)
    flow, nominal = power_flow(feeder), np.array(ConstantProfiles(feeder).at(0))

    def solve(powers: np.ndarray) -> np.ndarray:
        return flow.solve(powers[0] - powers[2], powers[1], None, powers[2] + 0j).vm_pu

    difference = largest_difference(dss, feeder, solve(nominal))
    if feeder.shapes:
        profiles = ShapeProfiles(feeder, LoadSettings(), datetime(2016, 1, 1))
        steps = itertools.cycle(profiles.sample(8 * 3600 + 60.0 * np.arange(1, 900)))
        dss.Text.Command("set mode=daily" if path == STREET else "set mode=yearly")
        dss.Text.Command("set number=1 stepsize=1m hour=8 controlmode=off")
    else:
        steps = itertools.cycle(LOAD_MULTIPLIERS[:, None, None] * nominal)
    # This interface hands over arrays, which is quicker than lists.
    theirs, multipliers = dss.to_dss_python().ActiveCircuit, itertools.cycle(LOAD_MULTIPLIERS)

    def their_step() -> np.ndarray:
        if not feeder.shapes:
            theirs.Solution.LoadMult = next(multipliers)
        theirs.Solution.Solve()
        return theirs.YNodeVarray

    times = cpu_ms(lambda: solve(next(steps)), their_step, repeats=repeats)
    dss.Text.Command("set tolerance=1e-10")
    again_ms, close_ms = cpu_ms(lambda: solve(next(steps)), their_step, repeats=repeats)
    return row(name, feeder, "OpenDSS", *times, difference) | {
        "times_faster_at_1e-10": close_ms / again_ms
    }


def grid_model(feeder: Feeder, power: np.ndarray) -> PowerGridModel:
    """A balanced feeder in power-grid-model, in per unit."""
    network, ids = feeder.network, itertools.count()
    branches = network.branches

    def table(component: str, count: int, **columns: object) -> np.ndarray:
        rows = initialize_array("input", component, count)
        rows["id"] = list(itertools.islice(ids, count))
        for column, values in columns.items():
            rows[column] = values
        return rows

    shunted = np.flatnonzero(branches.shunt)
    return PowerGridModel(
        {
            "node": table("node", network.size, u_rated=_VOLTS),
            "generic_branch": table(
                "generic_branch",
                len(branches.start),
                **{"from_node": branches.start, "to_node": branches.end},
                **{"from_status": 1, "to_status": 1, "g1": 0, "b1": 0, "sn": _WATTS},
                **{"r1": branches.impedance.real, "x1": branches.impedance.imag},
                **{"k": abs(branches.ratio), "theta": np.angle(branches.ratio)},
            ),
            "shunt": table(
                "shunt",
                len(shunted),
                **{"node": shunted, "status": 1},
                **{"g1": branches.shunt[shunted].real, "b1": branches.shunt[shunted].imag},
            ),
            "source": table(
                "source",
                len(network.slack_nodes),
                **{"node": network.slack_nodes, "status": 1, "sk": 1e20},
                **{"u_ref": network.slack_vm_pu, "u_ref_angle": np.angle(network.slack_phasor)},
            ),
            "sym_load": table(
                "sym_load",
                feeder.size,
                **{"node": feeder.nodes, "status": 1, "type": 0},
                **{"p_specified": _WATTS * power.real, "q_specified": _WATTS * power.imag},
            ),
        }
    )


def against_balanced(name: str, feeder: Feeder, repeats: int) -> Iterator[dict]:
    p_load, q_mvar, p_gen = ConstantProfiles(feeder).at(0)
    p_mw, flow, net = p_load - p_gen, power_flow(feeder), copy.deepcopy(feeder.net)
    model = grid_model(feeder, p_mw + 1j * q_mvar)

    def ours() -> np.ndarray:
        return flow.solve(p_mw, q_mvar).vm_pu

    def by_grid_model(method: str) -> np.ndarray:
        solved = model.calculate_power_flow(
            calculation_method=method, output_component_types={"node": ["u_pu"]}
        )
        return solved["node"]["u_pu"][feeder.nodes]

    pp.runpp(net)
    truth = net.res_bus.vm_pu[feeder.buses].to_numpy()
    reuse = {"bus_pq": True, "trafo": False, "gen": False}  # as its own time series do
    our_ms, *their_ms = cpu_ms(
        ours,
        lambda: by_grid_model("newton_raphson"),
        lambda: by_grid_model("iterative_current"),
        repeats=10 * repeats,
    )
    (pandapower_ms,) = cpu_ms(lambda: pp.runpp(net, recycle=reuse), repeats=max(repeats // 4, 1))
    yield row(name, feeder, "pandapower", our_ms, pandapower_ms, abs(ours() - truth).max())
    difference = abs(ours() - by_grid_model("newton_raphson")).max()
    yield row(name, feeder, "power-grid-model", our_ms, min(their_ms), difference)


def row(name: str, feeder: Feeder, other: str, ms: float, other_ms: float, pu: float) -> dict:
    return {
        "grid": name,
        "ports": feeder.size,
        "solver": power_flow(feeder).name,
        "against": other,
        "ms": ms,
        "their_ms": other_ms,
        "times_faster": other_ms / ms,
        "difference_pu": pu,
    }


def main(quick: bool = False) -> None:
    repeats = 2 if quick else 40
    paths = {"street": STREET} | {name: circuit(master) for name, master in CIRCUITS.items()}
    rows = [against_opendss(name, path, repeats) for name, path in paths.items() if path]
    meshed = pandapower.networks.mv_oberrhein()
    meshed.switch["closed"] = True
    rows += against_balanced("Oberrhein, meshed", Feeder.from_net(meshed), repeats)
    if not quick:
        rows += against_balanced("rural3", load_feeder(simbench("rural3")), repeats)
    publish("power_flow", rows)


def section() -> str:
    rows = results("power_flow")
    table = markdown(
        ["Grid", "Ports", "Against", "Our ms", "Their ms", "Times faster"],
        [
            [
                r.grid,
                r.ports,
                r.against,
                f"{r.ms:.3f}",
                f"{r.their_ms:.3f}",
                f"{r.times_faster:.1f}",
            ]
            for r in rows[rows["grid"].isin(SHOWN)].itertuples()
        ],
    )
    circuits = rows[rows["against"] == "OpenDSS"]
    close = circuits["times_faster_at_1e-10"]
    slower = [
        f"{r.against} on {r.grid} ({1 / r.times_faster:.1f} times)"
        for r in rows.itertuples()
        if r.times_faster < 1
    ]
    return (
        f"## How fast and how exact is a power flow?\n\n{table}\n\n"
        "Each time is the CPU time of one step with its voltages. OpenDSS steps through its own "
        "shapes or load multiplier at its default tolerance of 1e-4 pu, from its last solution, "
        "with controls and monitors off; pandapower reuses its matrices, and power-grid-model gets "
        "the quicker of its two exact methods. On all "
        f"{len(circuits)} circuits, every port is within {circuits['difference_pu'].max():.1e} pu "
        "of OpenDSS's close solution of the unchanged file, and the balanced grids are within "
        f"{rows.drop(circuits.index)['difference_pu'].max():.1e} pu of both references.\n\n"
        + (f"Faster than ours: {', '.join(slower)}. " if slower else "")
        + "Ours starts afresh in every step and iterates to 1e-11 pu. With OpenDSS at 1e-10 pu, "
        f"the last column would be {close.min():.1f} to {close.max():.0f} on the circuits.\n"
    )


if __name__ == "__main__":
    command_line(main)
