"""The ``[grid]``, ``[time]``, ``[loads]`` and ``[tables]`` tables of a scenario."""

import math
from contextlib import suppress
from datetime import date, datetime, time
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    Discriminator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    Tag,
    ValidationInfo,
    field_validator,
)

from feederguard._base.settings import FilePath, Settings, choice_or_path, resolve_path
from feederguard.errors import suggest, warn
from feederguard.grid.readers.line import LineSettings
from feederguard.grid.records.taps import TAP_STEP

Solver = Literal["auto", "distflow", "lindistflow", "nodal", "pandapower", "opendss"]
GRACE_S = 1e-7
"""Times this close are the same, so that three steps of 0.1 s reach 0.3 s."""
_SCHEMES = ("pandapower", "simbench", "line")


def seconds(steps: int, step_s: float) -> float:
    """The time after so many steps. It is rounded, so that three steps of 0.1 s are 0.3 s."""
    return round(steps * float(step_s), 9)


class GridSettings(Settings):
    """The network and its power flow."""

    source: str | None = None
    """`pandapower:NAME`, `simbench:CODE`, `line:N`, an OpenDSS `.dss` master file, or a pandapower
    `.json` or `.xlsx` file."""
    phases: Literal["auto", "balanced", "unbalanced"] = "auto"
    """`unbalanced` models each phase; `auto` is that for a `.dss` file, and else `balanced`."""
    solver: Solver = "auto"
    """`distflow`, `lindistflow`, `nodal`, `pandapower` or `opendss`; `auto` is the first of
    `distflow`, `nodal` and `pandapower` that is exact on the grid."""
    source_band_pu: float = Field(0.01, ge=0, le=0.2)
    """The true slack voltage drifts within this of its set-point."""
    line: LineSettings | None = None
    """Impedances and powers of `line:N`."""
    corrections: FilePath | None = None
    """A `corrections.toml`, as `calibrate` writes it. It applies on top of `source`."""
    tap_step: float = Field(TAP_STEP, gt=0, le=0.1)
    """The step of a transformer's tap where the grid states none, with two steps each way."""

    @field_validator("source", mode="before")
    @classmethod
    def _resolve(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict):
            raise ValueError("should be a name or a path; save a net with pandapower.to_json")
        if not isinstance(value, str | Path):
            return value
        scheme, colon, rest = str(value).strip().partition(":")
        if colon and scheme.lower() in _SCHEMES:
            return f"{scheme.lower()}:{rest.strip()}"
        if colon and len(scheme) > 1 and scheme.isalpha():  # one letter is a Windows drive
            raise ValueError(f"unknown kind of source '{scheme}'; {suggest(scheme, _SCHEMES)}")
        return resolve_path(value, info)


class TimeSettings(Settings):
    """The simulated period."""

    start: datetime = datetime(2016, 6, 21)
    """Local date and time of the first step."""
    step_s: PositiveFloat = 60.0
    """Length of a step; may be below 1."""
    duration_s: PositiveFloat = 3600.0
    """Steps start at 0, `step_s`, ... and before this time."""

    @field_validator("start", mode="before")
    @classmethod
    def _date_is_midnight(cls, value: Any) -> Any:
        if isinstance(value, str):
            with suppress(ValueError):
                value = datetime.fromisoformat(value)
        if not isinstance(value, date):
            raise ValueError("should be a date and time, such as 2016-06-21T12:00:00")
        return datetime.combine(value, time()) if type(value) is date else value

    @field_validator("start")
    @classmethod
    def _wall_clock(cls, value: datetime) -> datetime:
        local = value.replace(tzinfo=None)
        if value.tzinfo:
            warn(f"time.start: its offset is ignored; {local.isoformat()} is taken as local time")
        return local

    @property
    def steps(self) -> int:
        # Rounding first keeps 0.3 / 0.1 at three steps.
        return max(1, math.ceil(round(self.duration_s / self.step_s, 6)))


class Rating(Settings):
    """One range of net consumption for every port, which holds whatever is curtailed."""

    p_max_mw: NonNegativeFloat
    """The most that is consumed."""
    p_min_mw: float | None = Field(None, le=0)
    """The most that is fed in, as a negative power. Default: the ratings of the port's generators
    and storage."""
    q_min_mvar: float | None = Field(None, le=0)
    """Without the inverter's. Default: minus half of the larger active power."""
    q_max_mvar: NonNegativeFloat | None = None
    """Default: half of the larger active power."""


def _word_or_table(value: Any) -> str:
    return "rating" if isinstance(value, dict | Rating) else "word"


_Bounds = Annotated[
    Annotated[str, choice_or_path("auto", "history"), Tag("word")]
    | Annotated[Rating, Tag("rating")],
    Discriminator(_word_or_table),
]


class LoadSettings(Settings):
    """What customers consume and generate, and what an estimator knows of it."""

    profiles: Annotated[str, choice_or_path("auto", "synthetic", "constant")] = "auto"
    """`synthetic`, `constant` or a table; `auto` is the grid's own profiles, else `synthetic`."""
    forecast: Annotated[str, choice_or_path("auto", "history", "nominal", "exact")] = "auto"
    """`history`, `nominal`, `exact` or a table; `auto` is `history` where recorded profiles
    have earlier days, else `nominal`."""
    bounds: _Bounds = "auto"
    """Each port's lowest and highest net power: `history`, a rating for all such as
    `{ p_max_mw = 0.016 }`, a table, or `auto`, which reads the whole simulated profile."""
    unmetered_share: float = Field(0.0, ge=0, le=1)
    """Tells the estimators of power that no customer in the model accounts for, as a share of the
    load."""
    generation_scale: NonNegativeFloat = 1.0
    """Factor on every generator's power and rating."""
    interpolation: Literal["hold", "linear"] = "hold"
    """Between the rows of a recorded profile: `hold` or `linear`."""

    @property
    def bounds_table(self) -> Path | None:
        """The file of the bounds, if they come from one."""
        is_file = isinstance(self.bounds, str) and self.bounds not in ("auto", "history")
        return Path(str(self.bounds)) if is_file else None
