"""Warnings about settings that are valid, and are unlikely to do what was meant."""

from collections.abc import Iterator

from feederguard.attacks.chain import AttackChain
from feederguard.attacks.settings import AttackSettings
from feederguard.errors import warn
from feederguard.grid.settings import GRACE_S
from feederguard.intervals.assumptions import VM_POSSIBLE_PU
from feederguard.scenario.models import Models

_ADDS_TO_VOLTAGE = ("bias", "sine", "noise", "consistent", "false-voltage", "curve-shift")
_LARGEST_LIE_PU = (VM_POSSIBLE_PU[1] - VM_POSSIBLE_PU[0]) / 2


def warn_of_odd_settings(models: Models, on_meters: AttackChain, last_s: float) -> None:
    """Warn of all such settings in a run whose last step is at ``last_s``."""
    setup = models.setup
    models.inverters.warn_if_unstable(setup.time.step_s)
    for index, attack in enumerate(setup.attacks):
        for cause in _of_attack(attack, last_s):
            warn(f"attacks.{index}: {cause}")
    starts_s = {attack.start_s for attack in setup.attacks if attack.start_s <= last_s + GRACE_S}
    if any(attack.kind == "dropout" for attack in setup.attacks):  # silence is no lie
        lies = [
            a.model_copy(update={"probability": 0}) if a.kind == "dropout" else a
            for a in setup.attacks
        ]
        on_meters = models.for_setup(setup.model_copy(update={"attacks": lies})).meter_attacks()
    liars = max(map(on_meters.most_captured, starts_s), default=0)
    if liars > models.max_attacked:
        warn(
            f"attacks: up to {liars} meters lie at once, and estimation.max_attacked is "
            f"{models.max_attacked}; the guarantee does not hold then"
        )
    for message in _of_idle_keys(models, last_s):
        warn(message)


def _of_attack(attack: AttackSettings, last_s: float) -> Iterator[str]:
    if attack.start_s > last_s + GRACE_S:
        yield f"never acts, because the last step is at {last_s:.10g} s"
    in_pu = {"vm_pu", "vm_bias_pu", "vm_ref_pu"} & set(attack.channels)
    if attack.value is None or not in_pu:
        return
    if attack.kind in _ADDS_TO_VOLTAGE and abs(attack.value) > _LARGEST_LIE_PU:
        yield (
            f"value: {attack.value:g} pu gives voltages that no feeder has, which are easily seen "
            "through; it is in per unit, so 5% is 0.05"
        )
    if attack.kind == "scale" and abs(attack.value - 1) > _LARGEST_LIE_PU:
        yield (
            f"value: a factor of {attack.value:g} gives voltages that no feeder has, which are "
            "easily seen through; 5% more is 1.05"
        )


def _of_idle_keys(models: Models, last_s: float) -> Iterator[str]:
    setup, reality = models.setup, models.setup.reality
    if setup.loads.generation_scale not in (0, 1) and not models.inverters.generator_mva.any():
        yield "loads.generation_scale: has no effect, because the grid has no generators"
    for table in ("meters", "reality"):
        if 0 < (getattr(setup, table).averaging_s or 0) <= setup.time.step_s:
            yield (
                f"{table}.averaging_s: a mean over one step is that step's value, since powers "
                "hold for a whole step; lower time.step_s to simulate averaging"
            )
    if reality.wrong_phase_share and not models.feeder.services:
        yield "reality.wrong_phase_share: has no effect, because no customer can be moved"
    if reality.wrong_tap_share and all(tap.controlled for tap in models.feeder.taps.values()):
        yield "reality.wrong_tap_share: has no effect, because no transformer has a fixed tap"
    if reality.reversed_power_share and setup.meters.channels == ["vm_pu"]:
        yield "reality.reversed_power_share: has no effect, because meters.channels has no power"
    if reality.late_s and not reality.late_share:
        yield "reality.late_s: has no effect without reality.late_share"
    if reality.tap_pu and reality.tap_start_s > last_s + GRACE_S:
        yield f"reality.tap_start_s: the tap never moves; the last step is at {last_s:.10g} s"
