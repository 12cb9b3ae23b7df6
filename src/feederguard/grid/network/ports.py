"""Ports: the pairs of nodes at which customers draw power and their meters read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.grid.network.blocks import scatter


def voltage_between(plus: IntArray, minus: IntArray, size: int) -> sparse.csr_array:
    """The matrix that takes the potentials of ``size`` nodes to ``v[plus] - v[minus]``."""
    rows, signs = np.arange(len(plus))[:, None], np.tile([1 + 0j, -1], (len(plus), 1, 1))
    return scatter([(rows, np.column_stack([plus, minus]), signs)], (len(plus), size)).real.tocsr()


@dataclass(frozen=True, eq=False)
class Ports:
    """A port's voltage is ``(v[plus] - v[minus]) / base``. The ports of one bus are adjacent."""

    plus: IntArray
    minus: IntArray
    """-1 is earth."""
    base: FloatArray
    """1, √3 between two phases, or 2 across a split-phase service, times the ratio of the bus's
    own base voltage to that of its nodes."""
    bus: NDArray[Any]
    """pandapower's indices, or names in lower case."""
    phase: NDArray[Any] | None = None
    """``a``, ``b``, ``c``, ``ab``, ``bc`` or ``ca``; ``None`` in a balanced network."""

    @property
    def size(self) -> int:
        return len(self.plus)

    @cached_property
    def meter(self) -> IntArray:
        """The meter that owns each port: one per bus, numbered in order."""
        return np.r_[0, np.cumsum(self.bus[1:] != self.bus[:-1])].astype(np.int64)

    def incidence(self, nodes: int) -> sparse.csr_array:
        """Shape (nodes, ports). Its transpose takes potentials to the ports' voltages."""
        scaled = sparse.diags_array(1 / self.base) @ voltage_between(self.plus, self.minus, nodes)
        return scaled.T.tocsr()
