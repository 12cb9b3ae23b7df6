"""A fit as the lists of ``calibration.json``: proposals with their evidence, and open questions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from feederguard._base.text import counted
from feederguard.calibration.fitting import RecordFit
from feederguard.calibration.lines import UNTYPED
from feederguard.calibration.measurements import MIN_GAIN_STEPS, MIN_PHASE_STEPS
from feederguard.calibration.offsets import OffsetFit
from feederguard.calibration.residuals import moves_by_itself
from feederguard.calibration.taps import TapFit
from feederguard.errors import name_some
from feederguard.grid.records.phases import PHASES

Entry = dict[str, Any]


class Proposals:
    """Each method gives one list. An entry's ``evidence`` or ``why`` is a sentence."""

    def __init__(self, fit: RecordFit, offsets: OffsetFit) -> None:
        self._fit, self._offsets, self._residuals = fit, offsets, fit.residuals
        self._feeder, self._measured = fit.recorded, fit.residuals.measured
        self._buses = self._feeder.buses.tolist()

    def lists(self) -> dict[str, list[Entry]]:
        kinds = self.phases, self.taps, self.offsets, self.powers, self.lines, self.suspects
        return {kind.__name__: list(kind()) for kind in (*kinds, self.undecided)}

    def phases(self) -> Iterator[Entry]:
        for port, phase in self._fit.moved.items():
            errors_pu, recorded = (
                self._fit.phases[port].errors_pu,
                self._feeder.services[port].phase,
            )
            yield {
                "bus": self._buses[port],
                "recorded": PHASES[recorded],
                "proposed": PHASES[phase],
                "errors_pu": dict(zip(PHASES, errors_pu.tolist(), strict=True)),
                "evidence": f"the other meters predict its voltage to {errors_pu[phase]:.4f} pu on "
                f"{PHASES[phase]}, and to {errors_pu[recorded]:.4f} pu on {PHASES[recorded]}",
            }

    def _behind(self, fit: TapFit) -> list[Any]:
        ports = self._residuals.ports_of(fit.supplied.places)
        return list(dict.fromkeys(self._feeder.buses[ports].tolist()))

    def _shift(self, fit: TapFit) -> str:
        meters, side = len(self._behind(fit)), "above" if fit.shift_pu > 0 else "below"
        who = "its only meter reads" if meters == 1 else f"its {meters:,} meters read"
        return f"{who} {abs(fit.shift_pu):.4f} ± {fit.error_pu:.4f} pu {side} the model"

    def taps(self) -> Iterator[Entry]:
        for name, fit in self._fit.taps.items():
            if fit.moves:
                evidence = self._shift(fit)
                if fit.forgeable:
                    evidence += "; a constant lie would look the same"
                elif len(fit.supplied.places) == len(self._residuals.counts):
                    evidence += "; a source that far from its set-point would look the same"
                yield {
                    "transformer": name,
                    "recorded": fit.supplied.tap.ratio,
                    "proposed": fit.nearest,
                    "or_lie": fit.forgeable,
                    "buses": self._behind(fit),
                    "shift_pu": fit.shift_pu,
                    "evidence": evidence,
                }

    def offsets(self) -> Iterator[Entry]:
        feeder, offsets = self._fit.feeder, self._offsets
        or_lie = {bus for entry in self.taps() if entry["or_lie"] for bus in entry["buses"]}
        several = (np.bincount(feeder.meter_of) > 1)[feeder.meter_of]
        for port in np.flatnonzero(offsets.offset_pu).tolist():
            if self._buses[port] not in or_lie:
                yield {
                    "bus": self._buses[port],
                    "phase": np.asarray(feeder.phases)[port] if several[port] else None,
                    "proposed": offsets.offset_pu.item(port),
                    "evidence": self._bias(offsets.bias_pu[port]),
                }

    @staticmethod
    def _bias(bias_pu: float) -> str:
        return f"it reads {bias_pu:+.4f} pu from what the others predict"

    def _answer(self, meter: int) -> str:
        fit = self._fit.powers[meter]
        return f"the voltages answer to {fit.multiplier:.2f} ± {fit.error:.2f} times its power"

    def powers(self) -> Iterator[Entry]:
        for meter in sorted(self._fit.powers):
            port = int(np.searchsorted(self._feeder.meter_of, meter))
            if (multiplier := self._fit.multiplier.item(port)) != 1:
                yield {
                    "bus": self._buses[port],
                    "proposed": multiplier,
                    "evidence": self._answer(meter),
                }

    def _drop(self, kind: str) -> str:
        fit, types = self._fit.lines[kind], self._feeder.line_types
        count = sum(types.get(name, UNTYPED) == kind for name in self._feeder.network.lines.names)
        factor = f"{fit.factor:.2f} ± {fit.error:.2f}"
        return f"the drop along {counted(count, 'line')} is {factor} times the model's"

    def lines(self) -> Iterator[Entry]:
        for kind, factor in self._fit.line_factors.items():
            if factor != 1:
                yield {"line_type": kind, "proposed": factor, "evidence": self._drop(kind)}

    def suspects(self) -> Iterator[Entry]:
        offsets, meter_of = self._offsets, self._feeder.meter_of
        for meter in np.unique(meter_of[offsets.suspect]):
            own = np.flatnonzero(meter_of == meter)
            bias_pu = max(offsets.bias_pu[own].tolist(), key=abs)
            scatter_pu = offsets.scatter_pu[own].max()
            what = self._bias(bias_pu)
            if scatter_pu > abs(bias_pu):
                what = f"it scatters by {scatter_pu:.4f} pu around the others' prediction"
            why = f"{what}, and its class allows {self._measured.vm_error_pu:.2g} pu"
            yield {"bus": self._buses[own[0]], "bias_pu": bias_pu, "why": why}

    def undecided(self) -> Iterator[Entry]:
        """An entry without a ``bus``, ``transformer`` or ``line_type`` is about its whole kind."""
        for kind, entries in (
            ("phases", self._open_phases()),
            ("taps", self._open_taps()),
            ("powers", self._open_powers()),
            ("lines", self._open_lines()),
        ):
            yield from ({"kind": kind, **entry} for entry in entries)

    def _too_short(self, least: int) -> str | None:
        steps = len(self._residuals.values)
        return (
            f"the recording has {counted(steps, 'step')}, and they need {least}"
            if steps < least
            else None
        )

    def _open_phases(self) -> Iterator[Entry]:
        fits, services = self._fit.phases, self._fit.feeder.services
        if services and (why := self._too_short(MIN_PHASE_STEPS)):
            yield {"why": why}
            return
        if unheard := [self._buses[port] for port in services if port not in fits]:
            yield {"why": f"too few voltage readings at {name_some('bus', unheard)}"}
        for port, fit in fits.items():
            if not fit.confirms(phase := services[port].phase):
                rival = min({0, 1, 2} - {phase}, key=fit.errors_pu.item)
                errors = f"{fit.errors_pu[phase]:.4f} pu on {PHASES[phase]}"
                errors += f" and to {fit.errors_pu[rival]:.4f} pu on {PHASES[rival]}"
                why = f"the other meters predict its voltage to {errors}, which settles nothing"
                if fit.rules_out(phase):
                    why = f"it is not on {PHASES[phase]}, but the other two phases fit alike"
                yield {"bus": self._buses[port], "recorded": PHASES[phase], "why": why}

    def _open_taps(self) -> Iterator[Entry]:
        fits, taps = self._fit.taps, self._feeder.taps
        for name, fit in fits.items():
            if fit.moves:
                continue
            if not fit.resolves_a_step:
                why = f"{self._shift(fit)}, which is too vague for a step of {taps[name].step:g}"
            elif fit.nearest == taps[name].ratio:
                continue
            elif not fit.fits:
                why = f"{self._shift(fit)}, which is no position of its tap; see grid.tap_step"
            else:
                why = f"{self._shift(fit)}, but M liars could have tipped that"
            yield {"transformer": name, "recorded": taps[name].ratio, "why": why}
        if unseen := [n for n, tap in taps.items() if n not in fits and not moves_by_itself(tap)]:
            yield {"why": f"no meter hangs on {name_some('transformer', unseen)} alone"}

    def _open_powers(self) -> Iterator[Entry]:
        if not self._measured.reads_p.any():
            yield {"why": "the recording has no powers; phases and taps are also less sure without"}
        elif why := self._too_short(MIN_GAIN_STEPS):
            yield {"why": why}
        elif not self._measured.fixes_gains:
            yield {"why": f"only a reversed power can be found, since {self._no_gains()}"}
        for meter in sorted(self._fit.powers):
            port = int(np.searchsorted(self._feeder.meter_of, meter))
            if self._fit.multiplier[port] == 1:
                why = "which is too vague or not confirmed by its neighbours; check meter and cable"
                yield {"bus": self._buses[port], "why": f"{self._answer(meter)}, {why}"}

    def _no_gains(self) -> str:
        if self._measured.steered and self._measured.reads_p.any():
            return "inverters answer the voltage, and their Q is not read"
        return f"{self._measured.unread_share:.0%} of the powers are not read"

    def _open_lines(self) -> Iterator[Entry]:
        if not self._measured.fixes_gains:
            yield {"why": self._no_gains()}
        elif why := self._too_short(MIN_GAIN_STEPS):
            yield {"why": why}
        vague = []
        for kind, fit in self._fit.lines.items():
            if kind == UNTYPED and fit.differs:
                yield {"why": f"{self._drop(kind)}, and they have no line type to correct"}
            elif fit.differs and not fit.is_fixed:
                yield {"line_type": kind, "why": f"{self._drop(kind)}, which is too vague to use"}
            elif not fit.is_fixed and kind != UNTYPED:
                vague.append(kind)
        if vague:
            yield {"why": f"the voltages depend too little on {name_some('line type', vague)}"}
