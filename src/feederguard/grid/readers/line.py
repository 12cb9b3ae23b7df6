"""The paper's feeder: a main line with a service line to each customer."""

from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from feederguard._base.arrays import FloatArray
from feederguard._base.settings import Settings
from feederguard.errors import GridError


class LineSettings(Settings):
    """The feeder ``line:N``. Each value is one number, or a list with one per customer."""

    vn_kv: PositiveFloat = 0.4
    """Nominal voltage, line to line."""
    r_ohm: NonNegativeFloat | list[NonNegativeFloat] | None = None
    """Resistance of each section of the main line. Default: min(0.05, 3 / (N (N + 1)))."""
    x_ohm: NonNegativeFloat | list[NonNegativeFloat] | None = None
    """Reactance of each section. Default: 0.6 times its resistance."""
    service_r_ohm: NonNegativeFloat | list[NonNegativeFloat] = 0.02
    """Resistance of each service line. With no impedance, the customer is on the main line."""
    service_x_ohm: NonNegativeFloat | list[NonNegativeFloat] = 0.005
    """Reactance of each service line."""
    load_mw: float | list[float] = 0.004
    """Active power of each load."""
    load_mvar: float | list[float] = 0.001
    """Reactive power of each load."""
    generation_mw: NonNegativeFloat | list[NonNegativeFloat] = 0.002
    """Active power of each generator."""
    generator_mva: NonNegativeFloat | list[NonNegativeFloat] = 0.005
    """Rating of each generator."""


def line_net(customers: int, settings: LineSettings | None = None) -> Any:
    """Build the line feeder as a pandapower net.

    Bus 0 is the substation and buses 1 to N are the customers, nearest first. The points where
    service lines leave the main line follow from N + 1.
    """
    import pandapower as pp

    line = settings or LineSettings()

    def each(key: str, default: Any = None) -> FloatArray:
        value = default if getattr(line, key) is None else getattr(line, key)
        if np.ndim(value) and len(value) != customers:
            cause = f"has {len(value)} values for {customers} customers"
            raise GridError.at(cause, key=f"grid.line.{key}")
        return np.broadcast_to(np.asarray(value, float), customers)

    # The default keeps the drop at the far end under 5%, however long the line is.
    r_ohm = each("r_ohm", min(0.05, 3 / (customers * (customers + 1))))
    x_ohm = each("x_ohm", 0.6 * r_ohm)
    service_r_ohm, service_x_ohm = each("service_r_ohm"), each("service_x_ohm")
    served = (service_r_ohm > 0) | (service_x_ohm > 0)
    homes = np.arange(1, customers + 1)
    taps = np.where(served, customers + np.cumsum(served), homes)

    net = pp.create_empty_network(name=f"line:{customers}")
    names = ["substation", *(f"customer {i}" for i in homes), *(f"pole {i}" for i in homes[served])]
    pp.create_buses(net, len(names), vn_kv=line.vn_kv, name=names)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(
        net,
        np.r_[0, taps[:-1], taps[served]],
        np.r_[taps, homes[served]],
        length_km=1.0,
        r_ohm_per_km=np.r_[r_ohm, service_r_ohm[served]],
        x_ohm_per_km=np.r_[x_ohm, service_x_ohm[served]],
        c_nf_per_km=0.0,
        max_i_ka=1.0,
    )
    pp.create_loads(net, homes, p_mw=each("load_mw"), q_mvar=each("load_mvar"))
    pp.create_sgens(net, homes, p_mw=each("generation_mw"), sn_mva=each("generator_mva"))
    return net
