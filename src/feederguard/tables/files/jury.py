"""What the meters of a table agree on, when up to M of them may send anything."""

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.errors import name_some
from feederguard.tables.files.cells import Column, Findings
from feederguard.tables.headings.buses import BusFinder, Meter

EXPORTER = -1
"""The voter of a cell that no one meter wrote, such as the time of a row that all share."""


class Jury:
    """Counts meters for every guess and every refusal that rests on what meters send.

    A *voter* is a customer, whatever its ports, columns and rows, or the substation meter.

    Attributes:
        liars: M, the most voters that may send anything.
    """

    def __init__(self, finder: BusFinder, findings: Findings, liars: int) -> None:
        self._findings, self.liars = findings, liars
        self._labels = [finder.label(slot) for slot in range(finder.size)]
        firsts: dict[str, int] = {}
        ports = len(finder.buses)
        self._of_slot = [firsts.setdefault(self._labels[port], port) for port in range(ports)]
        self._of_slot += [ports] * len(finder.outlets)
        self._excused: dict[int, tuple[str, int]] = {}

    def voter(self, meter: Meter | None) -> int:
        """Meters that the table of meters lacks are one voter together."""
        return self._of_slot[meter.slots[0]] if meter and meter.slots else len(self._of_slot)

    def enough(self, voters: IntArray | Iterable[int]) -> bool:
        """Whether these cannot all be liars."""
        distinct = set(np.unique(voters).tolist() if isinstance(voters, np.ndarray) else voters)
        return EXPORTER in distinct or len(distinct) > self.liars

    def vote(self, voters: IntArray, yes: BoolArray, no: BoolArray) -> Literal["yes", "no", "open"]:
        """Return "yes" for a margin above M, and "open" if the liars could have tipped it."""
        ayes = len(np.unique(voters[yes]))
        margin = ayes - len(np.unique(voters[no]))
        if margin > self.liars:
            return "yes"
        return "open" if ayes and margin > -self.liars else "no"

    def least(self, voters: IntArray, values: FloatArray) -> float:
        """The least value that more than M voters reach down to. NaN if fewer have a value."""
        order = np.argsort(values)  # NaN comes last
        firsts = np.sort(np.unique(voters[order], return_index=True)[1])
        return float(values[order[firsts[self.liars]]]) if len(firsts) > self.liars else np.nan

    def excuse(
        self, bad: BoolArray, voters: IntArray, lines: IntArray, describe: Callable[[int], str]
    ) -> None:
        """Take note of unreadable cells, which the caller then treats as missing.

        They become errors once more than M voters have any.
        """
        if not bad.any():
            return
        rows = np.flatnonzero(bad)
        culprits, firsts = np.unique(voters[rows], return_index=True)
        if self.enough([*self._excused, *culprits.tolist()]):
            self.refuse()
            self._findings.add_rows(bad, lines, describe)
            return
        for voter, row in zip(culprits.tolist(), rows[firsts].tolist(), strict=True):
            if voter not in self._excused:
                self._excused[voter] = (describe(row), int(lines[row]))

    def excuse_cells(self, bad: BoolArray, column: Column, cause: str) -> None:
        self.excuse(bad, column.voters, column.lines, lambda cell: f"{column.show(cell)} {cause}")

    def refuse(self) -> None:
        """Turn what was excused into errors."""
        for cause, line in self._excused.values():
            self._findings.add(cause, line)
        self._excused.clear()

    def names(self, voters: Iterable[int], words: str) -> str:
        labels = [*self._labels, "meters that tables.meters lacks"]
        return name_some(words, (labels[voter] for voter in sorted(set(voters))), 4)

    def report(self) -> None:
        for voter, (cause, line) in self._excused.items():
            self._findings.warn(
                f"{self._findings.row_word} {line}: {cause} Until then, "
                f"{self.names([voter], 'each unreadable value or time of')} is a missing reading"
            )
