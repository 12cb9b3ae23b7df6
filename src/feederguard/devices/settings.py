"""The ``[inverters]``, ``[meters]``, ``[limits]`` and ``[operator]`` tables of a scenario."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from feederguard._base.channels import CHANNELS
from feederguard._base.settings import Bus, Settings, Word

if TYPE_CHECKING:
    ChannelName = str
else:
    ChannelName = Literal[*CHANNELS]


class InverterSettings(Settings):
    """Inverters that answer their local voltage with reactive power."""

    at: Literal["generators", "customers", "none"] | list[Bus] = "generators"
    """`generators`, `customers`, `none`, or a list of buses."""
    curve: Literal["ieee1547-a", "ieee1547-b", "vde4105", "paper"] | list[tuple[float, float]] = (
        "ieee1547-b"
    )
    """`ieee1547-a`, `ieee1547-b`, `vde4105`, `paper`, or points `[[vm_pu, q], ...]` with `q` the
    injected reactive power as a share of the rating."""
    priority: Literal["auto", "reactive", "active"] = "auto"
    """Which power keeps its value at the rating. `auto` is `reactive` for the IEEE and VDE curves,
    and `active` for `paper` and your own points."""
    q_at_night: bool = True
    """If false, a generator's inverter gives no reactive power below 5% of its rated power, and
    all of it only from 20%."""
    volt_watt: bool = False
    """Whether active power is lowered at high voltages."""
    volt_watt_pu: tuple[float, float] = (1.06, 1.10)
    """Volt-watt allows the whole rating up to the first voltage, and nothing from the second."""
    volt_watt_tau_s: PositiveFloat = 4.34
    """Time constant of volt-watt."""
    trip: bool = False
    """Whether inverters leave service at abnormal voltages."""
    trip_limits: list[tuple[PositiveFloat, NonNegativeFloat]] = Field(
        default=[(1.2, 0.16), (1.1, 13.0), (0.88, 21.0), (0.5, 2.0)]
    )
    """Pairs `[vm_pu, seconds]`: an inverter trips after so long beyond that voltage."""
    return_vm_pu: tuple[float, float] = (0.917, 1.05)
    """A tripped inverter returns to service between these voltages."""
    return_delay_s: NonNegativeFloat = 300.0
    """How long the voltage must have stayed there."""
    return_ramp_s: NonNegativeFloat = 300.0
    """The time in which active power then rises to the rating."""
    delay_s: NonNegativeFloat = 0.0
    """Delay of the voltage that the curves answer."""
    dynamics: Literal["auto", "lag", "settled"] = "auto"
    """`lag` or `settled`; `auto` is `lag` for steps up to the time constant, or up to four times
    `delay_s`."""
    tau_s: PositiveFloat | None = None
    """Time constant. Default: the standard's, or 2.17 s for `paper` and your own points."""
    rating_mva: PositiveFloat | None = None
    """Rating of every inverter, all its phases together. Default: the generators' `sn_mva`, but at
    least their power; else 1.1 times their power; with no generator, the load's apparent power."""
    vm_ref_pu: float = Field(1.0, ge=0.8, le=1.2)
    """Reference voltage, which the curve moves with."""
    paper_w_pu: tuple[float, float, float, float] = (-0.16, -0.04, 0.04, 0.16)
    """Corners `[w_min, w_m, w_n, w_max]` of the `paper` curve, in `w = vm_ref² - vm²`."""
    initial_q: float = Field(0.0, ge=-1, le=1)
    """Reactive power at the start, as a share of its limit. Estimators are not told."""

    @field_validator("curve")
    @classmethod
    def _falling(cls, curve: Any) -> Any:
        if isinstance(curve, str):
            return curve
        if len(curve) < 2 or not all(0.5 <= v <= 1.5 and abs(q) <= 1 for v, q in curve):
            raise ValueError("needs two or more points, vm_pu from 0.5 to 1.5 and q from -1 to 1")
        for (v0, q0), (v1, q1) in pairwise(curve):
            if v1 < v0 or q1 > q0 or (v1 == v0 and q1 != q0):
                raise ValueError("from point to point, vm_pu must rise and q must not")
        return curve

    @field_validator("paper_w_pu")
    @classmethod
    def _ordered(cls, w: tuple[float, ...]) -> tuple[float, ...]:
        if not w[0] < w[1] <= 0 <= w[2] < w[3]:
            raise ValueError("needs w_min < w_m <= 0 <= w_n < w_max")
        return w

    @field_validator("volt_watt_pu", "return_vm_pu")
    @classmethod
    def _rising(cls, vm_pu: tuple[float, float]) -> tuple[float, float]:
        if not 0.5 <= vm_pu[0] < vm_pu[1] <= 1.5:
            raise ValueError("needs two rising voltages from 0.5 to 1.5 pu")
        return vm_pu

    @model_validator(mode="after")
    def _returns_where_it_does_not_trip(self) -> Self:
        low_pu, high_pu = self.return_vm_pu
        for vm_pu, _ in self.trip_limits:
            if vm_pu > 2:
                raise ValueError(f"trip_limits: pairs are [vm_pu, seconds], and {vm_pu:g} is no pu")
            if low_pu < vm_pu < high_pu:
                raise ValueError(f"trip_limits: {vm_pu:g} pu must lie outside return_vm_pu")
        return self


class MeterSettings(Settings):
    """One meter at each customer."""

    channels: list[ChannelName] = Field(default=["vm_pu"])
    """`["vm_pu"]`, or `["vm_pu", "p_mw", "q_mvar"]`."""
    vm_error_pu: float = Field(CHANNELS["vm_pu"].error_bound, ge=0, le=0.1)
    """Hard bound on an honest voltage reading's error: half fixed offset, half noise."""
    power_error_mw: NonNegativeFloat = CHANNELS["p_mw"].error_bound
    """The same for P and Q."""
    missing: list[Bus] = Field(default=[])
    """Buses that have no meter."""
    trusted: list[Bus] = Field(default=[])
    """Buses whose meters cannot be captured."""
    substation: bool | list[Word] = False
    """A trusted meter at each substation reads the busbar's voltage, and P and Q of each outgoing
    feeder, by phase. Or the branches that have one, at their end towards the source, such as
    `["transformer.main", "line.l1"]`."""
    substation_power_error: float = Field(0.005, ge=0, le=0.5)
    """Its P and Q are wrong by at most this share of the apparent power, plus `power_error_mw`."""
    averaging_s: NonNegativeFloat = 0.0
    """Readings are means over this time. Truth, estimate and interval are then those means."""

    @field_validator("channels")
    @classmethod
    def _with_voltage(cls, channels: list[ChannelName]) -> list[ChannelName]:
        if "vm_pu" not in channels:
            raise ValueError('must include "vm_pu"')
        return [channel for channel in CHANNELS if channel in channels]

    @model_validator(mode="after")
    def _trusted_exist(self) -> Self:
        if both := [bus for bus in self.trusted if bus in self.missing]:
            raise ValueError(f"bus {both[0]} is both trusted and missing")
        return self

    def error_bound(self, channel: str) -> float:
        """The most by which an honest customer's meter errs, in the channel's unit."""
        entry = CHANNELS[channel]
        return getattr(self, entry.error_key) if entry.error_key else entry.error_bound


class LimitSettings(Settings):
    """The permitted range of customers' voltages."""

    vm_min_pu: float = Field(0.9, gt=0, lt=2)
    """Lowest permitted voltage."""
    vm_max_pu: float = Field(1.1, gt=0, lt=2)
    """Highest permitted voltage."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.vm_min_pu >= self.vm_max_pu:
            raise ValueError("vm_min_pu must be below vm_max_pu")
        return self


class OperatorSettings(Settings):
    """The operator, who acts on one method's output."""

    trusts: Word = "subset-search"
    """The method to act on."""
    acts_on: Literal["estimate", "verdict", "interval"] = "estimate"
    """`estimate`; `verdict`, only where that is `violated`; or `interval`, on whatever the
    intervals cannot rule out."""
    actions: list[Literal["tap", "curtail", "reference", "disconnect"]] = Field(
        default=["tap", "curtail"]
    )
    """Any of `tap`, `curtail`, `reference`, and `disconnect` for the inverters that are named."""
    margin_pu: NonNegativeFloat = 0.005
    """The operator acts this far inside the limits."""
    dead_band_pu: NonNegativeFloat = 0.005
    """An action is taken back only with this much room to spare."""
    tap_step_pu: PositiveFloat = 0.0125
    """Change of the substation voltage in one tap step."""
    tap_steps: int = Field(4, ge=0)
    """Tap positions on each side of neutral."""
    tap_delay_s: NonNegativeFloat = 120.0
    """How long a tap move must be called for before it is made."""
    curtail_step: float = Field(0.1, gt=0, le=1)
    """Change of the generation limit in one step, as a share of each rating."""
    reference_step_pu: PositiveFloat = 0.005
    """Change of the inverters' reference voltage in one step."""
    reference_range_pu: float = Field(0.05, ge=0, le=0.2)
    """The reference stays within this of its commissioned value."""
    disconnect_after: PositiveInt = 2
    """An inverter is disconnected once it has been named in this many steps in a row."""
    reconnect_s: PositiveFloat | None = None
    """It is connected again after this time. Default: never."""
