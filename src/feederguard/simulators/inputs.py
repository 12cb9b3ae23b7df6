"""Turning mosaik's inputs into a step's signals, and naming what is wired wrongly."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.errors import WiringError
from feederguard.steps.attributes import Attribute
from feederguard.steps.base import SignalTable, misfit

_PLAUSIBLE_PU = 3.0  # no grid runs at three times its nominal voltage


class Inputs:
    """The inputs of one parent entity and its children.

    A parent's vector covers the first ``customers`` of the ``size`` children, which ``child``
    names by their position.
    """

    def __init__(
        self,
        sid: str,
        parent: str,
        child: Callable[[int], str],
        size: int,
        customers: int,
        attributes: Sequence[Attribute],
    ) -> None:
        self._sid, self._parent, self._child = sid, parent, child
        self._size, self._customers = size, customers
        self._attributes = {attribute.name: attribute for attribute in attributes}
        # Per attribute: (child position or -1 for the parent, source) -> float, array or None.
        self._values: dict[str, dict[tuple[int, str], Any]] = {n: {} for n in self._attributes}
        self._fleeting = [self._values[a.name] for a in attributes if not a.held]
        self._at_start = True
        self._connected: dict[str, BoolArray] = {}

    def begin_step(self, time: int) -> None:
        self._at_start, self._connected = time == 0, {}
        for values in self._fleeting:
            values.clear()

    def receive(self, position: int, data: Mapping[str, Mapping[str, Any]]) -> None:
        """Check and copy one entity's inputs. ``None`` leaves a held value in force."""
        for name, sources in data.items():
            attribute = self._attributes.get(name)
            if attribute is None:  # mosaik lets an output be connected as an input
                known = ", ".join(self._attributes) or "none"
                cause = f"is an output of this entity; the inputs are {known}"
                raise self.error(Attribute(name, ""), cause, position)
            values = self._values[name]
            for source, value in sources.items():
                if value is None:
                    values.setdefault((position, source), None)
                    continue
                try:
                    values[position, source] = self._checked(attribute, value, position)
                except ValueError as sent:
                    raise self.error(attribute, f"{source} sent {sent}", position) from None

    def sources(self, attribute: Attribute) -> set[str]:
        """The full names of the entities that are connected."""
        return {source for _, source in self._values[attribute.name]}

    def error(self, attribute: Attribute, cause: str, position: int = -1) -> WiringError:
        entity = self._parent if position < 0 else self._child(position)
        return WiringError(f"{self._sid}.{entity}, input {attribute.name}: {cause}")

    def connected(self, attribute: Attribute) -> BoolArray:
        """Which children have a source, be it only for ``None``."""
        if attribute.name not in self._connected:
            mask = self._connected[attribute.name] = np.zeros(self._size, bool)
            for position, _ in self._values[attribute.name]:
                mask[slice(self._customers) if position < 0 else position] = True
        return self._connected[attribute.name]

    def require(self, attribute: Attribute, needed: BoolArray | None = None) -> None:
        """Insist on a source for each of the ``needed`` children, or else for any child."""
        if needed is None and self._values[attribute.name]:
            return
        connected = self.connected(attribute)
        lacking = np.flatnonzero(~connected & (True if needed is None else needed))
        if len(lacking) and not connected.any():
            raise self.error(attribute, "is not connected, on the parent or on any child")
        if len(lacking) and needed is not None:
            raise self.error(attribute, "is not connected", int(lacking[0]))

    def signals(self) -> SignalTable:
        """What has arrived, as a step takes it."""
        signals = SignalTable()
        for name, values in self._values.items():
            if given := [(p, value) for (p, _), value in values.items() if value is not None]:
                signals[self._attributes[name]] = self._merged(self._attributes[name], given)
        return signals

    def _merged(self, attribute: Attribute, given: list[tuple[int, Any]]) -> float | FloatArray:
        """A value per child: its source's, the sum of its sources, or NaN."""
        size, customers = self._size, self._customers
        if len(given) == 1 and given[0][0] < 0 and (attribute.parent_only or size == customers):
            return given[0][1]
        if attribute.parent_only:
            raise self._clash(attribute, (-1,))
        positions = np.array([p for p, _ in given if p >= 0], int)
        total = np.bincount(positions, [v for p, v in given if p >= 0], size).astype(float)
        sources = np.bincount(positions, minlength=size)
        for position, value in given:
            if position < 0:
                total[:customers] += value
                sources[:customers] += 1
        if not attribute.summed and sources.max() > 1:
            raise self._clash(attribute, (int(sources.argmax()), -1))
        return np.where(sources > 0, total, np.nan)

    def _clash(self, attribute: Attribute, positions: tuple[int, ...]) -> WiringError:
        keys = [key for key in self._values[attribute.name] if key[0] in positions]
        names = " and ".join(source for _, source in keys)
        return self.error(attribute, f"takes one source, and has {names}", max(keys)[0])

    def _checked(self, attribute: Attribute, value: Any, position: int) -> float | FloatArray:
        """A private copy of a value, or a ``ValueError`` that says what was sent."""
        if not isinstance(value, float):
            try:
                value = np.array(value, float)
            except (TypeError, ValueError, OverflowError):
                raise ValueError(f"{value!r:.60}, which is not a number") from None
            value = value if value.ndim else float(value)
        single = isinstance(value, float)
        if position >= 0 and not single:
            raise ValueError(f"a vector of length {value.size}, and a child takes one number")
        if position < 0 and not attribute.parent_only and not self._fits_parent(attribute, value):
            raise ValueError(misfit(value, self._customers))
        if attribute.true_voltage:
            highest = value if single else np.fmax.reduce(value, axis=None, initial=0)
            if highest > _PLAUSIBLE_PU:
                raise ValueError(f"{highest:g}, which looks like volts; per unit is expected")
        if attribute.summed and not (math.isfinite(value) if single else np.isfinite(value).all()):
            raise ValueError("NaN or infinity, and a power must be finite")
        return value

    def _fits_parent(self, attribute: Attribute, value: float | FloatArray) -> bool:
        if not isinstance(value, float):
            return value.shape == (self._customers,)
        # At the start, one number is a shifted connection's initial data. For a power it must be
        # 0, since any other could be meant for each customer or for all together.
        return attribute.broadcast or (self._at_start and not (attribute.summed and value))
