"""What the operator orders, and what each inverter goes by."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Commands:
    """What the operator has ordered.

    Attributes:
        tap_pu: Added to every source's voltage.
        vm_ref_pu: The inverters' reference voltage, of shape (ports,).
        p_limit_mw: The most that each port may generate; infinite for no limit.
        disconnect: True at the ports whose inverter is ordered off the grid, or ``None`` if none
            is. The customer's load stays connected.
    """

    tap_pu: float
    vm_ref_pu: FloatArray
    p_limit_mw: FloatArray
    disconnect: BoolArray | None = None


@dataclass
class Controls:
    """What each port's inverter goes by. An attack on inverters edits these arrays.

    Every array has the shape (ports,). Where there is no inverter, only ``p_limit_mw`` counts.

    Attributes:
        vm_ref_pu: The reference voltage, which the volt-var curve moves with.
        p_limit_mw: The most that may be generated.
        vm_bias_pu: Added to the voltage that the inverter senses.
        steepness: Factor on the curve's slope; a negative one inverts the curve.
        in_service: 1, or 0 where the inverter gives neither active nor reactive power.
            Default: all are in service.

    Example:
        >>> orders = Commands(0.0, np.ones(2), np.full(2, np.inf), np.array([False, True]))
        >>> Controls.obeying(orders).in_service.tolist()
        [1.0, 0.0]
    """

    vm_ref_pu: FloatArray
    p_limit_mw: FloatArray
    vm_bias_pu: FloatArray
    steepness: FloatArray
    in_service: FloatArray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not len(self.in_service):
            self.in_service = np.ones(len(self.vm_ref_pu))

    @classmethod
    def obeying(cls, commands: Commands) -> Controls:
        """The controls of honest inverters under ``commands``, in arrays of their own."""
        rows = np.ones((5, len(commands.vm_ref_pu)))
        rows[0], rows[1], rows[2] = commands.vm_ref_pu, commands.p_limit_mw, 0
        if commands.disconnect is not None:
            rows[4] -= commands.disconnect
        return cls(rows[0], rows[1], rows[2], rows[3], rows[4])
