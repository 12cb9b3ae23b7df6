"""What a meter can read. Scenario keys, mosaik attributes and stored columns follow this table.

Signals travel as arrays with a row for each channel, in the order of ``CHANNELS``. A new channel
is one more entry at its end: it is then metered, attacked, stored, read back and handed to the
estimators. An estimator uses it only once its own equations do.
"""

from collections.abc import Callable
from dataclasses import dataclass

from feederguard._base.arrays import ComplexArray, FloatArray


@dataclass(frozen=True)
class Channel:
    """One quantity that a meter reads at each of its ports.

    Attributes:
        name: As in ``meters.channels``, and in the columns of tables.
        symbol: With ``unit``, it names the mosaik attributes, such as ``Vm_meas[pu]``.
        unit: That of values and of the error bound.
        quantity: What it is, in words.
        error_bound: The most by which an honest reading errs, by default.
        error_key: The key of ``[meters]`` that overrides that bound, if there is one.
        true_value: Its physics, from a port's voltage magnitude and consumed complex power.
    """

    name: str
    symbol: str
    unit: str
    quantity: str
    error_bound: float
    error_key: str | None
    true_value: Callable[[FloatArray, ComplexArray], FloatArray]


CHANNELS = {
    channel.name: channel
    for channel in (
        Channel("vm_pu", "Vm", "pu", "voltage magnitude", 0.003, "vm_error_pu", lambda v, s: v),
        Channel("p_mw", "P", "MW", "active power", 1.5e-4, "power_error_mw", lambda v, s: s.real),
        Channel(
            "q_mvar", "Q", "MVar", "reactive power", 1.5e-4, "power_error_mw", lambda v, s: s.imag
        ),
    )
}

FLOW_CHANNELS = ("vm_pu", "p_mw", "q_mvar")
"""The variables of the power flow equations, which lead the table. The substation meter reads
these, and the built-in estimators model them."""
VM, P, Q = range(len(FLOW_CHANNELS))
"""Their rows."""
