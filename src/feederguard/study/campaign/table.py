"""runs.parquet and warnings.log, streamed from the journal in the order of the campaign file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from feederguard._base.files import replacing
from feederguard.results.stored.campaign import TABLE, WARNINGS
from feederguard.results.stored.journal import OK, Journal, Outcome, name_run
from feederguard.study.campaign.curves import MeanCurves
from feederguard.study.campaign.plan.runs import Plan, run_scores

_ROWS_PER_GROUP = 5_000


def _schema(plan: Plan) -> pa.Schema:
    """Counts are floats too, since every score can be missing."""
    return pa.schema(
        [
            ("run_id", pa.string()),
            ("seed", pa.int64()),
            *((axis.name, pa.scalar(axis.labels[0]).type) for axis in plan.axes),
            *((name, pa.string()) for name in ("method", "status", "error")),
            *((name, pa.float64()) for name in plan.scores),
            ("broken_assumptions", pa.string()),
        ]
    )


def _rows(plan: Plan, position: int, seed: int, outcome: Outcome) -> Iterator[dict[str, Any]]:
    run = {
        "run_id": name_run(plan.scenario_id(position), seed),
        "seed": seed,
        **plan.labels(position),
        "status": outcome.status,
        "error": outcome.error,
    }
    if summary := outcome.summary:
        run |= run_scores(summary)
        run["broken_assumptions"] = ", ".join(sorted(summary["broken_assumptions"]))
        methods = summary["methods"]
    else:
        methods = {method: {} for method in plan.scenario(position).methods}
    for method, scores in methods.items():
        yield {**run, "method": method, **scores}


def write_table(plan: Plan, journal: Journal, folder: Path) -> dict[str, Any]:
    """Write the runs that the plan asks for. Returns what the manifest says of them."""
    schema, seeds, distinct = _schema(plan), set(plan.seeds), set(plan.distinct())
    finished, failed, curves = 0, 0, MeanCurves()
    rows: list[dict[str, Any]] = []
    with (
        replacing(folder / TABLE) as table_path,
        replacing(folder / WARNINGS) as log_path,
        pq.ParquetWriter(table_path, schema, compression="zstd") as table,
        log_path.open("w", encoding="utf-8") as log,
    ):
        for position in range(plan.combinations):
            scenario_id = plan.scenario_id(position)
            for seed, outcome in journal.outcomes(scenario_id):
                if seed not in seeds:
                    continue
                if position in distinct:
                    finished += 1
                    failed += outcome.status != OK
                    curves.add((outcome.summary or {}).get("roc", {}))
                    log.writelines(
                        f"{name_run(scenario_id, seed)}: {w}\n" for w in outcome.warnings
                    )
                rows += _rows(plan, position, seed, outcome)
                if len(rows) >= _ROWS_PER_GROUP:
                    table.write_table(pa.Table.from_pylist(rows, schema))
                    rows = []
        table.write_table(pa.Table.from_pylist(rows, schema))
    return {"finished_runs": finished, "failed_runs": failed, "roc": curves.summary()}
