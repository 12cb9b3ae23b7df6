"""Every constant of ``subset-search``."""

from dataclasses import dataclass
from typing import Literal

Rule = Literal[
    "masked start", "forecast start", "meters first", "forged restart", "uninflated rival",
    "reversed rivals", "distinct rivals", "explained steps", "offsets in the mean",
    "imputing", "damping", "refit", "false powers",
]  # fmt: skip


@dataclass(frozen=True, slots=True)
class Tuning:
    """Penalties, ``chi2`` statistics and ``nll`` are all on the scale of -2 log likelihood.

    A *derived* value follows from the formula that is stated. A *fitted* one was chosen by
    judgement or by trials on simulated feeders. A *cost limit* trades time or memory for quality.
    """

    # The hypotheses.
    lie_penalty: float = 13.0
    """Of a lying meter; an honest, bounded error gives at most 9 with its running mean. Fitted."""
    neighbour_discount: float = 3.0
    """A lie costs this times ln(1 + k) less if k neighbours were excluded a step ago. Fitted."""
    max_neighbours: int = 10
    """Up to M neighbours count for that, and no more than this. Cost limit."""
    small_feeder_meters: int = 12
    """Among N meters, any other counts as min(this / N, 1)² of a neighbour. Fitted."""
    sole_witness_penalty: float = 12.0
    """Added behind a doubtful tap with at most M meters, where nothing else tells. Fitted."""
    power_lie_penalty: float = 2.0
    """Added if a lying meter's powers are false too. Fitted."""
    withheld_power_nll: float = 8.0
    """Of a meter that sends its voltage but not its powers, if at most 2M do so. Fitted."""
    load_penalty: float = 3.0
    """Of an unusual load whose power is not read. Fitted."""
    wide_bounds_penalty: float = 2.5
    """Added, times ln(variance within the bounds / 4 times the forecast's), from 0. Fitted."""
    coincidence_penalty: float = 7.0
    """Added too, times ln(1 + k), if k neighbours stood out a step ago. Fitted."""
    few_liars: int = 4
    """The rules for many liars apply beyond this number. Fitted."""
    load_penalty_per_liar: float = 2.0
    """An unusual load costs this much more for each further liar that M allows. Fitted."""
    unmetered_penalty: float = 13.0
    """Of power that flows past a meter. Fitted."""
    tap_penalty: float = 6.0
    """Of a source that is off its set-point. Fitted."""
    tap_std_pu: float = 0.05
    """The standard deviation of that offset. Fitted."""
    break_penalty: float = 14.0
    """Of a step in voltage along a line, as where an open point has moved. Fitted."""
    break_std_pu: float = 0.02
    """The standard deviation of that step. Fitted."""
    forged_break_lies: float = 1.0
    """A break with k meters on its smaller side costs this times 2M + 1 - k lies more. Fitted."""
    confirmed_model_penalty: float = 12.0
    """Added at full model confidence to a break, unmetered power or inflation. Fitted."""

    # The powers.
    student_dof: float = 4.0
    """The degrees of freedom of the Student's t of a power's forecast error. Fitted."""
    forecast_outlier_chi2: float = 9.0
    """A power reading beyond this statistic (3 σ) raises its forecast's variance. Fitted."""
    max_power_nll: float = 8.0
    """The cap for a power within its bounds, so that it alone excludes no meter. Fitted."""
    bounds_std_share: float = 0.07
    """Outside a power's bounds, this share of their span is a standard deviation. Fitted."""
    max_bounds_nll: float = 18.0
    """Bounds may be wrong, so this cap holds until the excess is more than a new load. Fitted."""
    new_load_mw: float = 0.015
    """A new load is as large as the bounds' span, and at least this large. Fitted."""
    min_span_loads: float = 3.0
    """The bounds' span counts as at least this many usual loads. Fitted."""
    span_sigmas: float = 3.0
    """The bounds of an unusual load are this many standard deviations apart. Fitted."""
    usual_load_meters: int = 6
    """The usual load at a port is taken from this many nearest meters. Fitted."""
    usual_load_of_bound: float = 0.1
    """This share of a port's bound is added to its forecast load, in quadrature. Fitted."""
    max_usual_drop_pu: float = 0.5
    """No neighbour's load or bound counts that would lower the port's voltage by more. Fitted."""
    power_error_share: float = 0.001
    """A power reading's standard deviation grows by this share of the power. Fitted."""
    unknown_mean_loads: float = 0.5
    """The mean of a power that flows past a meter, in usual loads. Fitted."""
    unknown_std_loads: float = 0.6
    """Its standard deviation, in usual loads. Fitted."""
    machine_std_pu: float = 0.01
    """A voltage-controlling machine's Q may err by what moves its voltage this far. Fitted."""
    loss_std_share: float = 0.002
    """The linear model's error in the losses, as a share of the substation's power. Fitted."""

    # Covariance inflation. Standard deviations are those of level 1.
    max_level: int = 6
    """The highest level; each doubles the standard deviations of the one below. Cost limit."""
    line_std_share: float = 0.05
    """Of each line's impedance. Fitted."""
    correlated_drop_share: float = 0.125
    """Short lines err alike, over a stretch with this share of the largest voltage drop. Fitted."""
    unmetered_std_loads: float = 0.12
    """Of unmetered power at each port independently, in usual loads. Fitted."""
    common_unmetered_std_loads: float = 0.04
    """Of unmetered power at all ports together, in usual loads. Fitted."""
    inverter_std_share: float = 0.2
    """Of an inverter's unread Q, as a share of its limit. Fitted."""
    local_std_share: float = 0.08
    """Of a single voltage, as a share of a reading's standard deviation. Fitted."""
    min_local_basis_pu: float = 1e-3
    """That reading's standard deviation counts as at least this. Fitted."""
    level_penalty: float = 4.0
    """Of each level. Fitted."""
    level_penalty_per_liar: float = 3.0
    """Added to that for each liar that M allows beyond ``few_liars``. Fitted."""
    level_change_penalty: float = 4.0
    """Of leaving the present level. Fitted."""
    unconfirmed_lie_penalty: float = 9.0
    """Between levels, each lie costs this much more at no model confidence. Fitted."""
    unconfirmed_lie_slope: float = 2.5
    """Added to that, times ln(1 + the lie's statistic). Fitted."""
    level_review_confidence: float = 0.5
    """Below this model confidence, an excluded but unnamed meter has the level reviewed. Fitted."""

    # The local search.
    always_listed_meters: int = 16
    """On a feeder with up to this many meters, all are always candidates. Cost limit."""
    candidate_share: float = 0.85
    """A hypothesis that explains this share of its penalty becomes a candidate. Cost limit."""
    restart_candidate_share: float = 0.3
    """The same share for a restart. Cost limit."""
    benign_candidate_margin: float = 1.0
    """A benign cause needs this much more, since its prior costs something too. Cost limit."""
    new_candidates: int = 4
    """So many of each kind become candidates at once, and M more lies for a restart. Cost limit."""
    restart_benign_candidates: int = 10
    """So many benign causes of each kind become candidates for a restart. Cost limit."""
    near_candidates: int = 3
    """So many meters around an excluded one, with itself, are candidates as well. Cost limit."""
    min_cluster_meters: int = 5
    """A cluster holds the nearest 2M + 1 meters, and at least this many. Cost limit."""
    cluster_starts: int = 3
    """Restarts and the identification test begin from about this many clusters. Cost limit."""
    restart_rounds: int = 4
    """The most rounds of restarts in one search. Cost limit."""
    restart_chi2: float = 15.0
    """One newly excluded meter causes restarts only above this statistic. Cost limit."""
    restart_misfit_sigmas: float = 3.0
    """So does a misfit this many standard deviations above its mean. Fitted."""
    misfits_per_liar: int = 6
    """Beyond this times M + 1 gross errors at the start, the taps are tested first. Cost limit."""
    review_steps: int = 32
    """Every so many steps, restarts and a review of the level happen in any case. Cost limit."""
    inflated_review_steps: int = 8
    """The same period while the covariance is inflated. Cost limit."""

    # The identification test, and ties.
    gross_chi2: float = 36.0
    """From this statistic (6 σ) in a step, an error is gross: its meter may be named. Fitted."""
    gross_mean_chi2: float = 28.0
    """An error is also gross from this statistic in the running mean. Fitted."""
    confirming_chi2: float = 6.0
    """That needs this much in the step too: an honest error's bound² over its variance. Derived."""
    test_chi2: float = 10.0
    """From this statistic, an excluded meter is tested against rival sets. Fitted."""
    benign_test_chi2: float = 16.0
    """From this statistic, a benign cause is tested too. Fitted."""
    skip_retest_chi2: float = 100.0
    """Above this statistic (10 σ), a named meter is not tested again. Fitted."""
    retest_steps: int = 96
    """Every so many steps, all named meters are tested again. Cost limit."""
    naming_margin: float = 20.0
    """Naming takes this lead in score over every set in which the meter is honest. Fitted."""
    further_liar_penalty: float = 3.0
    """Of a lie in the test: once one meter lies, any number up to M is about as likely. Fitted."""
    first_liar_penalty: float = 14.0
    """Added for a rival set's liars if the selected set has none. Fitted."""
    benign_penalty_share: float = 0.6
    """In the test, a benign cause costs this share of its penalty. Fitted."""
    model_error_test_level: int = 4
    """The test's least inflation level, once a break or unmetered power is selected. Fitted."""
    averaging_temperature: float = 6.0
    """A set that trails by this score weighs 1/e; exact likelihoods would give 2. Fitted."""
    min_set_weight: float = 0.02
    """A set of less weight is left out of the average. Cost limit."""
    tie_weight: float = 0.15
    """Two sides are tied if the weaker has more than this weight. Fitted."""
    full_tie_weight: float = 0.25
    """From this weight of the weaker side, the estimate uses the meters of neither. Fitted."""

    # Late meters.
    max_late_s: float = 900.0
    """An honest reading may be this old. Fitted."""
    kept_estimates: tuple[int, int] = (4, 16)
    """The fewest and the most earlier estimates that are kept to cover that time. Cost limit."""
    late_match_sigmas: float = 3.0
    """A reading this close to an earlier estimate may be late, and does not use up M. Fitted."""
    late_apart_sigmas: float = 2.0
    """For that, its residual must also be this far from the median one. Fitted."""
    max_late_share: float = 0.25
    """At most this share of the meters count as late, unless more are declared. Fitted."""
    late_gap_share: float = 0.4
    """A meter is late if its gap to an earlier estimate is below this share of today's. Fitted."""

    # Gauss-Newton.
    max_iterations: int = 24
    """A step fails after this many; the second half of them are damped. Cost limit."""
    selecting_iterations: int = 4
    """The hypothesis set may change in this many iterations, and is then held. Cost limit."""
    max_halvings: int = 12
    """Of a state for which the power flow has no solution. Cost limit."""
    tolerance_sigmas: float = 0.15
    """Stop once move times voltage spread is below this many of a reading's σ. Cost limit."""
    min_spread_pu: float = 0.02
    """Added to that spread. Fitted."""
    possible_estimate_pu: tuple[float, float] = (0.25, 2.0)
    """A step fails if it converges to a voltage outside this range. Fitted."""
    mostly_read_share: float = 0.7
    """With this share of Q or V read, the inverters' loop needs fewer iterations. Cost limit."""
    inverter_tolerance_mvar: float = 1e-6
    """Of the inverters' steady state, which is only a prior. Cost limit."""
    min_phase_pu: float = 0.3
    """A conductor below this potential is a neutral. Fitted."""

    # Running means. A rate is the weight of the latest step.
    mean_decay: float = 0.8
    """What a step keeps of the running mean of the residuals. Fitted."""
    mean_weight: float = 2.0**0.5
    """A factor on the running mean, which has about half an honest error's variance. Fitted."""
    winsor_sigmas: float = 6.0
    """A lie enters the running mean with at most this size. Fitted."""
    winsor_prior_chi2: float = 2.0
    """An unknown with a prior enters it with at most this statistic under that prior. Fitted."""
    confidence_rate: float = 0.15
    """Of the model confidence. Fitted."""
    power_rate: float = 0.05
    """Of the bias and variance of a power that is read. Fitted."""
    inferred_power_rate: float = 0.02
    """Of the bias of a power that is inferred from voltages, which liars can drag. Fitted."""
    inferred_power_leak: float = 2.0
    """That bias also decays, at this multiple of its rate. Fitted."""
    max_learnt_sigmas: float = 2.0
    """A power's deviation is clipped to this before it is learnt. Fitted."""
    learnt_variance_share: float = 0.6
    """The weight of a power's running variance against the forecast's own. Fitted."""
    offset_rate: float = 0.03
    """Of a voltage reading's offset. Fitted."""
    max_offset_share: float = 0.5
    """No offset exceeds this share of ``meters.vm_error_pu``. Fitted."""

    # What is reported.
    unexplained_misfit_ratio: float = 3.0
    """A step is unexplained above this times its expected misfit, plus ``gross_chi2``. Fitted."""
    unexplained_break_chi2: float = 400.0
    """So is one with M liars and a forgeable break of this statistic. Fitted."""
    max_tap_pu: float = 0.2
    """So is one with a source farther than this from its set-point. Fitted."""
    interval_slack_pu: float = 0.005
    """With an undeclared model error, the estimate may leave its interval by this much. Fitted."""
    finding_chi2: float = 25.0
    """From this statistic (5 σ), a benign cause is reported. Fitted."""
    explained_chi2: float = 64.0
    """From this statistic (8 σ), a finding says why a meter is not named. Fitted."""
    finding_level: int = 2
    """From this level, inflation is reported. Fitted."""
    finding_share: float = 0.5
    """It is put down to one cause if that explains this share of the excess misfit. Fitted."""
    source_margin_pu: float = 0.003
    """A source is reported if it is this far outside its band. Fitted."""
    source_rounding_pu: float = 0.005
    """Its offset is rounded to this, so that the sentence stays the same. Fitted."""
    max_findings: int = 3
    """Of one kind in one step. Cost limit."""

    # Linear algebra.
    max_dense_readings: int = 400
    """Beyond this many readings, the sparse system is quicker than a dense matrix. Cost limit."""
    probes: int = 24
    """Random samples for the diagonal of ``Ω``; a third as many for the lines. Cost limit."""
    reprobe_share: float = 0.25
    """The samples are drawn again once this share of the readings has fallen silent. Cost limit."""
    cached_forecasts: int = 3
    """The sets of forecast errors whose covariances are kept. Cost limit."""
    cached_precisions: int = 8
    """The factorisations that are kept for each of those. Cost limit."""
    cached_signatures: int = 200
    """The signatures that the sparse form keeps. Cost limit."""
    cached_lists: int = 64
    """The candidate lists whose indices are kept. Cost limit."""

    without: Rule | None = None
    """For an ablation: a rule that has no constant of its own, and is switched off."""


DEFAULT_TUNING = Tuning()
