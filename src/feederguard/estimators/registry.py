"""Estimators by name, and the ``[estimation]`` table of a scenario."""

from collections.abc import Callable
from functools import partial
from typing import Literal

from pydantic import Field, field_validator

from feederguard._base.plugins import Registry
from feederguard._base.settings import Settings, Word
from feederguard.estimators.baselines.least_squares import Oracle, WeightedLeastSquares
from feederguard.estimators.baselines.pandapower import PandapowerEstimator
from feederguard.estimators.baselines.plain import ModelOnly, Raw
from feederguard.estimators.protocol import Estimator, Knowledge
from feederguard.estimators.subset_search.estimator import SubsetSearch


def _observer_bank(knowledge: Knowledge) -> Estimator:
    from feederguard.estimators.bank import ObserverBank

    return ObserverBank(knowledge)


METHODS = Registry(
    "method",
    "feederguard.estimators",
    {
        "subset-search": SubsetSearch,
        "observer-bank": _observer_bank,
        "raw": Raw,
        "model-only": ModelOnly,
        "wls": WeightedLeastSquares,
        "oracle": Oracle,
        **{
            f"pandapower-{name}": partial(PandapowerEstimator, algorithm=name)
            for name in ("wls", "lnr", "lav", "shgm")
        },
    },
)


def register_estimator(name: str, factory: Callable[[Knowledge], Estimator]) -> None:
    """Make ``name`` a method that scenarios can list in ``estimation.methods``.

    A package does the same with an entry point in the group ``feederguard.estimators``, which
    also reaches other processes.

    Args:
        name: The method's name, in any letter case.
        factory: A class or function that makes an ``Estimator`` from a ``Knowledge``.

    Raises:
        ScenarioError: If the name is that of a built-in method.
    """
    METHODS.add(name, factory)


class EstimationSettings(Settings):
    """The estimators, which all get the same readings."""

    methods: list[Word] = Field(default=["raw", "subset-search"], min_length=1)
    """The methods to run side by side."""
    max_attacked: int = Field(2, ge=0, le=100)
    """M: the most meters that may lie at once."""
    intervals: bool = True
    """Whether `subset-search` computes guaranteed intervals."""
    impedance_error: float = Field(0.0, ge=0, le=0.5)
    """Makes the estimators' model wrong: each line's true impedance is this share above or below
    the model's, by a seeded coin."""
    impedance_tolerance: float = Field(0.0, ge=0, le=0.5)
    """The estimators are told that each line's true r and x are within this share of the
    model's."""
    angle_band_deg: float = Field(10.0, gt=0, le=45)
    """Certificates assume that each voltage is this close to its reference angle."""
    late_meters: int = Field(0, ge=0, le=100)
    """The estimators are told that up to this many honest meters may report an earlier moment."""
    doubtful_switches: list[list[str]] = Field(default=[])
    """The estimators are told that the switching state may be another. Each entry names the
    switches and lines that would be toggled together, such as both ends of a moved open point."""
    doubtful_taps: list[Word] | Literal["all"] = Field(default=[])
    """The estimators are told that the taps of these transformers, or of `"all"`, may be anywhere
    in their range."""

    @field_validator("methods")
    @classmethod
    def _known(cls, methods: list[str]) -> list[str]:
        for method in methods:
            METHODS.get(method)
        return list(dict.fromkeys(methods))
