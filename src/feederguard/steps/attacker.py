"""The step in which readings are falsified on their way to the estimators."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederguard._base.channels import CHANNELS
from feederguard.attacks.base import Scene
from feederguard.attacks.chain import AttackChain, lying
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.attributes import Attribute
from feederguard.steps.base import Outputs, SignalTable, Step

Routes = Mapping[str, tuple[Attribute, Attribute]]
"""For each channel, the signal that comes in and the one that is sent on."""
_ROUTES: Routes = dict(zip(CHANNELS, zip(attr.MEASURED, attr.REPORTED, strict=True), strict=True))


class AttackerStep(Step):
    """Applies the scenario's attacks on meters. ``changes`` are made to their ``Scene``."""

    inputs = (*attr.MEASURED, *attr.COMMANDS, *attr.SUBSTATION_MEASURED)
    outputs = (*attr.REPORTED, attr.ATTACKED, attr.LYING)
    routes = _ROUTES

    def __init__(self, models: Models, **changes: Any) -> None:
        super().__init__(models.feeder)
        self.models, self._chain = models, models.meter_attacks(**changes)

    def step(self, time_s: float, signals: SignalTable) -> Outputs:
        incoming, outgoing = zip(*self.routes.values(), strict=True)
        values, models = signals.rows(incoming, self.customers), self.models
        commands = substation = None
        if self._chain and models.has_grid:
            commands = signals.commands(models.inverters)
            if models.substation_rows:
                substation = signals.rows(attr.SUBSTATION_MEASURED, models.substation_rows)
        sent, attacked = self._chain.apply(time_s, values, commands, substation)
        flags = {attr.ATTACKED: attacked, attr.LYING: lying(values, sent)}
        return dict(zip(outgoing, sent, strict=True)) | flags


class LoneAttackerStep(AttackerStep):
    """The same without a grid: on numbered links, which may carry ``extra`` channels."""

    def __init__(self, models: Models, links: NDArray[Any], extra: Routes) -> None:
        self.models, self.routes = models, {**self.routes, **extra}
        self.buses, self.customers, setup = links, len(links), models.setup
        scene = Scene(
            buses=links,
            channels=list(self.routes),
            available=np.ones(len(links), bool),
            live_channels=list(self.routes),
            limits=setup.limits,
            start=setup.time.start,
            tables=setup.tables.options,
        )
        self._chain = AttackChain(setup.attacks, "meters", scene, setup.seed)
