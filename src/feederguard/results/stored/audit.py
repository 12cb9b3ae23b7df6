"""An audit's result, and the folder that holds it."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from feederguard._base.files import read_stored, read_stored_json, write_json
from feederguard.results.stored.folder import FolderKind

AUDIT, EXPOSURE, LAYOUT, WORST = "audit.json", "exposure.parquet", "layout.json", "worst.toml"
AUDIT_FOLDER = FolderKind("audit", "audit", AUDIT, 1, (EXPOSURE, LAYOUT, WORST, "report.html"))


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
        with AUDIT_FOLDER.writing(Path(folder), overwrite) as staging:
            write_json(staging / AUDIT, self.summary)
            self.exposure.to_parquet(staging / EXPOSURE, index=False)
            write_json(staging / LAYOUT, self.layout)
            (staging / WORST).write_text(self.worst_toml, encoding="utf-8")
        return replace(self, folder=folder)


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
        AUDIT_FOLDER.read_head(folder),
        read_stored(folder / EXPOSURE, pd.read_parquet),
        read_stored_json(folder / LAYOUT),
        read_stored(folder / WORST, lambda path: path.read_text(encoding="utf-8")),
        folder,
    )
