"""Mend one kind of record at a time, and solve the power flows anew, until nothing changes."""

from collections import Counter
from collections.abc import Callable, Collection

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.calibration.lines import UNTYPED, LineFit, fit_lines
from feederguard.calibration.measurements import Measurements
from feederguard.calibration.phases import PhaseFit, clearest_moves, fit_phases
from feederguard.calibration.powers import PowerFit, fit_powers
from feederguard.calibration.residuals import RANK, Residuals, moves_by_itself
from feederguard.calibration.taps import TapFit, fit_taps
from feederguard.grid.feeder import Feeder
from feederguard.grid.records.supply import supplied_by

KINDS = ("phases", "powers", "lines", "taps")
_MOST_ROUNDS = {"phases": 30, "powers": 6, "lines": 3, "taps": 1}


class RecordFit:
    """The records as the readings would have them.

    With ``guess``, a customer leaves a phase that is ruled out even if the other two fit alike.

    Attributes:
        recorded: The feeder as it was given.
        feeder: The same with all changes.
        residuals: Those of ``feeder``, with the powers multiplied.
        multiplier: For each port's powers.
        line_factors: For each line type that was changed.
        phases: The evidence by port; ``powers`` by meter, ``lines`` by type, ``taps`` by name.
            That of a changed tap is from before the change.
    """

    def __init__(
        self, feeder: Feeder, measured: Measurements, rank: int = RANK, guess: bool = False
    ) -> None:
        self.recorded, self.feeder, self._measured, self._rank = feeder, feeder, measured, rank
        self.multiplier: FloatArray = np.ones(feeder.size)
        self.line_factors: dict[str, float] = {}
        self.phases: dict[int, PhaseFit] = {}
        self.powers: dict[int, PowerFit] = {}
        self.lines: dict[str, LineFit] = {}
        self.taps: dict[str, TapFit] = {}
        self._guess = guess
        self._moves: Counter[int] = Counter()
        self.residuals = Residuals(feeder, measured, rank)

    def mend(
        self, kinds: Collection[str] = KINDS, tell: Callable[[str], None] | None = None
    ) -> None:
        """Any change sends it back to the first kind. ``tell`` gets each kind as it begins."""
        tests = {
            "phases": self._phases,
            "powers": self._powers,
            "lines": self._lines,
            "taps": self._taps,
        }
        waiting, rounds = list(kinds), Counter[str]()
        while waiting:
            kind = waiting.pop(0)
            if tell:
                tell(kind)
            if rounds[kind] < _MOST_ROUNDS[kind] and tests[kind]():
                rounds[kind] += 1
                measured = self._measured.corrected(self.multiplier)
                self.residuals = Residuals(self.feeder, measured, self._rank)
                # A tap changes the fluctuations too little to change what they have shown.
                waiting = waiting if kind == "taps" else list(kinds)

    @property
    def moved(self) -> dict[int, int]:
        """The new phase of each port that has one."""
        now, then = self.feeder.edits.phases, self.recorded.services
        return {port: phase for port, phase in sorted(now.items()) if phase != then[port].phase}

    def _phases(self) -> bool:
        self.phases = fit_phases(self.residuals)
        recorded = {port: self.recorded.services[port].phase for port in self.phases}
        moves = clearest_moves(self.residuals, self.phases, recorded, self._moves, self._guess)
        self.feeder = self.feeder.with_phases(moves)
        return bool(moves)

    def _powers(self) -> bool:
        meter_of, services = self.feeder.meter_of, self.feeder.services
        applied = self.multiplier[np.diff(meter_of, prepend=-1) > 0]
        self.powers = fit_powers(self.residuals, applied)
        # On a wrong phase, a customer's power seems to have too little effect.
        unsure = {meter_of[p] for p, fit in self.phases.items() if fit.best != services[p].phase}
        wanted, sigmas = np.ones(len(applied)), np.full(len(applied), np.inf)
        for meter, fit in self.powers.items():
            if (proposed := fit.proposed) and (meter not in unsure or proposed == -1):
                wanted[meter], sigmas[meter] = proposed, fit.sigmas
        changes = abs(wanted / applied - 1) > 0.05
        changes &= sigmas >= sigmas[changes & (applied == 1)].max(initial=0) / 4
        self.multiplier = np.where(changes, wanted, applied)[meter_of]
        return bool(changes.any())

    def _lines(self) -> bool:
        changes = {}
        for kind, fit in fit_lines(self.residuals).items():
            before = self.line_factors.get(kind, 1.0)
            total = self.lines[kind] = LineFit(before * fit.factor, before * fit.error)
            factor = round(total.factor, 2) if total.differs and total.is_fixed else 1.0
            if kind != UNTYPED and abs(factor - before) > max(total.error, 0.015):
                changes[kind], self.line_factors[kind] = factor / before, factor
        if changes:
            types, names = self.feeder.line_types, self.feeder.network.lines.names
            factors = [changes.get(types.get(name, UNTYPED), 1.0) for name in names]
            self.feeder = self.feeder.with_line_factors(np.array(factors))
        return bool(changes)

    def test_taps(self, names: Collection[str]) -> list[TapFit]:
        """The evidence of these transformers, of those that the recording could tell."""
        feeder = self.feeder
        taps = [
            tap for name, tap in feeder.taps.items() if name in names and not moves_by_itself(tap)
        ]
        return fit_taps(self.residuals, supplied_by(feeder.network, taps, self.residuals.nodes))

    def _taps(self) -> bool:
        self.taps = {fit.supplied.tap.name: fit for fit in self.test_taps(self.feeder.taps)}
        ratios = {name: fit.nearest for name, fit in self.taps.items() if fit.moves}
        self.feeder = self.feeder.with_taps(ratios)
        return bool(ratios)
