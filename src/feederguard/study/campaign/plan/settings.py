"""The campaign file."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from feederguard._base.settings import FilePath, Settings, Word

CAMPAIGN_FORMAT = 1
Seed = Annotated[int, Field(ge=0, lt=2**63)]


def _dotted(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads a dotted key without quotes as nested tables; this joins it again."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        nested = isinstance(value, Mapping) and value
        for name, item in (_dotted(value, f"{key}.") if nested else {key: value}).items():
            if prefix + name in flat:
                raise ValueError(f"{prefix}{name} is given twice")
            flat[prefix + name] = item
    return flat


class Criterion(Settings):
    """A condition on one score, which the campaign must meet to pass."""

    score: Word
    """A score column of runs.parquet."""
    min: float | None = None
    """The lowest value that passes."""
    max: float | None = None
    """The highest value that passes."""
    methods: list[Word] | None = Field(None, min_length=1)
    """The methods to judge. Default: all."""
    where: dict[str, Any] = Field(default={})
    """Judge only the rows with this value, or one of these values, in a swept column."""
    judge: Literal["each", "mean"] = "each"
    """`each` row, or the `mean` over the seeds of each combination and method."""

    @field_validator("where")
    @classmethod
    def _join_keys(cls, where: dict[str, Any]) -> dict[str, Any]:
        return _dotted(where)

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min or max")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min must not be above max")
        return self


class CampaignSettings(Settings):
    """Which runs to make, and how to judge them."""

    format: int = Field(CAMPAIGN_FORMAT, ge=1, le=CAMPAIGN_FORMAT)
    """Version of the file's format."""
    scenario: FilePath
    """The base scenario."""
    seeds: Annotated[int, Field(ge=1, lt=2**63)] | Annotated[list[Seed], Field(min_length=1)] = 1
    """How many seeds, counted from 0, or a list of them."""
    sweep: dict[str, Any] = Field(default={})
    """A list of values for each dotted scenario key."""
    cases: dict[str, Any] = Field(default={})
    """For each axis, named cases that set several keys at once."""
    keep_signals: bool = False
    """Store every run's signals and labels, as one Parquet data set."""
    criteria: list[Criterion] = Field(default=[])

    @field_validator("sweep")
    @classmethod
    def _lists_of_values(cls, sweep: dict[str, Any]) -> dict[str, Any]:
        sweep = _dotted(sweep)
        wrong = [key for key, v in sweep.items() if not isinstance(v, list | tuple) or not v]
        if wrong:
            raise ValueError(f"{', '.join(wrong)}: should be a list of one or more values")
        return sweep

    @field_validator("cases")
    @classmethod
    def _named_tables(cls, axes: dict[str, Any]) -> dict[str, Any]:
        for axis, cases in axes.items():
            named = isinstance(cases, Mapping) and cases
            if not named or not all(isinstance(case, Mapping) for case in cases.values()):
                raise ValueError(f"{axis}: should hold a table for each case: [cases.{axis}.NAME]")
        return {
            axis: {name: _dotted(case) for name, case in cases.items()}
            for axis, cases in axes.items()
        }

    @property
    def seed_values(self) -> Sequence[int]:
        return range(self.seeds) if isinstance(self.seeds, int) else sorted(set(self.seeds))
