"""A calibration's result, and the folder that holds it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from feederguard._base.files import read_stored, read_stored_json, write_json
from feederguard.results.stored.folder import FolderKind

CALIBRATION, CORRECTIONS, LAYOUT = "calibration.json", "corrections.toml", "layout.json"
CALIBRATION_FOLDER = FolderKind(
    "calibration", "calibration", CALIBRATION, 1, (CORRECTIONS, LAYOUT, "report.html")
)
PROPOSALS = ("phases", "taps", "powers", "lines", "offsets")


def _listed(name: str, text: str) -> property:
    return property(lambda self: self.summary[name], doc=text)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a recording shows about the records. Each list holds dictionaries, as in its file.

    Attributes:
        summary: The content of ``calibration.json``.
        corrections_toml: The text of ``corrections.toml``.
        layout: What a drawing of the feeder needs.
        folder: Where it is stored, or ``None``.
    """

    summary: dict[str, Any]
    corrections_toml: str
    layout: dict[str, Any]
    folder: Path | None = None

    phases = _listed("phases", "Customers to move: ``bus``, ``recorded`` and ``proposed``.")
    taps = _listed("taps", "``transformer``, ``recorded``, ``proposed`` and ``or_lie``.")
    offsets = _listed("offsets", "``bus``, ``phase``, and the ``proposed`` offset in pu.")
    powers = _listed("powers", "``bus``, and the ``proposed`` multiplier of its powers.")
    lines = _listed("lines", "``line_type``, and the ``proposed`` factor on its impedance.")
    suspects = _listed("suspects", "Meters that err beyond their class: ``bus`` and ``why``.")
    undecided = _listed("undecided", "What the readings cannot settle: ``kind`` and ``why``.")

    def __repr__(self) -> str:
        counts = (f"{len(self.summary[name])} {name}" for name in (*PROPOSALS, "undecided"))
        return f"Calibration({', '.join(counts)})"

    @property
    def validation(self) -> pd.DataFrame:
        """For each meter, its error and the smallest lie that is named, on held-out time."""
        return pd.DataFrame(self.summary["validation"])

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> Calibration:
        """Store it, ``calibration.json`` last: a folder that has that file is whole.

        Args:
            folder: Where to. Other files there are left alone.
            overwrite: Whether an earlier calibration may be replaced.

        Returns:
            The same calibration, with its ``folder``.

        Raises:
            ResultsError: If the folder is taken, or cannot be made.
            RunError: If a file cannot be written.
        """
        with CALIBRATION_FOLDER.writing(Path(folder), overwrite) as staging:
            write_json(staging / CALIBRATION, self.summary)
            write_json(staging / LAYOUT, self.layout)
            (staging / CORRECTIONS).write_text(self.corrections_toml, encoding="utf-8")
        return replace(self, folder=Path(folder))


def load_calibration(folder: str | PathLike[str]) -> Calibration:
    """Open the folder of a calibration.

    Args:
        folder: What ``feederguard calibrate`` wrote.

    Returns:
        The calibration, with ``corrections.toml`` as it stands now.

    Raises:
        ResultsError: If a file is missing, damaged or from a later release.
    """
    folder = Path(folder)
    return Calibration(
        CALIBRATION_FOLDER.read_head(folder),
        read_stored(folder / CORRECTIONS, lambda path: path.read_text(encoding="utf-8-sig")),
        read_stored_json(folder / LAYOUT),
        folder,
    )
