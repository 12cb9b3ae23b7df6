"""Sentences for the benign causes and model errors in a step's hypothesis set."""

from collections.abc import Iterator, Sequence

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.errors import name_some
from feederguard.estimators.records.review import ADVICE
from feederguard.estimators.subset_search.fitting import Fit, StepProblem
from feederguard.estimators.subset_search.scoring import HypothesisSet
from feederguard.grid.feeder import Feeder
from feederguard.grid.records.taps import Tap

_TIE = "two sets of meters explain the readings about equally well"


def source_offsets(step: StepProblem, fit: Fit) -> FloatArray:
    """How far each source is from its set-point, where that is clearly outside its band."""
    offset_pu = fit.change[len(step.powers.read) : len(step.a_priori)]
    band_pu = step.fitter.knowledge.source_band_pu
    return offset_pu * (abs(offset_pu) > band_pu + step.tuning.source_margin_pu)


def late(feeder: Feeder, meters: IntArray) -> Iterator[str]:
    for bus in feeder.meter_buses[meters]:
        yield f"the readings of bus {bus} fit an earlier step"


def tie(feeder: Feeder, disputed: IntArray, any_named: bool) -> Iterator[str]:
    if not any_named:
        yield f"{_TIE}, so neither is named"
    elif len(disputed):
        yield f"{_TIE} around {name_some('bus', feeder.meter_buses[disputed])}, which is not named"


def unnamed(step: StepProblem, subset: HypothesisSet, meters: IntArray) -> Iterator[str]:
    """Why each of these meters is not named, although its suspicion is large."""
    knowledge, numbers = step.fitter.knowledge, subset.candidates.numbers
    now = dict(zip(numbers.tolist(), subset.chi2[0].tolist(), strict=True))
    is_full = np.count_nonzero(subset.active & subset.candidates.counted) >= knowledge.max_attacked
    for meter in meters.tolist():
        if not step.terms.allowed[meter]:
            why = "its meter is trusted, or silent in this step"
        elif now.get(meter, np.inf) < step.tuning.confirming_chi2:
            why = "it fits in this step, and misfitted only in earlier ones"
        elif meter in subset.excluded:
            why = "other liars, a load or an error of the model could explain that too"
        elif is_full:
            why = "M other meters misfit more; see estimation.max_attacked"
        else:
            why = "a load or an error of the model explains that better"
        yield f"bus {knowledge.feeder.meter_buses[meter]} misfits, but is not named: {why}"


def findings(step: StepProblem, fit: Fit, head_taps: Sequence[Tap]) -> Iterator[str]:
    """Sentences whose wording stays the same for as long as their cause does.

    ``head_taps`` are those that shift all voltages, as a source does.
    """
    tuning = step.tuning
    offsets_pu = source_offsets(step, fit)
    for source in np.flatnonzero(offsets_pu)[: tuning.max_findings]:
        size_pu = (
            round(abs(offsets_pu[source]) / tuning.source_rounding_pu) * tuning.source_rounding_pu
        )
        side = "above" if offsets_pu[source] > 0 else "below"
        name = "the source" if len(offsets_pu) == 1 else f"source {source + 1}"
        yield f"{name} is {size_pu:.3f} pu {side} its set-point"
    for tap in (tap for tap in head_taps if abs(offsets_pu).max() > 0.75 * tap.step):
        yield f"a wrong tap of {tap.name} would look like the source's offset; {ADVICE}"
    subset, hypotheses = fit.subset, step.fitter.hypotheses
    if subset.active[subset.candidates.meters :].any():
        clear = subset.candidates.numbers[
            subset.active & (subset.chi2.sum(axis=0) >= tuning.finding_chi2)
        ]
        yield from _local(step, clear[clear >= hypotheses.meters])
    if subset.level >= tuning.finding_level:
        yield _widespread(step, fit)


def _local(step: StepProblem, numbers: IntArray) -> Iterator[str]:
    tuning = step.tuning
    feeder, hypotheses = step.fitter.knowledge.feeder, step.fitter.hypotheses
    unmetered = hypotheses.model_errors(numbers, step.powers.read)
    for number in numbers[numbers < hypotheses.first_source][: tuning.max_findings]:
        bus = feeder.meter_buses[number - hypotheses.meters]
        if number in unmetered:
            yield f"power that no meter reads flows near bus {bus}"
        else:
            yield f"the power at bus {bus} is far from its forecast"
    network = feeder.network
    for number in numbers[numbers >= hypotheses.first_break][: tuning.max_findings]:
        node = hypotheses.breaks.nodes[number - hypotheses.first_break]
        if (bus := network.node_bus[node]) >= 0:
            yield f"the model does not fit beyond bus {network.bus_names[bus]}"


def _widespread(step: StepProblem, fit: Fit) -> str:
    """Regress the uninflated residual on longer lines and on more load, and name the better."""
    tuning = step.tuning
    jacobian, count = step.fitter.jacobian, len(step.powers.read)
    subset, first_line = fit.subset, len(step.a_priori)
    causes = np.zeros((3, jacobian.causes))
    causes[2, :count] = (step.a_priori + fit.change[:first_line])[:count]
    drops = jacobian.drops(causes[2])
    causes[0, first_line : first_line + len(drops)] = drops
    causes[1, :count] = step.inflation.usual
    signatures = jacobian.times(causes[:2])
    lies = subset.sizes[0].copy()
    lies[subset.candidates.cuts[: subset.candidates.meters, 2].max(initial=0) :] = 0
    residual = step.residuals[0] - lies @ subset.candidates.signatures
    weighted = step.innovation(0).weights.precision.times(np.vstack([signatures, residual]))
    gradient, weight = weighted[:2] @ residual, (weighted[:2] * signatures).sum(axis=1) + 1e-300
    best = int(np.argmax(gradient**2 / weight))
    excess = weighted[2] @ residual - step.received.sum()
    if gradient[best] ** 2 / weight[best] < max(tuning.finding_share * excess, tuning.finding_chi2):
        return "the readings fit the model poorly, so the estimate follows them more closely"
    if best == 0:
        return f"the lines' impedance is {'above' if gradient[0] > 0 else 'below'} the model's"
    return f"the feeder draws {'more' if gradient[1] > 0 else 'less'} power than the model knows of"
