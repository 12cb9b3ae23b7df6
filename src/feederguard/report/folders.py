"""A report or CSV files for any folder of results."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from feederguard._base.files import replacing_text
from feederguard.errors import ResultsError
from feederguard.report.audit.page import audit_context
from feederguard.report.calibration.page import calibration_context
from feederguard.report.campaign.page import CampaignPage
from feederguard.report.export import tables_of, write_tables
from feederguard.report.page import render
from feederguard.report.run.page import run_context
from feederguard.report.run.view import View
from feederguard.results.stored.audit import AUDIT, Audit, load_audit
from feederguard.results.stored.calibration import CALIBRATION, Calibration, load_calibration
from feederguard.results.stored.campaign import MANIFEST, StoredCampaign
from feederguard.results.stored.run import StoredRun


@contextmanager
def _stored(folder: Path) -> Iterator[Audit | Calibration | StoredCampaign | StoredRun]:
    """The results in a folder. A file that parses can still lack an entry that the block needs."""
    try:
        if (folder / AUDIT).is_file():
            yield load_audit(folder)
        elif (folder / CALIBRATION).is_file():
            yield load_calibration(folder)
        else:
            yield StoredCampaign(folder) if (folder / MANIFEST).is_file() else StoredRun(folder)
    except KeyError as error:
        cause = f"the results are damaged: {error} is missing"
        raise ResultsError.at(cause, folder) from error


def write_report(folder: str | PathLike[str]) -> Path:
    """Write ``report.html`` into a folder of results, and return its path.

    An earlier report stays until the new one is whole.

    Args:
        folder: The folder of a run, a campaign, a threshold, an audit or a calibration.

    Raises:
        ResultsError: The folder holds no results, or damaged ones.
        RunError: The report could not be written.
    """
    with _stored(Path(folder)) as stored:
        if isinstance(stored, Audit):
            page = render("audit.html", **audit_context(stored))
        elif isinstance(stored, Calibration):
            page = render("calibration.html", **calibration_context(stored))
        elif isinstance(stored, StoredCampaign):
            page = render("campaign.html", **CampaignPage(stored).context())
        else:
            page = render("run.html", **run_context(View(stored)))
    path = Path(folder, "report.html")
    with replacing_text(path) as file:
        file.writelines(page)
    return path


def export_csv(folder: str | PathLike[str], out: str | PathLike[str] | None = None) -> list[Path]:
    """Write the tables of a folder of results as CSV files into ``out``, and return their paths.

    Args:
        folder: The folder of a run, a campaign, an audit or a calibration.
        out: Where to write. Default: ``csv`` inside ``folder``.

    Raises:
        ResultsError: The folder holds no results, or damaged ones.
        RunError: A file could not be written.
    """
    with _stored(Path(folder)) as stored:
        tables = tables_of(stored)
    return write_tables(tables, Path(folder, "csv") if out is None else Path(out))
