"""The electrical network and its ports, with nothing of the files that they came from.

Everything is in per unit on 1 MVA. A node has a *potential*, on the base voltage of its bus, and a
pair of nodes a *voltage*. With the admittance matrix ``Y``, the power fed into the network at its
nodes is ``v conj(Y v)`` MW: that of one phase, or of all three in a balanced network.
"""

from feederguard.grid.network.blocks import Blocks, Branches
from feederguard.grid.network.laws import VoltageLaws
from feederguard.grid.network.model import Network
from feederguard.grid.network.nodal import Nodal
from feederguard.grid.network.ports import Ports

__all__ = ["Blocks", "Branches", "Network", "Nodal", "Ports", "VoltageLaws"]
