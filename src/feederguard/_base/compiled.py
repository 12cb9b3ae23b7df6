"""Loops compiled with numba, whether or not its cache can be written."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A full disk costs the next process a compilation, and this one nothing."""

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Like ``njit(cache=True, **options)``, with or without the brackets."""
    if function is None:
        return partial(kernel, **options)
    # No kernel is passed as a C function, and leaving that wrapper out shortens the compilation.
    dispatcher = njit(**{"no_cfunc_wrapper": True} | options)(function)
    if dispatcher is not function:  # which it is under NUMBA_DISABLE_JIT
        with suppress(RuntimeError, OSError):  # no folder for the cache is writable
            dispatcher._cache = _OptionalCache(function)
    return dispatcher
