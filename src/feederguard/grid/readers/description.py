"""What every reader of a grid returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from feederguard.grid.network import Network, Ports, VoltageLaws
from feederguard.grid.records.taps import Tap


@dataclass(frozen=True, eq=False)
class Description:
    """A network, and the customers on it."""

    name: str
    network: Network
    ports: Ports
    elements: pd.DataFrame
    """A row for each port of each load, generator and storage: ``port``, ``name``, ``role``,
    ``p_mw`` and ``q_mvar`` (positive when consumed), ``rating_mva`` and ``profile``.

    The roles are ``load``, ``storage``, ``generator``, which alone can sit behind an inverter, and
    ``machine``, which holds its own voltage.
    """
    laws: VoltageLaws | None = None
    """Of the elements whose role is ``load``."""
    shapes: Any = None
    """The load shapes of a circuit, which ``profile`` names."""
    net: Any = None
    """The pandapower net, if that is the source."""
    script: Any = None
    """What OpenDSS needs to build the circuit again, and the ``files`` that it came from."""
    taps: Sequence[Tap] = ()
    line_types: Mapping[str, str] = field(default_factory=dict)
    """The line code or standard type of each line that has one."""
