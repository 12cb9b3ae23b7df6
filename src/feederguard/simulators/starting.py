"""The entries by which mosaik starts the simulators."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Iterable
from typing import Any

from feederguard.errors import ScenarioError, suggest
from feederguard.simulators import SIMULATOR_NAMES
from feederguard.simulators.mosaik_internals import refuse_dead_connections


def sim_config(processes: bool | Iterable[str] = False) -> dict[str, Any]:
    """A new ``sim_config`` with every simulator under its class name. Add yours with ``|``.

    From then on, a call to a simulator whose process has died raises, where mosaik alone would
    wait forever.

    Args:
        processes: The simulators that mosaik starts as processes of their own; ``True`` is all
            of them. Run such a world with ``run_world``.

    Returns:
        The dictionary for ``mosaik.World``.

    Raises:
        ScenarioError: If ``processes`` names no simulator of ours.

    Example:
        >>> sim_config()["MeterSim"]
        {'python': 'feederguard.simulators:MeterSim'}
    """
    refuse_dead_connections()
    if isinstance(processes, bool):
        processes = SIMULATOR_NAMES if processes else ()
    config: dict[str, Any] = {
        name: {"python": f"feederguard.simulators:{name}"} for name in SIMULATOR_NAMES
    }
    # mosaik's own %(python)s breaks on a path with a space in it.
    python = shlex.quote(sys.executable).replace("%", "%%")
    for name in [processes] if isinstance(processes, str) else processes:
        if name not in config:
            raise ScenarioError(f"processes: '{name}' is unknown; {suggest(name, config)}")
        command = f"{python} -m feederguard.simulators {name} %(addr)s"
        config[name] = {"cmd": command, "posix": True}
    return config
