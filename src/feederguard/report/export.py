"""Stored tables as CSV files that are safe to open in a spreadsheet."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from feederguard._base.files import replacing_text
from feederguard.errors import ResultsError
from feederguard.report.run.batches import open_parquet
from feederguard.results.stored.audit import Audit
from feederguard.results.stored.calibration import PROPOSALS, Calibration
from feederguard.results.stored.campaign import StoredCampaign
from feederguard.results.stored.run import StoredRun

# A formula starts with one of these signs, at the start of a cell or after blanks. A spreadsheet
# that splits at semicolons or tabs starts a new cell after those too.
_FORMULA = r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])"


def _spreadsheet_safe(frame: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before each text that a spreadsheet would run. Numbers stay numbers."""
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        column = frame[name].astype(object)
        texts = column.where(column.isna(), column.astype(str))
        safe[name] = texts.map({text: _defuse(text) for text in texts.dropna().unique()})
    return safe.rename(columns=_defuse)


def _defuse(text: str) -> str:
    return re.sub(_FORMULA, r"\1'", text)


def write_tables(tables: dict[str, Iterable[pd.DataFrame]], folder: Path) -> list[Path]:
    """Write each table, given in pieces, as NAME.csv. The byte order mark tells Excel of UTF-8."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ResultsError.at(f"cannot be made a folder: {error.strerror}", folder) from None
    for name, pieces in tables.items():
        with replacing_text(folder / f"{name}.csv") as file:
            file.write("\ufeff")
            for index, piece in enumerate(pieces):
                safe = _spreadsheet_safe(piece)
                safe.to_csv(file, header=index == 0, index=False, lineterminator="\r\n")
    return [folder / f"{name}.csv" for name in tables]


def _pieces(path: Path) -> Iterator[pd.DataFrame]:
    with open_parquet(path) as file:
        yield file.schema_arrow.empty_table().to_pandas()
        yield from (batch.to_pandas() for batch in file.iter_batches())


def tables_of(
    stored: Audit | Calibration | StoredCampaign | StoredRun,
) -> dict[str, Iterable[pd.DataFrame]]:
    if isinstance(stored, Audit):
        return {"exposure": [stored.exposure], "hardening": [stored.hardening]}
    if isinstance(stored, Calibration):
        lists = {
            name: stored.summary[name]
            for name in (*PROPOSALS, "suspects", "undecided", "validation")
        }
        return {name: [pd.json_normalize(rows)] for name, rows in lists.items() if rows}
    if isinstance(stored, StoredCampaign):
        return {"runs": [stored.runs]}
    names = ["signals", "estimates", "operator"] if stored.has_truth else ["readings", "estimates"]
    names += [n for n in ("twin", "substation") if (stored.folder / f"{n}.parquet").is_file()]
    return {
        "scores": [stored.scores.reset_index()],
        "buses": [pd.DataFrame(stored.layout["buses"])],
        **{name: _pieces(stored.folder / f"{name}.parquet") for name in names},
    }
