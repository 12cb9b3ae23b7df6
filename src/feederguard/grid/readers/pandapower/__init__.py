"""pandapower nets, from files, SimBench or pandapower's own examples."""

from feederguard.grid.readers.pandapower.edits import (
    is_open,
    switched,
    with_line_factors,
    with_taps,
)
from feederguard.grid.readers.pandapower.reading import read_pandapower
from feederguard.grid.readers.pandapower.sources import load_net

__all__ = ["is_open", "load_net", "read_pandapower", "switched", "with_line_factors", "with_taps"]
