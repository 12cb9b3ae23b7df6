"""pandapower nets, from files, SimBench or pandapower's own examples."""

from feederguard.readers.pandapower.edits import is_open, switched, with_line_factors
from feederguard.readers.pandapower.reading import read_pandapower
from feederguard.readers.pandapower.sources import load_net

__all__ = ["is_open", "load_net", "read_pandapower", "switched", "with_line_factors"]
