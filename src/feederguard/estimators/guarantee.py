"""The guaranteed intervals, as a stage that any estimator can end its step with."""

from dataclasses import replace

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard._base.channels import FLOW_CHANNELS
from feederguard.devices.inverters.commissioned import Commands
from feederguard.errors import warn
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.estimators.variances import shunt_power
from feederguard.intervals.angles import AngleCheck, band_warning
from feederguard.intervals.assumptions import ROUNDING, VM_POSSIBLE_PU, Assumptions, Claims, largest
from feederguard.intervals.causes import advice
from feederguard.intervals.islands import banded_sources, has_intervals, needs_angles
from feederguard.intervals.prover import Prover

__all__ = [
    "ROUNDING",
    "Guarantee",
    "advice",
    "angle_check",
    "has_intervals",
    "unmetered_budget_mva",
    "verdicts",
]

_VERDICTS = np.array(["undecided", "safe", "violated", "inconsistent"], object)
_FAR_OUTSIDE = 0.25  # of a port's largest bound; bounds from history are often passed by less
_MOST_FINDINGS = 10


class Guarantee:
    """Adds intervals that contain the true voltages, whatever up to M meters report.

    Each step's intervals rest on that step's readings alone, so copies of an estimator can share
    one ``Guarantee``. docs/intervals.md states its assumptions and proves it.

    Args:
        knowledge: The grid, the bounds and the meters' errors.

    Attributes:
        covered: Which ports get an interval, of shape (ports,). A warning says why any does not,
            and another if the power bounds do not prove the band of angles.

    Example:
        >>> from feederguard import Scenario
        >>> knowledge = Scenario.parse({"grid": {"source": "line:5"}}, origin="").knowledge()
        >>> vm_pu, unread = np.array([1.0, 1.0, 1.0, 1.0, 1.2]), np.full(5, np.nan)
        >>> readings = Readings(0, vm_pu, unread, unread, knowledge.inverters.default_commands())
        >>> estimate = Guarantee(knowledge).apply(readings, Estimate(vm_pu))
        >>> verdicts(estimate, 0.9, 1.1)[-1]
        'safe'
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge, self._assumptions = knowledge, assumptions_of(knowledge)
        feeder = knowledge.feeder
        self._prover = Prover([feeder, *knowledge.alternatives], self._assumptions)
        self.covered = self._prover.covered
        # A meter may or may not be wired to count a shunt or ward at its bus.
        most = shunt_power(feeder).reshape(2, -1).T * VM_POSSIBLE_PU[1] ** 2
        self._shunts = np.sort(np.stack([-most, 0 * most], axis=2)) if most.any() else None
        if not self.covered.all():
            causes, lacking = "; ".join(self._prover.obstacles), feeder.any_by_meter(~self.covered)
            warn(
                f"{feeder.name}: {lacking.sum()} of {feeder.meter_count} customers get no "
                f"guaranteed interval, and the verdict 'undecided', because of {causes}",
                "no-interval",
            )
        if (reach := self._prover.reach).proved_deg > knowledge.angle_band_deg:
            warn(band_warning(feeder.name, reach, knowledge.angle_band_deg), "angle-band")

    def apply(self, readings: Readings, estimate: Estimate, clip: bool = True) -> Estimate:
        """Prove this step's intervals, and add them to an estimate.

        Args:
            readings: This step's reports.
            estimate: What a method made of them.
            clip: Whether to move ``vm_pu`` into the intervals. Turn it off if the method has
                found that an assumption is probably broken.

        Returns:
            The estimate with ``vm_low_pu``, ``vm_high_pu``, ``inconsistent``, ``inconsistent_at``
            and ``cause``. The ends are NaN at ports that are inconsistent or not covered. Its
            ``findings`` also name each meter that reports a power far outside its bounds.
        """
        claims = self._assumptions.claims(
            np.array([readings.vm_pu, readings.p_mw, readings.q_mvar], float),
            _power_range(self._knowledge, readings.commands),
            readings.commands.tap_pu,
            readings.substation,
        )
        if self._shunts is not None:
            claims = replace(claims, power=claims.power + self._shunts)
        ends, inconsistent, cause = self._prover.prove(claims)
        (low, high), vm_pu = ends.T.copy(), estimate.vm_pu
        if clip and vm_pu is not None:
            vm_pu = np.where(vm_pu < low, low, np.where(vm_pu > high, high, vm_pu))
        return replace(
            estimate,
            vm_pu=vm_pu,
            vm_low_pu=low,
            vm_high_pu=high,
            inconsistent=bool(inconsistent.any()),
            inconsistent_at=inconsistent,
            cause=cause,
            findings=(*(estimate.findings or ()), *self._powers_outside(claims)),
        )

    def _powers_outside(self, claims: Claims) -> list[str]:
        """Each such reading proves a lie or a wrong bound, whether or not it moves a voltage."""
        feeder, bounds, power = self._knowledge.feeder, claims.bounds, claims.power
        beyond = np.maximum(power[..., 0] - bounds[..., 1], bounds[..., 0] - power[..., 1])
        if not (beyond > 0).any():
            return []
        far = (beyond > _FAR_OUTSIDE * largest(bounds).max(axis=1, keepdims=True)).any(axis=1)
        buses = feeder.meter_buses[feeder.any_by_meter(far)]
        if len(buses) > _MOST_FINDINGS:
            return [
                f"more than {_MOST_FINDINGS} meters report powers far outside their bounds: "
                "check loads.bounds, and the powers' unit and sign"
            ]
        return [
            f"the meter at bus {bus} reports a power far outside its bounds: it is false, or "
            "loads.bounds is too narrow there"
            for bus in buses
        ]


def verdicts(estimate: Estimate, vm_min_pu: float, vm_max_pu: float) -> list[str | None]:
    """Judge each port by its interval.

    Args:
        estimate: Any method's result. If it is ``inconsistent`` and does not say where, it is so
            everywhere.
        vm_min_pu: The lowest permitted voltage.
        vm_max_pu: The highest.

    Returns:
        For each port ``"safe"``, ``"violated"``, ``"undecided"`` or ``"inconsistent"``; None for
        a method that has no intervals.
    """
    low, high, at = estimate.vm_low_pu, estimate.vm_high_pu, estimate.inconsistent_at
    arrays = (
        estimate.vm_pu,
        low,
        at,
        estimate.suspect,
        estimate.suspicion,
        estimate.inverter_suspect,
    )
    size = next((len(array) for array in arrays if array is not None), 0)
    if at is None or not at.any():
        at = np.full(size, estimate.inconsistent)
    if low is None or high is None:
        return ["inconsistent" if broken else None for broken in at]
    safe = (low >= vm_min_pu) & (high <= vm_max_pu)
    violated = (high < vm_min_pu) | (low > vm_max_pu)
    return _VERDICTS[np.where(at, 3, safe + 2 * violated)].tolist()


def unmetered_budget_mva(knowledge: Knowledge) -> float:
    """The sum of apparent powers that ``loads.unmetered_share`` allows outside the model.

    Args:
        knowledge: Gives the share, which is one of the sum of the customers' upper load bounds.
    """
    return knowledge.unmetered_share * float(np.maximum(knowledge.bounds.p_load_max_mw, 0).sum())


def angle_check(knowledge: Knowledge) -> AngleCheck | None:
    """A test of the assumption on angles, for a simulation that knows the truth.

    Args:
        knowledge: Gives the grid and ``angle_band_deg``.

    Returns:
        A function from the ports' true complex voltages, ``feeder.nodal.to_ports @ potentials``,
        to the mask of those outside the band; None if no interval rests on that assumption.
    """
    ports = needs_angles(knowledge.feeder, knowledge.doubtful_taps)
    return AngleCheck(knowledge.feeder, ports, knowledge.angle_band_deg) if ports.any() else None


def assumptions_of(knowledge: Knowledge) -> Assumptions:
    """The part of an estimator's knowledge that the proof rests on."""
    meters = knowledge.meters
    reads_vm, reads_p, reads_q = (channel in meters.channels for channel in FLOW_CHANNELS)
    return Assumptions(
        liars=knowledge.max_attacked + knowledge.late_meters,  # a late reading is a false one
        vm_error_pu=meters.vm_error_pu,
        power_error_mw=meters.power_error_mw,
        metered=knowledge.metered,
        trusted=knowledge.trusted,
        reads=(reads_vm, reads_p, reads_q),
        power=_power_range(knowledge, knowledge.inverters.default_commands()),
        source_band_pu=knowledge.source_band_pu,
        impedance_tolerance=knowledge.impedance_tolerance,
        angle_band_deg=knowledge.angle_band_deg,
        unmetered_mva=unmetered_budget_mva(knowledge),
        substation_error=meters.substation_power_error if meters.substation else None,
        averaged=meters.averaging_s > 0,
        lossless=knowledge.solver == "lindistflow",
        doubtful_taps=knowledge.doubtful_taps,
        banded_sources=banded_sources(knowledge.feeder),
    )


def _power_range(knowledge: Knowledge, commands: Commands) -> FloatArray:
    power = np.empty((knowledge.feeder.size, 2, 2))
    power[..., 0], power[..., 1] = net_power_range(knowledge, commands)
    return power
