"""HTML and plots from stored results."""

from pathlib import Path

from feederguard.report.results import Results


def write_report(folder: Path) -> Path:
    return folder / "report.html"


__all__ = ["Results", "write_report"]
