"""The demo: one lie, an operator who believes it, and one who trusts the secure estimate."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

import feederguard
from feederguard.cli.options import Overwrite
from feederguard.cli.terminal import progress_bar, reporting

SCENARIO = Path(__file__).parents[1] / "demo.toml"
_STORY = (
    "On a sunny street of 24 houses with solar roofs, two meters report an undervoltage that "
    "is not there. The operator answers low readings by raising the transformer's tap. `raw` "
    "believes every meter; `subset-search` is told only that up to two may lie."
)


def run_demo(out: Path, overwrite: bool = False) -> "feederguard.Results":
    """Run the demo into ``out``, with the run of the secure operator to compare."""
    from feederguard.report import write_report
    from feederguard.report.run.compared import COMPARED
    from feederguard.study.run import store_run

    scenario = feederguard.load_scenario(SCENARIO)
    secure = scenario.replace({"operator.trusts": "subset-search"})
    with progress_bar("Simulating") as progress:
        store_run(scenario, out, overwrite=overwrite, progress=progress)
        store_run(secure, out / COMPARED / "secure", overwrite=True, progress=progress)
    write_report(out)
    return feederguard.load_results(out)


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: a new feederguard-demo folder.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """See what a lie costs, and how a secure estimate avoids that."""
    names = (Path("feederguard-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
    out = out or next(name for name in names if overwrite or not name.exists())
    with reporting():
        from feederguard.cli.summary import print_table, say, score_table
        from feederguard.report.run import finding
        from feederguard.report.run.outcome import outcome_table
        from feederguard.report.run.view import View

        say([_STORY, ""])
        view = View(run_demo(out, overwrite))
        for table in filter(None, (outcome_table(view, brief=True), score_table(view))):
            print_table(table)
            print()
        say([*finding.suspicions(view), *finding.intervals(view)])
        print(f"Report: {out / 'report.html'}")
