"""The power flow of any passive network, by the implicit Z-bus fixed-point iteration.

It repeats ``V ← V₀ - Z conj(S / V)``, where ``V₀`` is the ports' open-circuit voltage and ``S``
their consumption. Large networks add Anderson acceleration. Where the iteration does not contract,
as next to voltage collapse or with a floating neutral, Newton-Raphson on the current mismatch
takes over. Both start afresh in each call, so a result never depends on the calls before it.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard._base.compiled import kernel
from feederguard.errors import PowerFlowError
from feederguard.grid.network.factor import Factor, as_real
from feederguard.grid.network.laws import VoltageLaws, load_factors
from feederguard.grid.network.nodal import Nodal

NO_SOLUTION = "the power flow did not converge; the grid cannot carry these powers"
_TOLERANCE_PU = 1e-11
_ROUNDING_PU = 1e-8  # switches of tiny impedance leave rounding noise of up to this size
_MAX_ITERATIONS = 60
_MIXED_ITERATES = 5
_MIXING_FROM_PU = 0.02  # only near the solution, so that mixing cannot find the low-voltage one
_MAX_NEWTON_STEPS = 25
_DENSE_PORTS = 250  # up to here, a product with Z is quicker than a solution with the factors
_SLOPE_STEP_PU = 1e-7


@dataclass(frozen=True)
class Demand:
    """The powers for which a power flow is solved, positive when consumed."""

    power: ComplexArray
    """Per port, at the loads' own voltage."""
    dependent: ComplexArray
    """The part of it that follows the ``laws``."""
    laws: VoltageLaws
    at_nodes: ComplexArray | None = None
    """Constant power per node, against earth."""

    def at(self, vm_pu: FloatArray) -> ComplexArray:
        """The power that the ports draw at these voltages."""
        if not len(self.laws.port):
            return self.power
        p, q = self.laws.factors(vm_pu) - 1
        return self.power + p * self.dependent.real + 1j * q * self.dependent.imag


def solve_ports(
    nodal: Nodal, demand: Demand, vm_source_pu: FloatArray
) -> tuple[ComplexArray, ComplexArray | None]:
    """The ports' voltages, and the nodes' potentials if they were computed on the way."""
    if nodal.ports.size <= _DENSE_PORTS and demand.at_nodes is None:
        unloaded = nodal.open_circuit @ nodal.network.slack_potentials(vm_source_pu)
        voltage, converged = _iterate_dense(
            unloaded, nodal.impedance, demand.power, demand.dependent, *demand.laws.arrays
        )
        if converged:
            return voltage, None
        potentials = _newton(nodal, demand, vm_source_pu)
    else:
        potentials = _iterate_sparse(nodal, demand, vm_source_pu)
    return nodal.to_ports @ potentials, potentials


@kernel
def _settled(change: float, before: float) -> bool:
    return change < _TOLERANCE_PU or before <= change < _ROUNDING_PU


@kernel
def _iterate_dense(
    unloaded: ComplexArray,
    impedance: ComplexArray,
    power: ComplexArray,
    dependent: ComplexArray,
    port: IntArray,
    edges: FloatArray,
    coefficients: FloatArray,
    exponents: FloatArray,
) -> tuple[ComplexArray, bool]:
    size, before = len(power), np.inf
    voltage, current, vm_pu = unloaded.copy(), np.empty_like(unloaded), np.empty(size)
    for _ in range(_MAX_ITERATIONS):
        for i in range(size):
            vm_pu[i] = np.sqrt(voltage[i].real ** 2 + voltage[i].imag ** 2)
            if not 0 < vm_pu[i] < np.inf:
                return voltage, False
        factors = load_factors(vm_pu, port, edges, coefficients, exponents)
        for i in range(size):
            p = power[i].real + (factors[0, i] - 1) * dependent[i].real
            q = power[i].imag + (factors[1, i] - 1) * dependent[i].imag
            current[i] = complex(p, -q) * voltage[i] * (1 / vm_pu[i] ** 2)
        drop, change = np.dot(impedance, current), 0.0
        for i in range(size):
            step = unloaded[i] - drop[i] - voltage[i]
            change += step.real**2 + step.imag**2
            voltage[i] += step
        if _settled(np.sqrt(change), before):
            return voltage, True
        before = np.sqrt(change)
    return voltage, False


def _drawn(nodal: Nodal, demand: Demand, potentials: ComplexArray) -> ComplexArray:
    """The currents that leave the free nodes."""
    voltage = nodal.to_ports @ potentials
    drawn = nodal.incidence @ (demand.at(abs(voltage)) / voltage).conj()
    if demand.at_nodes is not None:
        drawn += _over(demand.at_nodes, potentials)[nodal.free].conj()
    return drawn


def _over(power: ComplexArray, potentials: ComplexArray) -> ComplexArray:
    """A quotient that is zero at an idle node, whose potential may be zero too."""
    return np.divide(power, potentials, out=np.zeros_like(potentials), where=power != 0)


def _where_loaded(nodal: Nodal, demand: Demand, moved: ComplexArray) -> ComplexArray:
    """The change of the voltages at the loads. Elsewhere, an unearthed part may never settle."""
    at_ports = nodal.to_ports @ moved
    return at_ports if demand.at_nodes is None else np.r_[at_ports, moved[demand.at_nodes != 0]]


@np.errstate(all="ignore")
def _iterate_sparse(nodal: Nodal, demand: Demand, vm_source_pu: FloatArray) -> ComplexArray:
    """With Anderson acceleration, since the iteration is slow on long, heavily loaded feeders."""
    potentials, before = nodal.potentials(vm_source_pu), np.inf
    results: deque[ComplexArray] = deque(maxlen=_MIXED_ITERATES)
    moves: deque[FloatArray] = deque(maxlen=_MIXED_ITERATES)
    for _ in range(_MAX_ITERATIONS):
        results.append(nodal.potentials(vm_source_pu, _drawn(nodal, demand, potentials)))
        moves.append(_where_loaded(nodal, demand, results[-1] - potentials).view(float))
        change = float(abs(moves[-1]).max())
        if _settled(change, before):
            return results[-1]
        if not change < max(before, _MIXING_FROM_PU):
            break
        potentials, before = results[-1], change
        if change < _MIXING_FROM_PU and len(moves) > 1:
            steps = np.diff(moves, axis=0)
            weights = np.linalg.lstsq(steps @ steps.T, steps @ moves[-1], rcond=1e-14)[0]
            potentials = potentials - weights @ np.diff(results, axis=0)
    return _newton(nodal, demand, vm_source_pu)


def linearised(nodal: Nodal, demand: Demand, potentials: ComplexArray) -> sparse.csc_array:
    """The Jacobian of the free nodes' current mismatch, by Re and Im of their potentials."""
    voltage = nodal.to_ports @ potentials
    vm_pu = abs(voltage)
    power = demand.at(vm_pu)
    slope = (demand.at(vm_pu + _SLOPE_STEP_PU) - power) / _SLOPE_STEP_PU
    by_voltage = slope.conj() / (2 * vm_pu)
    by_conjugate = (by_voltage * voltage - (power / voltage).conj()) / voltage.conj()

    def spread(values: ComplexArray) -> sparse.csr_array:
        return nodal.incidence @ sparse.diags_array(values) @ nodal.incidence.T

    conjugate = spread(by_conjugate)
    if demand.at_nodes is not None:
        conjugate -= sparse.diags_array(_over(demand.at_nodes, potentials**2)[nodal.free].conj())
    return as_real(nodal.admittance + spread(by_voltage), conjugate)


@np.errstate(all="ignore")
def _newton(nodal: Nodal, demand: Demand, vm_source_pu: FloatArray) -> ComplexArray:
    """Starts from loads of constant impedance, which puts it on the P-V curve's upper branch."""
    free, network = nodal.free, nodal.network
    potentials, before = np.empty(network.size, complex), np.inf
    potentials[network.slack_nodes] = slack = network.slack_potentials(vm_source_pu)
    fed = nodal.from_slack @ slack
    loads = nodal.incidence @ sparse.diags_array(demand.power.conj()) @ nodal.incidence.T
    try:
        potentials[free] = -Factor(nodal.admittance + loads).solve(fed)
        for _ in range(_MAX_NEWTON_STEPS):
            excess = nodal.admittance @ potentials[free] + fed + _drawn(nodal, demand, potentials)
            if not np.isfinite(excess).all():
                break
            jacobian = Factor(linearised(nodal, demand, potentials))
            real, imaginary = np.split(jacobian.solve(np.r_[excess.real, excess.imag]), 2)
            step = np.zeros_like(potentials)
            step[free] = real + 1j * imaginary
            potentials -= step
            change = float(abs(_where_loaded(nodal, demand, step)).max())
            if _settled(change, before):
                return potentials
            before = change
    except RuntimeError:  # a singular matrix
        pass
    raise PowerFlowError(NO_SOLUTION)


def complete(
    nodal: Nodal, power: ComplexArray, voltage: ComplexArray, vm_source_pu: FloatArray
) -> ComplexArray:
    """The potentials of all nodes, from the ports' solved powers and voltages."""
    return nodal.potentials(vm_source_pu, nodal.incidence @ (power / voltage).conj())
