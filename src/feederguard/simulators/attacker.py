"""``AttackerSim``: falsifies simulated signals on their way between two simulators."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feederguard._base.arrays import BoolArray, IntArray
from feederguard._base.channels import CHANNELS, VM
from feederguard._base.settings import fold
from feederguard.attacks.kinds import attack_class
from feederguard.attacks.settings import AttackSettings
from feederguard.errors import ScenarioError
from feederguard.simulators.base import BusSimulator
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr
from feederguard.steps.attacker import AttackerStep, LoneAttackerStep
from feederguard.steps.attributes import Attribute
from feederguard.steps.base import Step

# As a list, each of these is a key of the attack; otherwise it is a table, or `grid.phases`.
_AMBIGUOUS = ("meters", "inverters", "phases")
_ATTACK_KEYS = tuple(key for key in AttackSettings.model_fields if key not in _AMBIGUOUS)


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


def _links(given: Sequence[int] | None, attacks: Sequence[AttackSettings]) -> IntArray:
    named = {bus for attack in attacks for bus in attack.meters or ()}
    try:
        links = np.array(sorted(named or {0}) if given is None else list(given), np.int64)
    except (TypeError, ValueError):
        raise ScenarioError("buses: without a grid, links are whole numbers") from None
    if len(set(links.tolist())) < max(len(links), 1):
        raise ScenarioError("buses: needs at least one number, and each only once")
    return links


def _ports_named(step: AttackerStep, attack: AttackSettings) -> BoolArray:
    if not step.models.has_grid:
        return np.isin(step.buses, attack.meters or ())
    ports = step.models.feeder.positions(attack.meters or (), "meters", attack.phases)
    return np.isin(np.arange(step.customers), ports)


class AttackerSim(BusSimulator):
    """Falsifies simulated signals on their way between two simulators.

    It needs no grid. Then, for each name in the start parameter `attributes`, a link takes the
    input `NAME` and gives the output `NAME_rep`. An attack is on all of these, unless it has
    `meters` or a `channel`. Of the built-in attacks, only `worst-case` reads the commands and the
    substation meter.

    Args:
        grid: The keys of `[grid]`, or in its place a pandapower `net`, or neither.
        attacks: A list of `[[attacks]]` tables. Those on inverters are passed over: give them to
            `InverterSim`.
        buses: Without a grid, the numbers of the links.
        **keys: In place of `attacks`, the keys of one attack, such as `kind` and `value`.
    """

    parent, child = "Attacker", "Link"
    inputs: tuple[Attribute, ...] = AttackerStep.inputs
    outputs: tuple[Attribute, ...] = AttackerStep.outputs
    params = ("attacks", "buses", "phases", *_ATTACK_KEYS)

    def init(  # type: ignore[override]
        self, sid: str, time_resolution: float = 1.0, attributes: Sequence[str] = (), **params: Any
    ) -> Any:
        names = [attributes] if isinstance(attributes, str) else attributes
        self._extra = {
            name: (Attribute(name, "A signal."), Attribute(f"{name}_rep", "The signal as sent on."))
            for name in names
        }
        taken = {attribute.name for attribute in (*self.inputs, *self.outputs)} | set(CHANNELS)
        if clashes := [a.name for pair in self._extra.values() for a in pair if a.name in taken]:
            raise ScenarioError(f"{sid}: attributes: the name '{clashes[0]}' is taken")
        self.inputs += tuple(incoming for incoming, _ in self._extra.values())
        self.outputs += tuple(outgoing for _, outgoing in self._extra.values())
        return super().init(sid, time_resolution, **params)

    def build(self, params: dict[str, Any]) -> Step:
        single = {key: params.pop(key) for key in _ATTACK_KEYS if key in params}
        for key in _AMBIGUOUS:
            if key in params and not isinstance(params[key], dict | str):
                single[key] = params.pop(key)
        attacks = [*params.pop("attacks", ()), *[single] * bool(single)]
        links = params.pop("buses", None)
        if not self.parts(params).has_grid:
            every = [0] if links is None else links
            attacks = [_with_defaults(attack, list(self._extra), every) for attack in attacks]
            models = self.parts(params | {"attacks": attacks})
            return LoneAttackerStep(models, _links(links, models.setup.attacks), self._extra)
        if links is not None or self._extra:
            raise ScenarioError("buses and attributes are for an attacker without a grid")
        models = self.parts(params | {"attacks": attacks})
        informed = any(attack.kind == "worst-case" for attack in models.setup.attacks)
        if informed or params.keys() & {"meters", "channels"}:
            return AttackerStep(models)
        return AttackerStep(models, live_channels=list(CHANNELS))  # whatever is wired

    def _check_wiring(self, step: AttackerStep, inputs: Inputs) -> None:
        """An attack on a signal that is not there would look like one that was survived."""
        if not any(inputs.sources(incoming) for incoming, _ in step.routes.values()):
            inputs.require(next((own for own, _ in self._extra.values()), attr.MEASURED[VM]))
        for attack in step.models.setup.attacks:
            if attack_class(attack.kind).acts_on == "meters":
                attacked = [step.routes[channel][0] for channel in attack.channels]
                wired = [attribute for attribute in attacked if inputs.sources(attribute)]
                named = _ports_named(step, attack) if wired else None
                inputs.require((wired or attacked)[0], named)
