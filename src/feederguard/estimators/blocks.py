"""Products with a matrix that falls into independent blocks, as on a grid of many islands."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feederguard.arrays import FloatArray

_SMALL = 250_000  # entries; below this, one dense product wins anyway


class BlockMatrix:
    def __init__(self, matrix: FloatArray) -> None:
        self._shape = height, _ = matrix.shape
        self._blocks: list[tuple[Any, Any, FloatArray]] = [(..., ..., matrix)]
        if matrix.size > _SMALL and np.count_nonzero(matrix) < matrix.size / 3:
            pattern = sparse.csr_array(matrix != 0)
            graph = sparse.block_array([[None, pattern], [pattern.T, None]])
            count, labels = connected_components(graph)
            # Blocks too small to be worth a call of their own are taken together.
            labels[np.bincount(labels)[labels] < 20] = count
            self._blocks = []
            for label in np.unique(labels):
                rows, columns = (np.flatnonzero(s == label) for s in np.split(labels, [height]))
                self._blocks.append((rows, columns, matrix[np.ix_(rows, columns)]))

    def times(self, vector: FloatArray) -> FloatArray:
        product = np.empty(self._shape[0])
        for rows, columns, block in self._blocks:
            product[rows] = block @ vector[columns]
        return product

    def transposed_times(self, vector: FloatArray) -> FloatArray:
        product = np.empty(self._shape[1])
        for rows, columns, block in self._blocks:
            product[columns] = vector[rows] @ block
        return product
