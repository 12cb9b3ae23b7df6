"""The ``[inverters]``, ``[meters]``, ``[limits]`` and ``[operator]`` tables of a scenario."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from feederguard.settings import Settings, Word

Channel = Literal["vm_pu", "p_mw", "q_mvar"]
CHANNELS: tuple[Channel, ...] = ("vm_pu", "p_mw", "q_mvar")


class InverterSettings(Settings):
    """Inverters that answer their local voltage with reactive power."""

    at: Literal["generators", "customers", "none"] | list[int] = "generators"
    """`generators`, `customers`, `none`, or a list of buses."""
    curve: Literal["ieee1547-a", "ieee1547-b", "vde4105", "paper"] | list[tuple[float, float]] = (
        "ieee1547-b"
    )
    """`ieee1547-a`, `ieee1547-b`, `vde4105`, `paper`, or points `[[vm_pu, q], ...]` with `q` the
    injected reactive power as a share of the rating."""
    dynamics: Literal["auto", "lag", "settled"] = "auto"
    """`lag` or `settled`; `auto` is `lag` for steps up to the time constant."""
    tau_s: PositiveFloat | None = None
    """Time constant. Default: the standard's, or 2.17 s for `paper` and your own points."""
    rating_mva: PositiveFloat | None = None
    """Rating of every inverter. Default: the generators' `sn_mva`, but at least their power; else
    1.1 times their power;
    with no generator, the load's apparent power."""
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


class MeterSettings(Settings):
    """One meter at each customer."""

    channels: list[Channel] = Field(default=["vm_pu"])
    """`["vm_pu"]`, or `["vm_pu", "p_mw", "q_mvar"]`."""
    vm_error_pu: float = Field(0.003, ge=0, le=0.1)
    """Hard bound on an honest voltage reading's error: half fixed offset, half noise."""
    power_error_mw: NonNegativeFloat = 0.00015
    """The same for P and Q."""
    missing: list[int] = Field(default=[])
    """Buses that have no meter."""

    @field_validator("channels")
    @classmethod
    def _with_voltage(cls, channels: list[Channel]) -> list[Channel]:
        if "vm_pu" not in channels:
            raise ValueError('must include "vm_pu"')
        return [channel for channel in CHANNELS if channel in channels]

    def error_bound(self, channel: str) -> float:
        return self.vm_error_pu if channel == "vm_pu" else self.power_error_mw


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
    actions: list[Literal["tap", "curtail", "reference"]] = Field(default=["tap", "curtail"])
    """Any of `tap`, `curtail` and `reference`."""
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
