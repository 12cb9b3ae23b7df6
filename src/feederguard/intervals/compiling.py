"""Options that keep this package's kernels quick to compile."""

from feederguard._base.compiled import kernel

_LEAN = {"error_model": "numpy"}
_INNER = _LEAN | {"no_cpython_wrapper": True, "_nrt": False}

entry = kernel(**_LEAN)
"""For a kernel that Python calls."""
inner = kernel(**_INNER)
"""For one that only other kernels call, and that makes no array."""
summing = kernel(**_INNER, fastmath={"reassoc", "contract", "nsz"})
"""Like ``inner``, but sums may be reordered. Infinities and NaN keep their meaning."""
