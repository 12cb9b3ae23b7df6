"""What a step is, and the signals that pass from one to the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.commands import Commands
from feederguard.devices.inverters.commissioned import Inverters
from feederguard.errors import WiringError
from feederguard.grid.feeder import Feeder
from feederguard.steps import attributes as attr
from feederguard.steps.attributes import Attribute

Outputs = dict[Attribute, Any]
"""A function among the values stands for one that is computed only if somebody reads it."""


class SignalError(WiringError):
    """A step cannot work with an input. A simulator adds which entity received it."""

    attribute: Attribute
    cause: str
    port: int

    @classmethod
    def of(cls, attribute: Attribute, cause: str, port: int = -1) -> SignalError:
        error = cls(f"{attribute.name}: {cause}")
        error.attribute, error.cause, error.port = attribute, cause, port
        return error


class SignalTable(Outputs):
    """The latest value of each attribute. Nobody changes a value once it stands here.

    A signal that is absent, or NaN at some port, has not been sent.
    """

    def value(self, attribute: Attribute) -> Any:
        value = self.get(attribute)
        if callable(value):
            value = self[attribute] = value()
        return value

    def vector(
        self, attribute: Attribute, size: int, default: float | FloatArray | None = None
    ) -> FloatArray:
        """A copy of a signal, with ``default`` or else NaN where nothing was sent."""
        value = self.value(attribute)
        if value is None:
            return np.full(size, np.nan if default is None else default, float)
        values = np.array(value, float) if np.ndim(value) else np.full(size, value, float)
        if values.shape != (size,):
            raise SignalError.of(attribute, f"got {misfit(values, size)}")
        return values if default is None else np.where(np.isnan(values), default, values)

    def rows(self, attributes: Sequence[Attribute], size: int) -> FloatArray:
        return np.array([self.vector(attribute, size) for attribute in attributes])

    def flags(self, attribute: Attribute, size: int) -> BoolArray:
        return self.vector(attribute, size) > 0

    def number(self, attribute: Attribute, default: float) -> float:
        return self.vector(attribute, 1, default).item() if attribute in self else default

    def commands(self, inverters: Inverters) -> Commands:
        """The operator's commands in force. Where none was sent, nothing is ordered."""
        size = len(inverters.present)
        return Commands(
            self.number(attr.VM_TAP, 0.0),
            self.vector(attr.VM_REF, size, inverters.settings.vm_ref_pu),
            self.vector(attr.P_LIMIT, size, np.inf),
            self.flags(attr.DISCONNECT, size) if self.get(attr.DISCONNECT) is not None else None,
        )


def command_signals(commands: Commands) -> Outputs:
    """The reverse of ``SignalTable.commands``."""
    values = commands.tap_pu, commands.vm_ref_pu, commands.p_limit_mw, commands.disconnect
    return dict(zip(attr.COMMANDS, values, strict=True))


def misfit(value: float | FloatArray, size: int) -> str:
    """Say how a value differs from a vector of this size."""
    expected = f"a vector of length {size} is expected"
    if isinstance(value, float):
        return f"one number, and {expected}; connect single numbers to the children"
    got = f"a vector of length {value.size}" if value.ndim == 1 else f"the shape {value.shape}"
    return f"{got}, and {expected}"


class Step(ABC):
    """A model with named inputs and outputs.

    Attributes:
        inputs: The signals that it reads.
        outputs: The signals that it gives.
        needs: The inputs without which its outputs would mean nothing.
        delayed: Whether its outputs take effect only at the next time.
        buses: The bus of each entry of its vectors. The customers' ports come first.
        phases: The phase of each entry, on an unbalanced grid.
        customers: How many entries are customers' ports.
    """

    inputs: tuple[Attribute, ...] = ()
    outputs: tuple[Attribute, ...] = ()
    needs: tuple[Attribute, ...] = ()
    delayed = False
    buses: NDArray[Any]
    phases: NDArray[Any] | None = None
    customers: int

    def __init__(self, feeder: Feeder) -> None:
        self.buses, self.phases, self.customers = feeder.buses, feeder.phases, feeder.size

    @abstractmethod
    def step(self, time_s: float, signals: SignalTable) -> Outputs:
        """Advance to this time, and return the outputs."""

    def repeat(self, time_s: float, signals: SignalTable) -> Outputs:
        """Step again at the same time, in a loop with another step."""
        return self.step(time_s, signals)
