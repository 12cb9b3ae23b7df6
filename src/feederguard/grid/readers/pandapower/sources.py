"""From the text of ``grid.source`` to a pandapower net."""

from __future__ import annotations

import copy
import inspect
import random
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from feederguard._base.logs import silenced
from feederguard.errors import FeederguardWarning, GridError, MissingExtraError, suggest
from feederguard.grid.readers.pandapower.files import read_net

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Some Kerber grids draw their cable types from Python's global generator. A name must always
# mean the same grid, whatever the scenario's seed.
_CONSTRUCTOR_SEED = 0


def load_net(source: str) -> pandapowerNet:
    """Return a new net from "pandapower:NAME", "simbench:CODE", or a .json or .xlsx file."""
    prefix, colon, name = (part.strip() for part in source.partition(":"))
    with _quiet():
        if colon and prefix.lower() == "pandapower":
            return _construct(name)
        if colon and prefix.lower() == "simbench":
            return _simbench(name)
        path = Path(source)
        if not path.suffix and not path.exists():
            raise GridError(
                f'\'{source}\' is not a grid source. Write "pandapower:NAME", "simbench:CODE", '
                '"line:N", or the path of a .dss, .json or .xlsx file.'
            )
        return read_net(path)


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide deprecation warnings and log lines, which are about the libraries and not the grid."""
    with silenced("pandapower", "simbench"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", FeederguardWarning)
        yield


def _construct(name: str) -> pandapowerNet:
    constructors = _constructors()
    constructor = constructors[_choose(name, constructors, "one of pandapower's example grids")]
    state = random.getstate()
    random.seed(_CONSTRUCTOR_SEED)
    try:
        return constructor()
    finally:
        random.setstate(state)


def _constructors() -> dict[str, Callable[[], pandapowerNet]]:
    """The public functions defined in pandapower.networks that need no argument."""
    import pandapower.networks

    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if not name.startswith("_")
        and function.__module__.startswith("pandapower.networks.")
        and not any(
            parameter.default is parameter.empty
            and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            for parameter in inspect.signature(function).parameters.values()
        )
    }


def _simbench(code: str) -> pandapowerNet:
    try:
        import simbench
    except ImportError as cause:
        raise MissingExtraError.of("simbench", f"The grid 'simbench:{code}'") from cause

    codes = simbench.collect_all_simbench_codes()
    return copy.deepcopy(_extract_simbench(_choose(code, codes, "a SimBench code")))


@lru_cache(maxsize=2)
def _extract_simbench(code: str) -> pandapowerNet:
    """SimBench parses its whole data set for each grid, and a campaign asks again for each run."""
    import simbench

    return simbench.get_simbench_net(code)


def _choose(word: str, known: Iterable[str], what: str) -> str:
    """Return the known spelling of `word`, which may be in any letter case, and with - for _."""
    spellings = {name.lower().replace("-", "_"): name for name in known}
    if (key := word.lower().replace("-", "_")) not in spellings:
        raise GridError(f"'{word}' is not {what}; {suggest(word, spellings.values())}")
    return spellings[key]
