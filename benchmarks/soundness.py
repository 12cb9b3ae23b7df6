"""Do the intervals ever miss in hard states, and would these states show a fault in the proof?"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from itertools import count, cycle, islice
from pathlib import Path

import common
import hard_states as hard
import numpy as np
import pandas as pd

from feederguard.grid import Feeder, load_feeder
from feederguard.intervals.prover import Prover

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/intervals")]
from networks import network

WHOLE = "none"
# For each kind of network: its proof, its customers, how many networks, and states of each.
RANDOM = {
    "tree": ("tree", 12, 24, 100),
    "long tree": ("tree", 140, 54, 130),
    "mesh": ("certificates", 30, 18, 80),
    "two sources": ("certificates", 30, 18, 80),
    "four-wire": ("certificates", 24, 24, 80),
    "four-wire mesh": ("certificates", 24, 24, 80),
    "substations": ("tree", 9, 14, 80),
    "services": ("certificates", 12, 14, 80),
}
CIRCUITS = {
    "LVTestCase/Master.dss": 7,
    "13Bus/IEEE13Nodeckt.dss": 7,
    "37Bus/ieee37.dss": 7,
    "123Bus/IEEE123Master.dss": 3,
}
PANDAPOWER_STATES = 2  # it takes a hundred times as long as our solver, which the rest use


def tally(feeder: Feeder, solver: str, condition: str, seed: int, states: int) -> dict[str, int]:
    rng = np.random.default_rng(seed)
    told = hard.assume(feeder, rng, condition)
    true, prover = hard.true_feeder(feeder, told, rng), Prover([feeder], told)
    independent = min(states, PANDAPOWER_STATES) if solver == "pandapower" else states // 2
    steps = [*hard.steps(true, told, rng, independent, solver=solver)]
    if not feeder.balanced and not told.averaged:
        true = hard.with_unbalanced_source(true, told.source_band_pu, rng)
    moves = feeder.balanced or told.averaged
    steps += hard.steps(true, told, rng, states - independent, source_moves=moves)
    return row(feeder, hard.count(prover, told, steps))


def row(feeder: Feeder, totals: np.ndarray) -> dict[str, int]:
    customer_steps = totals[0] // feeder.size * feeder.meter_count
    return {"customer_steps": customer_steps, "misses": totals[1], "inconsistent": totals[2]}


def whole_proof(folder: Path, quick: bool) -> Iterator[dict]:
    seeds = count()
    for kind, (proof, size, networks, states) in RANDOM.items():
        for condition in islice(cycle(hard.CONDITIONS), 1 if quick else networks):
            seed = next(seeds)
            found = tally(*network(kind, seed, folder, size), condition, seed, states)
            yield {"left_out": WHOLE, "proof": proof, "network": kind, **found}
    for master, runs in CIRCUITS.items():
        if path := common.circuit(master):
            for condition in hard.CONDITIONS[: 1 if quick else runs]:
                found = tally(load_feeder(str(path)), "opendss", condition, next(seeds), 60)
                yield {"left_out": WHOLE, "proof": "certificates", "network": master, **found}


def flawed_proofs(folder: Path, quick: bool) -> Iterator[dict]:
    kinds = {"tree": ("tree", "long tree"), "certificates": ("mesh", "four-wire")}
    feeders = {
        kind: [network(kind, 1000 + seed, folder)[0] for seed in range(1 if quick else 8)]
        for pair in kinds.values()
        for kind in pair
    }
    for term, (condition, proofs) in hard.TERMS.items():
        for proof, kind in [(p, k) for p in proofs for k in kinds[p]]:
            for seed, feeder in enumerate(feeders[kind]):
                rng = np.random.default_rng([seed, len(kind)])
                told = hard.assume(feeder, rng, condition)
                steps = list(hard.steps(hard.true_feeder(feeder, told, rng), told, rng, 30))
                with hard.without(term, told) as flawed:
                    found = row(feeder, hard.count(Prover([feeder], flawed), flawed, steps))
                yield {"left_out": term, "proof": proof, "network": kind, **found}


def main(quick: bool = False) -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = [*whole_proof(Path(folder), quick), *flawed_proofs(Path(folder), quick)]
    keys = ["left_out", "proof", "network"]
    common.publish("soundness", pd.DataFrame(rows).groupby(keys, sort=False).sum().reset_index())


def section() -> str:
    results = common.results("soundness")
    totals = results.groupby(["left_out", "proof"]).sum(numeric_only=True)

    def cells(term: str, proof: str) -> list[str]:
        if (term, proof) not in totals.index:
            return ["-", "-"]
        return [f"{n:,}" for n in totals.loc[(term, proof), ["customer_steps", "misses"]]]

    table = common.markdown(
        [
            "Left out of the proof",
            "Trees: customer-steps",
            "Misses",
            "Others: customer-steps",
            "Misses",
        ],
        ([t, *cells(t, "tree"), *cells(t, "certificates")] for t in (WHOLE, *hard.TERMS)),
    )
    inconsistent = results.loc[results["left_out"] == WHOLE, "inconsistent"].sum()
    return f"""\
## Do the intervals ever miss?

{table}

Each step is a state of its own, with powers, sources, line impedances, taps and meter errors at the
corners of their bounds, and up to five liars. The networks are random trees, meshes, grids with two
sources or several transformers, four-wire streets, and the European LV, 13-, 37- and 123-bus
circuits, under each condition that can be declared. OpenDSS solves half of a circuit's states and
pandapower {PANDAPOWER_STATES} of each other network's; our own solver does the rest, with each
phase of a source at an end of its band.

With the whole proof, {inconsistent} voltages were called `inconsistent`. The other rows show that
these states find a fault: each takes one term out, on smaller samples. A broken assumption does
the same, and can make an interval miss with no warning."""


if __name__ == "__main__":
    common.command_line(main)
