"""From a scenario and a recording to a ``Calibration``."""

import math
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.channels import VM
from feederguard._base.logs import Notes, noting_warnings, unwarned
from feederguard._base.progress import Progress, stage
from feederguard._base.text import counted
from feederguard._base.version import VERSION
from feederguard.calibration.fitting import KINDS, RecordFit
from feederguard.calibration.measurements import MIN_GAIN_STEPS
from feederguard.calibration.offsets import fit_offsets
from feederguard.calibration.proposals import Entry, Proposals
from feederguard.errors import PowerFlowError, TableError
from feederguard.estimators.records.history import measurements
from feederguard.results.layout import describe_layout
from feederguard.results.stored.calibration import CALIBRATION_FOLDER, Calibration
from feederguard.scenario.corrections import Corrections
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.base import SignalTable
from feederguard.study.calibration import validation
from feederguard.study.calibration.validation import AddedLies, Reported
from feederguard.study.calibration.writing import corrections_toml
from feederguard.study.estimate import Telemetry
from feederguard.study.simulation import single_threaded

MOST_STEPS = 1_344
"""Two weeks of quarter hours. Of a longer recording, steps are taken evenly."""
_HELD_OUT_SHARE, _LEAST_HELD_OUT = 0.25, 8
_BOUNDS_MARGIN = 1.25
_PARTS = 5
Lists = dict[str, list[Entry]]


def calibrate(
    scenario: Scenario, table: Path, *, progress: Progress | None = None, origin: str = "scenario"
) -> Calibration:
    """See ``feederguard.calibrate``."""
    notes: Notes = {}
    done = count()

    def advance() -> None:
        if progress:
            progress(next(done), _PARTS)

    with noting_warnings(notes), single_threaded():
        advance()
        # No method is run on the whole recording, and the true grid is not ours to know.
        changes = {"estimation.methods": ["raw"], "reality": None}
        telemetry = Telemetry(scenario.replace(changes), table, origin)
        models, steps = telemetry.models, list(_steps(telemetry))
        held_out = max(int(_HELD_OUT_SHARE * len(steps)), _LEAST_HELD_OUT)
        fitted = len(steps) - held_out * (len(steps) - held_out >= MIN_GAIN_STEPS)
        advance()
        lists, lost = _propose(models, steps, table)
        text = corrections_toml(lists, models)
        suspects = models.feeder.mask([entry["bus"] for entry in lists["suspects"]], "")
        advance()
        # The method is tested with what it makes of the first part alone.
        errors, named = np.full((2, 2, models.feeder.meter_count), np.nan), {}
        with suppress(TableError):  # which may have no usable step
            if fitted < len(steps):
                early = corrections_toml(_propose(models, steps[:fitted], table)[0], models)
                both = models, _with_corrections(models, early)
                advance()
                errors = _errors(both, steps[fitted:])
                advance()
                named = _named_lies(both, steps[fitted:], suspects, errors)
        suggested = _suggested(models, steps, lists, errors, suspects)
        if progress:
            progress(_PARTS, _PARTS)
    heard = np.any([np.isfinite(step.values[VM]) for step in steps], axis=0)
    summary = {
        "format": CALIBRATION_FOLDER.format,
        "version": VERSION,
        "recording": {
            "name": table.name,
            "steps": telemetry.steps,
            "fitted_steps": fitted,
            "held_out_steps": len(steps) - fitted,
            "meters": int(models.feeder.any_by_meter(heard).sum()),
            "channels": models.setup.meters.channels,
        },
        "max_attacked": models.max_attacked,
        **lists,
        "lies_pu": list(validation.LIES_PU),
        "validation": list(_rows(models, errors, named, suspects)),
        "suggested": suggested,
        "cautions": [*_cautions(lost, fitted, len(steps)), *notes],
        "scenario": models.setup.model_dump(mode="json", exclude_none=True, exclude={"attacks"}),
    }
    return Calibration(summary, text, describe_layout(models))


def _steps(telemetry: Telemetry) -> Iterator[Reported]:
    models = telemetry.models
    # A stride that shares no factor with a day or a week meets every time of day.
    stride = next(k for k in count(-(-telemetry.steps // MOST_STEPS)) if math.gcd(k, 210) == 1)
    for time_s, given in islice(telemetry.signals(), 0, None, stride):
        signals, rows = SignalTable(given), models.substation_rows
        yield Reported(
            time_s,
            signals.rows(attr.REPORTED, models.feeder.size),
            signals.commands(models.known_inverters),
            signals.rows(attr.SUBSTATION_MEASURED, rows) if rows else None,
        )


def _propose(models: Models, steps: Sequence[Reported], table: Path) -> tuple[Lists, int]:
    """The lists of the result, and how many steps could not be used."""
    knowledge = models.knowledge()
    stage("Solving the recorded powers")
    measured = measurements(knowledge, validation.corrected(knowledge, steps))
    try:
        fit = RecordFit(knowledge.feeder, measured)
        fit.mend(KINDS, lambda kind: stage(f"Testing the {kind}"))
    except PowerFlowError as error:
        raise TableError.at(f"{error}; check the table's units", table) from None
    return Proposals(fit, fit_offsets(fit.residuals)).lists(), len(steps) - len(
        fit.residuals.values
    )


def _with_corrections(models: Models, text: str) -> Models:
    """The models as they will be for whoever applies the file."""
    mended = Models(models.setup)
    mended.source = models.source
    mended.corrections = Corrections.parse(tomllib.loads(text), origin="the proposals")
    with unwarned():
        mended.knowledge()
    return mended


def _errors(both: Sequence[Models], steps: Sequence[Reported]) -> FloatArray:
    """Shape (before and after, RMS and largest, meters); NaN without a usable reading."""
    errors = np.full((len(both), 2, both[0].feeder.meter_count), np.nan)
    stage("Predicting each meter from the others")
    for row, models in zip(errors, both, strict=True):
        with suppress(PowerFlowError):
            row[:] = validation.left_out_errors(models.knowledge(), steps)
    return errors


def _named_lies(
    both: Sequence[Models], steps: Sequence[Reported], suspects: BoolArray, errors: FloatArray
) -> dict[int, list[float | None]]:
    """For some meters, the smallest lie that is named before and after."""
    before = both[0]
    honest = np.isfinite(errors[1, 0]) & ~before.feeder.any_by_meter(suspects)
    if not 0 < 2 * before.max_attacked < honest.sum():
        return {}
    meters = validation.meters_to_try(before.knowledge(), honest).tolist()
    named: dict[int, list[float | None]] = {meter: [] for meter in meters}
    for turn, models in enumerate(both):  # one estimator at a time, for memory's sake
        trials = AddedLies(models.knowledge(), steps, suspects)
        for done, meter in enumerate(meters, turn * len(meters)):
            stage("Adding lies", done, len(both) * len(meters))
            named[meter].append(trials.smallest_named(meter))
        del trials
    return named


def _rows(
    models: Models, errors: FloatArray, named: dict[int, list[float | None]], suspects: BoolArray
) -> Iterator[dict[str, Any]]:
    buses, suspect = models.feeder.meter_buses.tolist(), models.feeder.any_by_meter(suspects)
    for meter in np.flatnonzero(np.isfinite(errors[:, 0]).all(axis=0)).tolist():
        lies = named.get(meter, [None, None])
        yield {
            "bus": buses[meter],
            "suspect": suspect.item(meter),
            "error_before_pu": errors.item(0, 0, meter),
            "error_after_pu": errors.item(1, 0, meter),
            "lie_tried": meter in named,
            "named_lie_before_pu": lies[0],
            "named_lie_after_pu": lies[1],
        }


def _rounded_up(value: float) -> float:
    """Away from zero, to two digits."""
    digits = 1 - math.floor(math.log10(abs(value))) if value else 0
    return math.copysign(math.ceil(abs(value) * 10**digits) / 10**digits, value)


def _suggested(
    models: Models, steps: Sequence[Reported], lists: Lists, errors: FloatArray, suspects: BoolArray
) -> dict[str, Any]:
    """Scenario keys that cover all that the meters but the suspects have read."""
    keys: dict[str, Any] = {}
    largest_pu = errors[1, 1, ~models.feeder.any_by_meter(suspects)]
    if np.isfinite(largest_pu).any():
        keys["meters.vm_error_pu"] = _rounded_up(np.nanmax(largest_pu))
    knowledge = models.knowledge()
    multiplier = np.ones(models.feeder.size)
    for entry in lists["powers"]:
        multiplier[models.feeder.positions([entry["bus"]], "")] = entry["proposed"]
    measured = measurements(knowledge, validation.corrected(knowledge, steps)).corrected(multiplier)
    if (p_mw := _BOUNDS_MARGIN * measured.power.real[:, measured.reads_p & ~suspects]).size:
        ends = {"p_min_mw": min(p_mw.min(), 0.0), "p_max_mw": max(p_mw.max(), 0.0)}
        keys["loads.bounds"] = {key: _rounded_up(end) for key, end in ends.items()}
    return keys


def _cautions(lost: int, fitted: int, steps: int) -> Iterator[str]:
    if fitted == steps:
        least = MIN_GAIN_STEPS + _LEAST_HELD_OUT
        yield (
            f"The recording has {counted(steps, 'step')}, and it takes {least} to hold some out, "
            "so nothing is validated. Two days of quarter hours are enough for all tests."
        )
    if lost:
        yield (
            f"{counted(lost, 'step')} could not be used, for want of a voltage reading or because "
            "the grid cannot carry the powers."
        )
