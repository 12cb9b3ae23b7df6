"""States that put the guarantee to the test: everything at a corner of its bounds, and liars who
push the intervals away from the truth."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np

from feederguard.errors import PowerFlowError
from feederguard.grid import Feeder
from feederguard.grid.readers.description import Description
from feederguard.grid.solvers.choice import model_flow
from feederguard.intervals.assumptions import TAP_SWING_PU, VM_POSSIBLE_PU, Assumptions, Claims
from feederguard.intervals.general.phasors import Phasors
from feederguard.intervals.prover import Intervals, Prover

CONDITIONS = ("plain", "lines", "unmetered", "substation", "averaged", "taps", "all")
_UNREPORTED_TAP_PU = 0.025
_BOTH = ("tree", "certificates")
TERMS = {
    "the last of the M liars": ("plain", _BOTH),
    "false power readings": ("plain", _BOTH),
    "losses": ("plain", ("tree",)),
    "imaginary parts": ("plain", ("certificates",)),
    "the source's band": ("plain", _BOTH),
    "the lines' tolerance": ("lines", _BOTH),
    "unmetered power": ("unmetered", _BOTH),
    "averaging": ("averaged", _BOTH),
}
"""The terms of the proof: the condition in which each counts, and the proofs that have it."""


@dataclass(frozen=True)
class Step:
    true_pu: np.ndarray
    readings: np.ndarray
    tap_pu: float
    substation: np.ndarray | None


def assume(feeder: Feeder, rng: np.random.Generator, condition: str) -> Assumptions:
    """Random assumptions. Precise meters and narrow bounds leave the proof no slack to hide in."""
    size, meter = feeder.size, feeder.meter_of
    load = feeder.total("p_mw", "load") + 1j * feeder.total("q_mvar", "load")
    scale = abs(load) * rng.uniform(0.8, 1.5)
    power = np.zeros((size, 2, 2))
    power[:, 0, 0] = scale * rng.choice([0, 0.9]) + feeder.total("p_mw", "generator")
    power[:, 0, 1] = scale
    power[:, 1] = scale[:, None] * rng.choice([[-0.3, 0.4], [0.25, 0.3]])
    metered = (rng.random(feeder.meter_count) > 0.15)[meter]
    trusted = (rng.random(feeder.meter_count) < rng.choice([0, 0.15]))[meter] & metered
    has = {name: condition in (name, "all") for name in CONDITIONS}
    unmetered_mva = 0.0
    if has["unmetered"]:  # customers whose ports stay, with no power in the model
        unknown = (rng.random(feeder.meter_count) < 0.2)[meter]
        power[unknown], metered[unknown], trusted[unknown] = 0, False, False
        unmetered_mva = 0.1 * scale.sum()
    reads_power = bool(rng.integers(2))
    return Assumptions(
        liars=int(rng.choice([0, 1, 2, 3, 5])),
        vm_error_pu=rng.choice([0.003, 1e-4]),
        power_error_mw=rng.choice([1.5e-4, 1e-6]),
        metered=metered,
        trusted=trusted,
        reads=(True, reads_power, reads_power),
        power=power,
        source_band_pu=rng.choice([0.01, 0.001]),
        impedance_tolerance=0.15 * has["lines"],
        unmetered_mva=unmetered_mva,
        substation_error=0.005 if has["substation"] else None,
        averaged=has["averaged"],
        doubtful_taps=tuple(feeder.taps.values()) * has["taps"],
    )


def true_feeder(feeder: Feeder, told: Assumptions, rng: np.random.Generator) -> Feeder:
    """The feeder with every line at an end of its tolerance, and every tap at one of its range."""
    if taps := told.doubtful_taps:
        raised = zip(taps, _signs(rng, len(taps)) > 0, strict=True)
        feeder = feeder.with_taps({tap.name: tap.high if up else tap.low for tap, up in raised})
    if not told.impedance_tolerance:
        return feeder
    signs = _signs(rng, len(feeder.network.lines.names))
    return feeder.with_line_factors(1 + told.impedance_tolerance * signs)


def with_unbalanced_source(feeder: Feeder, band_pu: float, rng: np.random.Generator) -> Feeder:
    """The feeder with each phase of its source at an end of the band. The source's level must then
    stay at its set-point."""
    network = feeder.network
    departure = band_pu * rng.choice([-1, 1], len(network.slack_nodes))
    # A tap scales the departure too, which must stay inside the band at the highest one.
    highest = network.slack_vm_pu[network.slack_source] + _UNREPORTED_TAP_PU
    phasor = network.slack_phasor * (1 + departure / highest)
    network = replace(network, slack_phasor=phasor)
    return Feeder.of(Description(feeder.name, network, feeder.ports, feeder.elements))


def steps(
    feeder: Feeder,
    told: Assumptions,
    rng: np.random.Generator,
    states: int,
    *,
    solver: str = "nodal",
    attacks: int = 1,
    source_moves: bool = True,
) -> Iterator[Step]:
    """Distinct states of the true ``feeder``, each read ``attacks`` times by other liars.

    Those that have no solution, or none that keeps the assumptions, are left out.
    """
    flow, set_point = model_flow(feeder, solver, constant_power=True), feeder.network.slack_vm_pu
    for _ in range(states):
        ordered = rng.choice([0, -0.02])
        source = (
            set_point + ordered + source_moves * told.source_band_pu * _signs(rng, len(set_point))
        )
        swings = np.array([0.0])
        if told.averaged:
            swings = rng.choice([0, TAP_SWING_PU / 2]) * np.array([-1, 1])
        if told.substation_error is not None:
            source = source + _UNREPORTED_TAP_PU * rng.choice([1, -1])
        try:
            flows = [flow.solve(*_corner(feeder, told, rng), source + swing) for swing in swings]
        except PowerFlowError:
            continue
        if min(f.vm_pu.min() for f in flows) < VM_POSSIBLE_PU[0]:
            continue
        true = np.mean([[f.vm_pu, f.power.real, f.power.imag] for f in flows], axis=0)
        sent = None
        if told.substation_error is not None:
            sent = np.mean([feeder.substations.measure(f.potentials) for f in flows], axis=0)
        for _ in range(attacks):
            substation = None if sent is None else _read_substation(sent, told, rng)
            yield Step(true[0], _read(feeder, true, told, rng), ordered, substation)


def prove(prover: Prover, told: Assumptions, step: Step) -> Intervals:
    return prover.prove(told.claims(step.readings, told.power, step.tap_pu, step.substation))


def count(prover: Prover, told: Assumptions, steps: Iterable[Step]) -> np.ndarray:
    """The port-steps; the misses among them; and those that were called inconsistent."""
    totals = np.zeros(3, int)
    for step in steps:
        ends, inconsistent, _ = prove(prover, told, step)
        missed = (step.true_pu < ends[:, 0]) | (step.true_pu > ends[:, 1])
        totals += len(missed), missed.sum(), inconsistent.sum()
    return totals


@contextmanager
def without(term: str, told: Assumptions) -> Iterator[Assumptions]:
    """Take one of the ``TERMS`` out of the proof."""
    read_power = Claims.read_power

    def believe_powers(claims: Claims) -> tuple[np.ndarray, np.ndarray]:
        read, outside = read_power(claims)
        claims.bounds[~outside] = read[~outside]
        return read, outside

    patched = {
        "false power readings": [(Claims, "read_power", believe_powers)],
        "imaginary parts": [
            (Phasors, "real_part", lambda _, vm, *__: vm),
            (Phasors, "magnitude", lambda _, voltage, __: voltage[:, 0]),
        ],
    }
    changes = {
        "the last of the M liars": {"liars": max(told.liars - 1, 0)},
        "losses": {"lossless": True},
        "the source's band": {"source_band_pu": 0.0},
        "the lines' tolerance": {"impedance_tolerance": 0.0},
        "unmetered power": {"unmetered_mva": 0.0},
        "averaging": {"averaged": False},
    }
    with ExitStack() as stack:
        for patch in patched.get(term, ()):
            stack.enter_context(mock.patch.object(*patch))
        # A bound that differs in its last digits keeps a flawed design from being reused.
        yield replace(told, vm_error_pu=told.vm_error_pu * (1 + 1e-12), **changes.get(term, {}))


def _signs(rng: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
    """All alike, nearly so, or mixed."""
    return np.where(rng.random(shape) < rng.choice([0, 0.1, 0.5, 0.9, 1]), 1.0, -1.0)


def _corner(feeder: Feeder, told: Assumptions, rng: np.random.Generator) -> np.ndarray:
    high = np.array([_signs(rng, feeder.size), _signs(rng, feeder.size)]).T > 0
    if feeder.phases is not None and rng.random() < 0.3:
        high ^= (feeder.phases == rng.choice(feeder.phases))[:, None]
    power = np.where(high, told.power[..., 1], told.power[..., 0])
    power += (told.power.mean(axis=2) - power) * rng.uniform(0, 1e-3, power.shape)
    unknown = np.flatnonzero(~told.power.any(axis=(1, 2)))
    if told.unmetered_mva and len(unknown):
        shares = rng.dirichlet(np.full(len(unknown), 0.3))[:, None]
        angle = rng.choice([0.3, np.pi + 0.3, rng.uniform(0, 2 * np.pi)])
        power[unknown] = told.unmetered_mva * shares * [np.cos(angle), np.sin(angle)]
    return power.T


def _read(
    feeder: Feeder, true: np.ndarray, told: Assumptions, rng: np.random.Generator
) -> np.ndarray:
    limits = told.vm_error_pu, told.power_error_mw, told.power_error_mw
    values = true + np.array([limit * _signs(rng, feeder.size) for limit in limits])
    order = feeder.sensitivities.by_distance(int(rng.integers(feeder.meter_count)))
    order = rng.permutation(order) if rng.random() < 0.2 else order
    capturable = feeder.any_by_meter(told.metered & ~told.trusted)
    lying = np.isin(feeder.meter_of, order[capturable[order]][: told.liars])
    absurd = rng.choice([np.nan, np.inf, -1.0, 1e300, 0.3])
    sly = rng.choice([-1, 1]) * 10 ** rng.uniform(-3.7, -1.7)
    values[0, lying] += absurd if rng.random() < 0.1 else sly
    if rng.random() < 0.7:  # powers at the opposite bounds
        values[1:, lying] = (told.power.sum(axis=2).T - true[1:])[:, lying]
    elif rng.random() < 0.2:
        values[1:, lying] += absurd
    values[rng.random(values.shape) < rng.choice([0, 0, 0.1])] = np.nan
    return values


def _read_substation(true: np.ndarray, told: Assumptions, rng: np.random.Generator) -> np.ndarray:
    power = told.power_error_mw + told.substation_error * np.hypot(true[1], true[2])
    limits = np.array([np.full_like(power, told.vm_error_pu), power, power])
    values = true + limits * _signs(rng, true.shape)
    values[rng.random(values.shape) < rng.choice([0, 0, 0, 0.3])] = np.nan
    return values
