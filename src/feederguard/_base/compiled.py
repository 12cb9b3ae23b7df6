"""Loops compiled with numba, and a cache that notices every change to what they contain.

numba builds the kernels that a kernel calls, and the global constants that it reads, into its
machine code. Its own cache looks only at the caller's file.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from functools import partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

_LIBRARIES = {"numpy", "numba", *sys.stdlib_module_names}


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _contents(value: Any, names: set[str], seen: set[Any]) -> Iterator[Any]:
    """All that a value brings into a kernel that uses ``names``, alike in every process.

    It is taken from the loaded code, since the files may have changed after their import.
    """
    parts: Any = ()
    if is_jitted(value) and value not in seen:
        seen.add(value)
        function = value.py_func
        names = _names(function.__code__)
        used = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = function.__code__, function.__defaults__, value.targetoptions, used, cells
    elif isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in _LIBRARIES:
        unseen = {name for name in names & vars(value).keys() if (value, name) not in seen}
        seen.update((value, name) for name in unseen)
        parts = [{name: vars(value)[name] for name in unseen}]
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_consts, value.co_names, value.co_varnames
    elif isinstance(value, tuple | list | set | frozenset | dict):
        parts = value.items() if isinstance(value, dict) else value
        parts = parts if isinstance(value, tuple | list) else sorted(parts)
    elif isinstance(value, np.ndarray):
        parts = value.dtype, value.shape, value.tobytes()
    elif isinstance(value, type):  # such as a named tuple or an enumeration
        parts = getattr(value, "_fields", ()), dict(getattr(value, "__members__", {}))
    elif np.isscalar(value) or isinstance(value, np.dtype | Enum):
        yield value
    yield getattr(value, "__name__", type(value).__name__), len(parts)
    for part in parts:
        yield from _contents(part, names, seen)


class _KernelCache(FunctionCache):
    """Valid while a kernel, those that it calls, and the constants of them all are unchanged."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Not sooner than the first call, since a kernel may call one that is defined after it.
        contents = repr(list(_contents(self._dispatcher, set(), set())))
        self._cache_file._source_stamp = hashlib.sha256(contents.encode()).hexdigest()
        return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs the next process a compilation, and no more
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Like ``njit(cache=True, **options)``, with or without the brackets."""
    if function is None:
        return partial(kernel, **options)
    # No kernel is passed as a C function, and leaving that wrapper out shortens the compilation.
    dispatcher = njit(**{"no_cfunc_wrapper": True} | options)(function)
    if dispatcher is not function:  # which it is under NUMBA_DISABLE_JIT
        with suppress(RuntimeError, OSError):  # no folder for the cache is writable
            dispatcher._cache = _KernelCache(dispatcher)
    return dispatcher
