"""Results folders for the tests of reports, and readers for what a report holds."""

import html
import json
import re
import shutil

import numpy as np
import pandas as pd

from feederguard.report import write_report

HOSTILE = [
    "</script><script>window.hacked=1</script>",
    '<a href="x"><b>bold</b></a><img src=x onerror="window.hacked=1">',
    "=cmd|' /C calc'!A0",
    "<!--<script> $x$ %{y} &amp; {{ 7*7 }}",
]


def part(folder, tag):
    """The plain text of the first such element in a folder's report."""
    page = write_report(folder).read_text(encoding="utf-8")
    return _plain(re.search(rf"<{tag}\b[^>]*>(.*?)</{tag}>", page, re.DOTALL)[1])


def section(folder, name):
    """The plain text of the section with this id."""
    page = write_report(folder).read_text(encoding="utf-8")
    return _plain(re.search(rf'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1])


def charts(folder):
    """The charts of a folder's report, as plotly's dictionaries."""
    page = write_report(folder).read_text(encoding="utf-8")
    return json.loads(re.search(r'id="data">(.*?)</script>', page, re.DOTALL)[1])["charts"]


def _plain(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def edit_json(path, change):
    data = json.loads(path.read_text(encoding="utf-8"))
    change(data)
    path.write_text(json.dumps(data), encoding="utf-8")


def repeated(source, folder, times):
    """A long run made of a short one, in row groups that end in the middle of a step."""
    shutil.copytree(source, folder)
    for path in folder.glob("*.parquet"):
        table = pd.read_parquet(path)
        span_s = table["time_s"].max() + 60
        long = table.iloc[np.tile(np.arange(len(table)), times)].reset_index(drop=True)
        long["time_s"] += np.repeat(np.arange(times), len(table)) * span_s
        long.to_parquet(path, row_group_size=30_011)
    edit_json(folder / "summary.json", lambda s: s.update(steps=s["steps"] * times))
    return folder


def campaign_rows(errors, seeds, values=(0.01, 0.05), key="attacks.0.value"):
    """``errors`` gives each method's RMS error as a function of the value and the seed."""
    zeros = ["false_alarms", "missed_violations", "unestimated", "ms_per_step"]
    blanks = ["detection_delay_s", "bound_misses", "bound_misses_within_assumptions"]
    rows = pd.DataFrame(
        [
            (f"run{index}-{seed}", seed, value, method, error(value, seed))
            for index, value in enumerate(values)
            for seed in range(seeds)
            for method, error in errors.items()
        ],
        columns=["run_id", "seed", key, "method", "rmse_pu"],
    )
    found = np.where(rows["method"] == "subset-search", 1.0, np.nan)
    rows = rows.assign(status="ok", error=None, broken_assumptions="", recall=found)
    rows = rows.assign(precision=found, max_error_pu=3 * rows["rmse_pu"])
    return rows.assign(**dict.fromkeys(zeros, 0.0), **dict.fromkeys(blanks, np.nan))


def fail(rows, chosen, message):
    rows.loc[chosen, rows.columns[4:]] = None
    rows.loc[chosen, ["status", "error"]] = "no-convergence", message


def store_campaign(folder, rows, **manifest):
    runs = rows.drop_duplicates("run_id")
    manifest = {
        "format": 1,
        "version": "0.1.0",
        "base": {},
        "inputs": {},
        "swept": [rows.columns[2]],
        "total_runs": len(runs),
        "finished_runs": len(runs),
        "failed_runs": int((runs["status"] != "ok").sum()),
        "criteria": [],
    } | manifest
    rows.to_parquet(folder / "runs.parquet")
    (folder / "campaign.json").write_text(json.dumps(manifest))
    (folder / "base.toml").write_text('[grid]\nsource = "line:5"\n')
    return folder
