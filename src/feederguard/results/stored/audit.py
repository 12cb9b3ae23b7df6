"""An audit's result, and the folder that holds it."""

from __future__ import annotations

import tomllib
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from feederguard._base.files import (
    LOCK,
    acquire_lock,
    read_stored,
    read_stored_json,
    read_versioned,
    refuse_file,
    replacing,
    write_json,
    writing_results,
)
from feederguard.errors import Problem, ResultsError

AUDIT_FORMAT = 1
AUDIT, EXPOSURE, LAYOUT, WORST = "audit.json", "exposure.parquet", "layout.json", "worst.toml"
_FILES = (AUDIT, EXPOSURE, LAYOUT, WORST, "report.html")


@dataclass(frozen=True, eq=False)
class Audit:
    """What M liars could do to a feeder, and which meters to harden.

    Attributes:
        summary: The content of ``audit.json``.
        exposure: A row for each port, with the bounds ``exposure_low_pu`` and
            ``exposure_high_pu``, and ``can_hide`` and ``can_fake``.
        layout: What a drawing of the feeder needs.
        worst_toml: The text of a scenario file that plays the worst attack.
        folder: Where it is stored, or ``None``.
    """

    summary: dict[str, Any]
    exposure: pd.DataFrame
    layout: dict[str, Any]
    worst_toml: str
    folder: Path | None = None

    def __repr__(self) -> str:
        return (
            f"Audit(largest exposure {self.summary['exposure']['max_low_pu']:.3g} pu, "
            f"worst_meters={self.worst_meters}, harden={self.harden})"
        )

    @property
    def worst_meters(self) -> list[Any]:
        """The buses of the M meters that leave the largest exposure when they lie."""
        return self.summary["worst_meters"]

    @property
    def harden(self) -> list[Any]:
        """The buses to put into ``meters.trusted``, in order of benefit."""
        return self.summary["harden"]

    @property
    def hardening(self) -> pd.DataFrame:
        """The order with the substation meter as a candidate too, and the exposure after each."""
        return pd.DataFrame(self.summary["hardening"])

    @property
    def worst_scenario(self) -> dict[str, Any]:
        """The tables of a scenario that plays the worst attack, for ``feederguard.run``."""
        return tomllib.loads(self.worst_toml)

    def save(self, folder: Path, overwrite: bool = False) -> Audit:
        """Store it, ``audit.json`` last: a folder that has that file is whole.

        Args:
            folder: Where to. Other files there are left alone.
            overwrite: Whether an earlier audit may be replaced.

        Returns:
            The same audit, with its ``folder``.

        Raises:
            ResultsError: If the folder is taken, or cannot be made.
            RunError: If a file cannot be written.
        """
        refuse_occupied(folder, overwrite)
        lock = acquire_lock(folder, "another audit is writing here")
        try:
            # The files take their places in the reverse order, once all are written.
            with (
                writing_results(folder),
                replacing(folder / AUDIT) as summary,
                replacing(folder / EXPOSURE) as exposure,
                replacing(folder / LAYOUT) as layout,
                replacing(folder / WORST) as worst,
            ):
                write_json(summary, self.summary)
                self.exposure.to_parquet(exposure, index=False)
                write_json(layout, self.layout)
                worst.write_text(self.worst_toml, encoding="utf-8")
                for name in _FILES:
                    (folder / name).unlink(missing_ok=True)
        finally:
            lock.release()
            with suppress(OSError):
                (folder / LOCK).unlink()
        return replace(self, folder=folder)


def refuse_occupied(folder: Path, overwrite: bool) -> None:
    """Only an earlier audit may be replaced, and only when that was asked for."""
    refuse_file(folder)
    names = {path.name for path in folder.glob("*")} - {LOCK}
    if names and not overwrite:
        cause = "is not empty; choose another folder, or add --overwrite (overwrite=True in Python)"
        raise ResultsError(Problem(cause, folder))
    if AUDIT not in names and (clash := sorted(names & set(_FILES))):
        raise ResultsError(Problem(f"holds {clash[0]} but no audit; choose another folder", folder))


def load_audit(folder: str | PathLike[str]) -> Audit:
    """Open the folder of an audit.

    Args:
        folder: What ``feederguard audit`` wrote.

    Returns:
        The audit.

    Raises:
        ResultsError: If a file is missing, damaged or from a later release.
    """
    folder = Path(folder)
    return Audit(
        read_versioned(folder / AUDIT, AUDIT_FORMAT),
        read_stored(folder / EXPOSURE, pd.read_parquet),
        read_stored_json(folder / LAYOUT),
        read_stored(folder / WORST, lambda path: path.read_text(encoding="utf-8")),
        folder,
    )
