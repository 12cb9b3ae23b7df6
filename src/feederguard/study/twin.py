"""What an attack cost: the comparison with the same run without attacks."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from feederguard._base import progress
from feederguard._base.logs import unwarned
from feederguard.attacks.kinds import attack_class
from feederguard.errors import RunError, warn
from feederguard.results.records import StepRecord
from feederguard.results.scores.run import FeederScores, compare
from feederguard.results.writer import TwinWriter
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models
from feederguard.study.simulation import simulate


def twin_of(scenario: Scenario) -> Scenario | None:
    """The scenario without attacks, and without the methods that cannot change the grid.

    It is ``None`` where none is wanted, or where the attacks cannot change the grid either.
    """
    acts_on = {attack_class(attack.kind).acts_on for attack in scenario.attacks}
    if not scenario.twin or not acts_on or not (scenario.operator or acts_on - {"meters"}):
        return None
    method = scenario.operator.trusts if scenario.operator else "raw"
    return scenario.replace({"attacks": [], "twin": False, "estimation.methods": [method]})


def score_harm(
    scenario: Scenario,
    models: Models,
    run: Mapping[str, Any],
    twin: Mapping[str, Any] | None = None,
    folder: Path | None = None,
) -> dict[str, Any]:
    """The entries ``twin`` and ``harm`` for the summary ``run``; none if there is no twin.

    Unless the twin's summary is given, it is run, and its voltages are written to ``folder``.
    """
    if not scenario.twin:
        return {}
    if (unattacked := twin_of(scenario)) is None:
        return compare(run, run)
    try:
        return compare(run, twin or _run_twin(unattacked, models, folder))
    except RunError as error:
        if folder:
            (folder / "twin.parquet").unlink(missing_ok=True)
        warn(f"twin: there is no harm, because the run without attacks failed: {error}")
        return {}


def _run_twin(twin: Scenario, models: Models, folder: Path | None) -> dict[str, Any]:
    scores, steps, done = FeederScores(twin), twin.time.steps, 0
    with TwinWriter(folder, models.feeder) if folder else nullcontext() as voltages:

        def sink(record: StepRecord) -> None:
            nonlocal done
            if record.truth:
                scores.add(record.truth)
            if voltages:
                voltages(record)
            done += 1
            progress.stage("Running the same without attacks", done, steps)

        with unwarned():  # the run itself has given them
            simulate(twin, models, sink)
    return {"feeder": scores.summary()}
