"""Where the inverters stand, and which ports belong to one device."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.grid.feeder import Feeder


class Sites:
    """The ports that have an inverter, grouped into devices.

    The ports of one generator form one device. Where a port has no generator, those of one load
    do. The methods take and return arrays whose last axis runs over ``ports``.

    Attributes:
        ports: The positions of the ports that have an inverter, ascending.
        device: The number of the device at each of them.
    """

    def __init__(self, feeder: Feeder, present: BoolArray) -> None:
        self.ports: IntArray = np.flatnonzero(present)
        self.device: IntArray = np.arange(len(self.ports))
        if not feeder.balanced and len(self.ports):
            self.device = np.unique(_linked(feeder)[self.ports], return_inverse=True)[1]
        self._order = np.argsort(self.device, kind="stable")
        counts = np.bincount(self.device)
        self._starts = np.cumsum(counts) - counts
        self._single = len(counts) == len(self.ports)
        self.port_count: IntArray = counts[self.device]
        """How many ports the device at each port has."""
        self.device_count = len(counts)

    def combine(self, how: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce ``values`` over each device's ports, and give every one of them the result."""
        if self._single:
            return values
        return how.reduceat(values[..., self._order], self._starts, axis=-1)[..., self.device]

    def mean(self, values: FloatArray) -> FloatArray:
        """The mean over each device's ports."""
        return values if self._single else self.combine(np.add, values) / self.port_count

    def spread(self, before: FloatArray, after: FloatArray) -> FloatArray:
        """``after``, with a change at some ports of a device carried to its other ports."""
        if self._single:
            return after
        changed = after != before
        source = self.combine(np.maximum, np.where(changed, np.arange(len(self.ports)), -1))
        return np.where(changed | (source < 0), after, np.take_along_axis(after, source, axis=-1))


def _linked(feeder: Feeder) -> IntArray:
    """A label for each port, shared by the ports that an element spans."""
    rows = feeder.elements
    port, role = rows["customer"].to_numpy(), rows["role"].to_numpy()
    generator = (role == "generator") & (rows["rating_mva"].to_numpy() > 0)
    links = generator | ((role == "load") & ~np.isin(port, port[generator]))
    keys = [role[links], rows["name"].to_numpy()[links], feeder.meter_of[port[links]]]
    element = rows[links].groupby(keys, sort=False).ngroup().to_numpy()
    spans = sparse.coo_array(
        (np.ones(len(element)), (port[links], element)), shape=(feeder.size, len(element) + 1)
    )
    return connected_components(spans @ spans.T, directed=False)[1]
