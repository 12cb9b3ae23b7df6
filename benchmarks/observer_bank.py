"""A batched step of the observer bank against loops over observers.

Every contender advances the same observers from the same states to the same tolerance. All use
the library's vectorised selection, so the ratio measures the batching of the observers alone.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import partial

import common
import numpy as np
from scipy.integrate import RK45, solve_ivp

from feederguard.observers import BankDesign, LureBank, LureSystem, design_bank

RTOL, ATOL = 1e-7, 1e-10
TAU_S, SLOPE = 2.0, 4.0


def line(n: int) -> LureSystem:
    """The paper's line of ``n`` customers in per unit, with a loop gain below 2 at any ``n``."""
    along = np.arange(1, n + 1) * 0.5 / n**2
    H = -2 * np.minimum.outer(along, along) - 0.01 * np.eye(n)
    return LureSystem(
        A=-np.eye(n) / TAU_S,
        G=np.eye(n) / TAU_S,
        H=H,
        C=H,
        phi=lambda z: (SLOPE * (z - z.clip(-0.02, 0.02))).clip(-0.1, 0.1),
        slope_max=SLOPE,
    )


def by_solve_ivp(rate: Callable, x: np.ndarray, step_s: float, method: str) -> np.ndarray:
    options = {"first_step": step_s} if method == "RK45" else {}
    return solve_ivp(rate, (0, step_s), x, method, rtol=RTOL, atol=ATOL, **options).y[:, -1]


def by_hand(rate: Callable, x: np.ndarray, step_s: float) -> np.ndarray:
    """The batch's explicit method for one observer, without the set-up cost of ``solve_ivp``."""
    stages, left_s, h = np.empty((7, len(x))), step_s, step_s
    stages[0] = rate(0, x)
    while left_s > 0:
        h = min(h, left_s)
        for i in range(1, 6):
            stages[i] = rate(0, x + h * (RK45.A[i, :i] @ stages[:i]))
        trial = x + h * (RK45.B @ stages[:6])
        stages[6] = rate(0, trial)
        allowed = ATOL + RTOL * np.maximum(abs(x), abs(trial))
        ratio = h * (abs(RK45.E @ stages) / allowed).max()
        if ratio <= 1:
            x, left_s, stages[0] = trial, left_s - h, stages[6]
        h *= min(max(0.9 * max(ratio, 1e-10) ** -0.2, 0.1), 6.0)
    return x


def observer_rates(design: BankDesign, readings: np.ndarray, w: np.ndarray) -> list[Callable]:
    """Give each observer its own equation, with all constant products worked out beforehand."""
    system = design.system

    def make(reads: np.ndarray) -> Callable:
        L = design.L[:, reads]
        closed, forcing = system.A - L @ system.C[reads], L @ (readings - w)[reads]
        return lambda _, x: closed @ x + system.G @ system.phi(system.H @ x + w) + forcing

    return [make(reads) for reads in design.subsets.reads]


def step_rows(design: BankDesign, step_s: float) -> Iterator[dict[str, object]]:
    """Time one step just after the loads change, with ``M`` meters lying."""
    n = design.system.n_states
    w = np.linspace(0.02, 0.09, n)
    readings = design.system.C @ np.full(n, 0.04) + w
    readings[-design.subsets.max_attacked :] += 0.1
    warm = LureBank(design, rtol=RTOL, atol=ATOL)
    warm.step(10.0, readings, w=w, w_y=w)
    w, readings = 1.02 * w, readings + 0.02 * w

    def batch() -> np.ndarray:
        bank = copy.copy(warm)
        bank.step(step_s, readings, w=w, w_y=w)
        return bank.estimates

    rates = observer_rates(design, readings, w)

    def loop(advance: Callable) -> np.ndarray:
        pairs = zip(rates, warm.estimates, strict=True)
        estimates = np.array([advance(rate, x, step_s) for rate, x in pairs])
        design.subsets.select(estimates)
        return estimates

    method = "RK45" if step_s < 60 else "LSODA"
    loops = {f"`solve_ivp`, {method}": partial(by_solve_ivp, method=method)}
    if method == "RK45":
        loops["same method, written out"] = by_hand
    for name, advance in loops.items():
        looped = partial(loop, advance)
        difference = abs(looped() - batch()).max()
        loop_ms, batch_ms = common.cpu_ms(looped, batch, repeats=1, rounds=1 if step_s > 1 else 3)
        yield {
            "observers": len(design.subsets),
            "step_s": step_s,
            "loop": name,
            "loop_ms": loop_ms,
            "batch_ms": batch_ms,
            "largest_difference": difference,
        }


def main(quick: bool = False) -> None:
    design = design_bank(line(7), 1) if quick else design_bank(line(13), 2)
    steps_s = 0.1, 1.0, 900.0
    common.publish("observer_bank", [row for s in steps_s for row in step_rows(design, s)])


def section() -> str:
    table = common.results("observer_bank")
    rows = [
        (f"{r.step_s:g}", r.loop, f"{r.batch_ms:,.1f}", f"{r.loop_ms / r.batch_ms:.0f}")
        for r in table.itertuples()
    ]
    return f"""## What does a step of the paper's observer bank cost?

{common.markdown(("Step, s", "Against a loop with", "Bank, ms", "Times faster"), rows)}

`LureBank` advances the {table.observers[0]:,} observers for 13 sensors and 2 liars as one batch.
The loops advance the same observers one by one, from the same states to the same tolerance. No
batch saves the bank from its number of observers, which is why real feeders need `subset-search`.
"""


if __name__ == "__main__":
    common.command_line(main)
