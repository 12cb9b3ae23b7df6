"""Design time of the observer bank, and a batched step against loops over observers.

Every contender advances the same observers from the same states to the same tolerance. All use
the library's vectorised selection, so the ratio measures the batching of the observers alone.
"""

from __future__ import annotations

import argparse
import copy
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import RK45, solve_ivp

from feederguard.observers import BankDesign, LureBank, LureSystem, design_bank

RTOL, ATOL = 1e-7, 1e-10
TAU_S, SLOPE = 2.0, 4.0


def line(n: int, tau_spread: float = 1.0) -> LureSystem:
    """The paper's line of ``n`` customers in per unit, with a loop gain below 2 at any ``n``."""
    along = np.arange(1, n + 1) * 0.5 / n**2
    H = -2 * np.minimum.outer(along, along) - 0.01 * np.eye(n)
    return LureSystem(
        A=np.diag(rates := -1 / np.linspace(TAU_S, TAU_S * tau_spread, n)),
        G=np.diag(-rates),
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


def timed(work: Callable, repeats: int = 1) -> tuple[float, object]:
    best_s = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best_s = min(best_s, time.perf_counter() - start)
    return best_s, result


def design_table(quick: bool) -> None:
    print("| N | M | time constants | observers | design, s | decay rate, 1/s |")
    print("|---|---|---|---|---|---|")
    cases = [(15, 3, 1.0), (15, 3, 2.0), (30, 1, 1.0), (30, 1, 2.0)]
    for n, m, spread in cases if quick else [*cases, (120, 1, 1.0), (120, 1, 2.0)]:
        seconds, design = timed(partial(design_bank, line(n, spread), m))
        print(
            f"| {n} | {m} | {'equal' if spread == 1 else 'unequal'} | {len(design.subsets):,} "
            f"| {seconds:.3f} | {design.decay_rate_per_s:.3f} |"
        )


def step_rows(design: BankDesign, step_s: float) -> None:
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

    batch_s, batched = timed(batch, repeats=3)
    method = "RK45" if step_s < 60 else "LSODA"
    loops = {f"`solve_ivp`, {method}": partial(by_solve_ivp, method=method)}
    if method == "RK45":
        loops["same method, written out"] = by_hand
    for name, advance in loops.items():
        loop_s, looped = timed(partial(loop, advance), repeats=3 if step_s < 1 else 1)
        print(
            f"| {step_s:g} | {name} | {1e3 * loop_s:,.0f} | {1e3 * batch_s:,.1f} "
            f"| {loop_s / batch_s:.1f} | {np.abs(looped - batched).max():.0e} |"
        )


def main(quick: bool = False) -> None:
    design_table(quick)
    n, m = (9, 2) if quick else (15, 3)
    design = design_bank(line(n), m)
    print(f"\nOne step for N = {n}, M = {m} ({len(design.subsets):,} observers):\n")
    print("| step, s | loop over observers | loop, ms | batch, ms | ratio | largest difference |")
    print("|---|---|---|---|---|---|")
    for step_s in (0.1, 1.0, 900.0):
        step_rows(design, step_s)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small bank, to check the script")
    main(parser.parse_args().quick)
