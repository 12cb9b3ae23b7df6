"""HTML, plots and CSV files from stored results."""

from feederguard.report.folders import export_csv, write_report
from feederguard.report.results import Results

__all__ = ["Results", "export_csv", "write_report"]
