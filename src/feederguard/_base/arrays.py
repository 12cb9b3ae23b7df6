"""Array types, and the random streams that a seed splits into."""

import zlib
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
ComplexArray: TypeAlias = NDArray[np.complex128]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]


def random_stream(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """Return a generator of its own for one purpose, so that no draw disturbs another."""
    entropy = [seed, zlib.crc32(purpose.encode()), *(key % 2**64 for key in keys)]
    return np.random.default_rng(entropy)


def read_only(values: FloatArray) -> FloatArray:
    """A view through which a plug-in cannot change the values."""
    view = values.view()
    view.flags.writeable = False
    return view
