"""Turning mosaik's inputs into vectors, and naming what is wired wrongly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from feederguard.arrays import BoolArray, FloatArray
from feederguard.errors import WiringError
from feederguard.simulators.attributes import Attribute

_PLAUSIBLE_PU = 3.0  # no grid runs at three times its nominal voltage


class Inputs:
    """The inputs of one parent entity and its children.

    A parent's vector covers the first ``customers`` children.
    """

    def __init__(
        self,
        sid: str,
        parent: str,
        children: Sequence[str],
        customers: int,
        attributes: Sequence[Attribute],
    ) -> None:
        self._sid, self._parent, self._children, self._customers = sid, parent, children, customers
        self._attributes = {attribute.name: attribute for attribute in attributes}
        # Per attribute: (child position or -1 for the parent, source) -> value.
        self._values: dict[str, dict[tuple[int, str], Any]] = {n: {} for n in self._attributes}

    def begin_step(self) -> None:
        for name, attribute in self._attributes.items():
            if not attribute.held:
                self._values[name].clear()

    def receive(self, position: int, data: Mapping[str, Mapping[str, Any]]) -> None:
        for name, sources in data.items():
            for source, value in sources.items():
                self._values[name][position, source] = value

    def error(self, attribute: Attribute, cause: str, position: int = -1) -> WiringError:
        entity = self._parent if position < 0 else self._children[position]
        return WiringError(f"{self._sid}.{entity}, input {attribute.name}: {cause}")

    def connected(self, attribute: Attribute) -> BoolArray:
        """Which children have a source, be it only for ``None``."""
        mask = np.zeros(len(self._children), bool)
        for position, _ in self._values[attribute.name]:
            mask[slice(self._customers) if position < 0 else position] = True
        return mask

    def require(self, attribute: Attribute, needed: BoolArray | None = None) -> None:
        """Insist on a source for each of the ``needed`` children, or else for any child."""
        connected = self.connected(attribute)
        lacking = np.flatnonzero(~connected & (True if needed is None else needed))
        if len(lacking) and not connected.any():
            raise self.error(attribute, "is not connected, on the parent or on any child")
        if len(lacking) and needed is not None:
            raise self.error(attribute, "is not connected", int(lacking[0]))

    def vector(self, attribute: Attribute, default: float | FloatArray = np.nan) -> FloatArray:
        """One value per child: its source's, the sum of its sources, or ``default``."""
        total, sources = np.zeros(len(self._children)), np.zeros(len(self._children), int)
        for (position, source), value in self._values[attribute.name].items():
            if value is not None:
                where = slice(self._customers) if position < 0 else position
                size = self._customers if position < 0 else None
                total[where] += self._numbers(attribute, value, position, source, size)
                sources[where] += 1
        if not attribute.summed and sources.max() > 1:
            clash = int(sources.argmax())
            raise self._clash(attribute, (clash, -1))
        return np.where(sources > 0, total, default)

    def of_parent(self, attribute: Attribute, default: FloatArray) -> FloatArray:
        """A parent's own input, as a vector of the length of ``default``."""
        given = [(s, v) for (_, s), v in self._values[attribute.name].items() if v is not None]
        if len(given) > 1:
            raise self._clash(attribute, (-1,))
        if not given:
            return default
        source, value = given[0]
        return np.zeros(len(default)) + self._numbers(attribute, value, -1, source, len(default))

    def _clash(self, attribute: Attribute, positions: tuple[int, ...]) -> WiringError:
        keys = [key for key in self._values[attribute.name] if key[0] in positions]
        names = " and ".join(source for _, source in keys)
        return self.error(attribute, f"takes one source, and has {names}", max(keys)[0])

    def _numbers(
        self, attribute: Attribute, value: Any, position: int, source: str, size: int | None
    ) -> FloatArray:
        def wrong(cause: str) -> WiringError:
            return self.error(attribute, f"{source} sent {cause}", position)

        try:
            numbers = np.asarray(value, float)
        except (TypeError, ValueError):
            raise wrong(f"{value!r:.60}, which is not a number") from None
        one_for_all = numbers.ndim == 0 and (attribute.broadcast or attribute.parent_only)
        if size is None and numbers.ndim:
            raise wrong(f"a vector of length {len(numbers)}, and a child takes one number")
        if size is not None and numbers.shape != (size,) and not one_for_all:
            got = f"a vector of length {numbers.size}" if numbers.ndim else "one number"
            raise wrong(f"{got}, and a vector of length {size} is expected")
        if attribute.true_voltage and (numbers > _PLAUSIBLE_PU).any():
            raise wrong(f"{np.nanmax(numbers):g}, which looks like volts; per unit is expected")
        if attribute.summed and not np.isfinite(numbers).all():
            raise wrong("NaN or infinity, and a power must be finite")
        return numbers
