"""A simulator's model, stepped by its caller on signals that are passed by reference."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr
from feederguard.steps.attributes import Attribute

Signals = dict[Attribute, Any]
"""The latest value of each attribute. Nobody changes a value once it stands here."""


class Stage:
    """One parent entity of a simulator, outside mosaik's scheduler.

    It takes each of its inputs that it finds among the signals, and checks none of them.

    Args:
        simulator: The class whose model this is.
        models: The models and settings that all stages of a run share.
        reads: For an input that does not come from the attribute of its own name, its source.
        ignores: Inputs that stay unconnected.
        **params: The parent's parameters of its own.
    """

    def __init__(
        self,
        simulator: type[BusSimulator],
        models: Models,
        *,
        reads: Mapping[Attribute, Attribute] | None = None,
        ignores: Collection[Attribute] = (),
        **params: Any,
    ) -> None:
        host, name = simulator(), simulator.__name__
        host.init(name, models.setup.time.step_s, step_size=1)
        self._unit = host.build({"models": models, **params})
        size, sources = self._unit.customers, {attr.VM_SENSED: attr.VM, **(reads or {})}
        child = partial(self._unit.child_name, host.child, "")
        self._inputs = Inputs(name, host.parent, child, size, size, host.inputs)
        self._links = [(sources.get(a, a), a) for a in host.inputs if a not in ignores]

    def step(self, time_s: float, signals: Signals) -> Signals:
        """Make a step, and return its outputs."""
        return self._unit.step(time_s, self._read(signals))

    def repeat(self, time_s: float, signals: Signals) -> Signals:
        """Step again at the same time, in a same-time loop."""
        return self._unit.repeat(time_s, self._read(signals))

    def _read(self, signals: Signals) -> Inputs:
        for source, attribute in self._links:
            if (value := signals.get(source)) is not None:
                self._inputs.put(attribute, value() if callable(value) else value)
        return self._inputs
