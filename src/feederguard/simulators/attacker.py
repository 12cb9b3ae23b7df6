"""``AttackerSim``: falsifies simulated signals on their way between two simulators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from feederguard._base.arrays import BoolArray
from feederguard._base.settings import fold
from feederguard.attacks.base import Scene
from feederguard.attacks.chain import AttackChain, lying
from feederguard.attacks.kinds import attack_class
from feederguard.attacks.settings import AttackSettings
from feederguard.devices.averaging import AveragedCommands
from feederguard.devices.settings import CHANNELS
from feederguard.errors import ScenarioError
from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator, Unit, read_commands
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr
from feederguard.steps.attributes import Attribute

# As a list, each of these is a key of the attack; otherwise it is a table, or `grid.phases`.
_AMBIGUOUS = ("meters", "inverters", "phases")
_ATTACK_KEYS = tuple(key for key in AttackSettings.model_fields if key not in _AMBIGUOUS)


class _Attacker(Unit):
    def __init__(
        self,
        models: Models,
        links: Sequence[int] | None,
        extra: dict[Attribute, Attribute],
        knows_meters: bool,
    ) -> None:
        setup, self._models = models.setup, models
        self._routes = dict(zip(attr.MEASURED, attr.REPORTED, strict=True)) | extra
        channels = [*CHANNELS, *(attribute.name for attribute in extra)]
        self._input_of = dict(zip(channels, self._routes, strict=True))
        self._main_input, self._checked = next(iter(extra), attr.MEASURED[0]), False
        self._substation_rows = 0
        self._in_force = AveragedCommands(setup.meters.averaging_s, setup.time.step_s)
        if models.has_grid:
            if links is not None or extra:
                raise ScenarioError("buses and attributes are for an attacker without a grid")
            self.buses, self.phases = models.feeder.buses, models.feeder.phases
            if setup.meters.substation:
                self._substation_rows = models.feeder.substations.size
            unknown = {} if knows_meters else {"live_channels": channels}
            informed = any(attack.kind == "worst-case" for attack in setup.attacks)
            self._chain = models.meter_attacks(**({} if informed else unknown))
            return
        named = {bus for attack in setup.attacks for bus in attack.meters or ()}
        try:
            self.buses = np.array(sorted(named or {0}) if links is None else list(links), np.int64)
        except (TypeError, ValueError):
            raise ScenarioError("buses: without a grid, links are whole numbers") from None
        if len(set(self.buses.tolist())) < max(len(self.buses), 1):
            raise ScenarioError("buses: needs at least one number, and each only once")
        scene = Scene(
            self.buses,
            channels,
            np.ones(len(self.buses), bool),
            channels,
            limits=setup.limits,
            start=setup.time.start,
            tables=setup.tables.options,
        )
        self._chain = AttackChain(setup.attacks, "meters", scene, setup.seed)

    def step(self, time_s: float, inputs: Inputs) -> dict[Attribute, Any]:
        if not self._checked:
            self._checked = True
            self._check_wiring(inputs)
        values = np.array([inputs.vector(attribute) for attribute in self._routes])
        commands = substation = None
        if self._chain and self._models.has_grid:
            commands = self._in_force.add(read_commands(inputs, self._models.inverters))
        if self._substation_rows:
            substation = inputs.rows(attr.SUBSTATION_MEASURED, self._substation_rows)
        sent, attacked = self._chain.apply(time_s, values, commands, substation)
        flags = {attr.ATTACKED: attacked, attr.LYING: lying(values, sent)}
        return {**dict(zip(self._routes.values(), sent, strict=True)), **flags}

    def _check_wiring(self, inputs: Inputs) -> None:
        """An attack on a signal that is not there would look like one that was survived."""
        if not any(inputs.sources(attribute) for attribute in self._routes):
            inputs.require(self._main_input)
        for attack in self._models.setup.attacks:
            if attack_class(attack.kind).acts_on == "meters":
                attacked = [self._input_of[channel] for channel in attack.channels]
                wired = [attribute for attribute in attacked if inputs.sources(attribute)]
                named = self._ports_named(attack)
                inputs.require((wired or attacked)[0], named if wired else None)

    def _ports_named(self, attack: AttackSettings) -> BoolArray:
        if not self._models.has_grid:
            return np.isin(self.buses, attack.meters or ())
        ports = self._models.feeder.positions(attack.meters or (), "meters", attack.phases)
        return np.isin(np.arange(len(self.buses)), ports)


def _with_defaults(attack: Any, channels: list[str], links: Sequence[int]) -> Any:
    """With no grid, an attack that does not say otherwise is on every link and own attribute."""
    if not isinstance(attack, dict) or not isinstance(attack.get("kind"), str):
        return attack
    defaults: dict[str, Any] = {}
    if channels and "channel" in (attack_class(fold(attack["kind"])).keys or ["channel"]):
        defaults["channel"] = channels
    if not attack.keys() & {"place", "count", "among"}:
        defaults["meters"] = list(links)
    return defaults | attack


class AttackerSim(BusSimulator):
    """Applies `attacks`, a list of `[[attacks]]` tables, or one attack given by its keys.

    It needs no grid. Then `buses` numbers its links, and for each name in the start parameter
    `attributes`, a link takes the input `NAME` and gives the output `NAME_rep`. An attack is on
    all of these, unless it has `meters` or a `channel`. The commands and the substation meter
    are read only by `worst-case`. Attacks on inverters are passed over: give those to
    `InverterSim`.
    """

    parent, child = "Attacker", "Link"
    inputs: tuple[Attribute, ...] = (*attr.MEASURED, *attr.COMMANDS, *attr.SUBSTATION_MEASURED)
    outputs: tuple[Attribute, ...] = (*attr.REPORTED, attr.ATTACKED, attr.LYING)
    params = ("attacks", "buses", "phases", *_ATTACK_KEYS)

    def init(  # type: ignore[override]
        self, sid: str, time_resolution: float = 1.0, attributes: Sequence[str] = (), **params: Any
    ) -> Any:
        names = [attributes] if isinstance(attributes, str) else attributes
        self._extra = {
            Attribute(name, "A signal."): Attribute(f"{name}_rep", "The signal as sent on.")
            for name in names
        }
        taken = {attribute.name for attribute in (*self.inputs, *self.outputs)} | set(CHANNELS)
        if clashes := [a.name for pair in self._extra.items() for a in pair if a.name in taken]:
            raise ScenarioError(f"{sid}: attributes: the name '{clashes[0]}' is taken")
        self.inputs = (*self.inputs, *self._extra)
        self.outputs = (*self.outputs, *self._extra.values())
        return super().init(sid, time_resolution, **params)

    def build(self, params: dict[str, Any]) -> Unit:
        single = {key: params.pop(key) for key in _ATTACK_KEYS if key in params}
        for key in _AMBIGUOUS:
            if key in params and not isinstance(params[key], dict | str):
                single[key] = params.pop(key)
        if single:
            params["attacks"] = [*params.get("attacks", ()), single]
        links = params.pop("buses", None)
        knows_meters = bool(params.keys() & {"meters", "channels", "models"})
        if not self.parts(params | {"attacks": []}).has_grid:
            own = [attribute.name for attribute in self._extra]
            every = [0] if links is None else links
            params["attacks"] = [_with_defaults(a, own, every) for a in params.get("attacks", ())]
        return _Attacker(self.parts(params), links, self._extra, knows_meters)
