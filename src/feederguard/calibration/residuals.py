"""The voltage readings less an AC power flow of the recorded powers, and their possible causes."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard.calibration.factors import FactorModel
from feederguard.calibration.measurements import Measurements
from feederguard.errors import PowerFlowError
from feederguard.grid.feeder import Feeder
from feederguard.grid.network.blocks import scatter
from feederguard.grid.network.ports import voltage_between
from feederguard.grid.records.phases import PHASES
from feederguard.grid.records.taps import Tap, tap_currents
from feederguard.grid.solvers.choice import model_flow

RANK = 400
"""The most causes that stand for the errors of all powers."""
_FEWER_IF_READ = 5  # a fifth will do where under a fifth of the powers are unread
_KEPT_STATES = 96
# Standard deviations that are assumed at first. The readings then raise or lower them.
_READ_POWER_SHARE, _INFERRED_Q_SHARE = 0.03, 0.15  # of a port's root-mean-square power
_UNBALANCE_PU, _REGULATOR_PU, _CAPACITOR_SHARE = 0.001, 0.02, 0.5
# Those of the model's error in a mean voltage, as shares of the drop from no load.
_COMMON_DROP_SHARE, _OWN_DROP_SHARE = 0.1, 0.01
_FINEST_STEP = 0.01  # a tap with finer steps is a regulator's


def moves_by_itself(tap: Tap) -> bool:
    return tap.controlled or tap.step < _FINEST_STEP


class Residuals:
    """A *row* is a voltage that was read in some step: a port's, or after those a busbar's.

    Steps whose powers the grid cannot carry are left out.

    Attributes:
        ports: The port of each row that has one.
        nodes: The node of each row.
        values: The residuals, of shape (steps, rows); 0 where there was no reading.
        present: Where there was one.
        counts: In how many steps, for each row.
        modelled_pu: The power flow's voltages.
        power: The power of every port in those steps.
        movable: The rows of the customers that could be on another phase.
        by_phase: Their voltage on each phase less that on the present one: (steps, movable, 3).
        states: Some of the steps, each with the potentials of all nodes.
    """

    def __init__(self, feeder: Feeder, measured: Measurements, rank: int = RANK) -> None:
        self.feeder, self.measured, self._rank = feeder, measured, rank
        read = np.hstack([measured.vm_pu, measured.busbar_pu])
        busbars = feeder.substations.voltage[feeder.substations.reads_voltage]
        every = sparse.vstack([feeder.nodal.to_ports, busbars], "csr")
        rows = np.flatnonzero(np.isfinite(read).any(axis=0))
        self.ports = rows[rows < feeder.size]
        busbar_nodes = feeder.substations.nodes[feeder.substations.reads_voltage]
        self.nodes = np.r_[feeder.nodes, busbar_nodes][rows]
        self.movable = np.flatnonzero(np.isin(self.ports, list(feeder.services)))
        if not len(self.ports):
            raise PowerFlowError("no customer has a usable voltage reading")
        self._voltages = sparse.vstack([every[rows], self._junctions()], "csr")
        self.states: dict[int, ComplexArray] = {}
        drawn, flow = measured.drawn(), model_flow(feeder, constant_power=True)
        solved, vm_pu, every_nth = list[int](), [], -(-len(drawn) // _KEPT_STATES)
        for step in np.flatnonzero(np.isfinite(read).any(axis=1)).tolist():
            with suppress(PowerFlowError):
                power, source_pu = drawn[step], measured.source_pu[step]
                potentials = flow.solve(power.real, power.imag, source_pu).potentials
                if len(solved) % every_nth == 0:
                    self.states[len(solved)] = potentials
                solved.append(step)
                vm_pu.append(abs(self._voltages @ potentials))
        if not solved:
            raise PowerFlowError("the grid cannot carry the recorded powers in any step")
        self.power, modelled = drawn[solved], np.array(vm_pu)
        self.modelled_pu = modelled[:, : len(rows)]
        self.by_phase = self._less_present(modelled[:, len(rows) :])
        self.present = np.isfinite(read := read[solved][:, rows])
        self.values = np.where(self.present, read - self.modelled_pu, 0.0)
        self.counts = np.maximum(self.present.sum(axis=0), 1)

    def ports_of(self, rows: IntArray) -> IntArray:
        """The ports among these rows."""
        return self.ports[rows[rows < len(self.ports)]]

    def _junctions(self) -> sparse.csr_array:
        """The three phases at each movable customer's junction, against its own neutral."""
        feeder, ports = self.feeder, self.ports[self.movable]
        plus = np.array([feeder.services[port].junction for port in ports], np.int64).ravel()
        ports = ports.repeat(len(PHASES))
        minus, base = feeder.ports.minus[ports], feeder.ports.base[ports]
        return sparse.diags_array(1 / base) @ voltage_between(plus, minus, feeder.network.size)

    @cached_property
    def phases(self) -> IntArray:
        """The present phase of each movable customer."""
        return np.array([self.feeder.services[p].phase for p in self.ports[self.movable]], np.int64)

    def _less_present(self, at_junctions: FloatArray) -> FloatArray:
        by_phase = at_junctions.reshape(len(at_junctions), len(self.movable), len(PHASES))
        return by_phase - by_phase[:, np.arange(len(self.movable)), self.phases, None]

    def response(
        self, state: sparse.sparray | None = None, currents: sparse.sparray | None = None
    ) -> FloatArray:
        """What causes do to the rows, and after those to the junctions; see ``Sensitivities``."""
        linear = self.feeder.sensitivities
        causes = next(given.shape[1] for given in (state, currents) if given is not None)
        if state is None:
            state = sparse.csc_array((linear.by_state.shape[1], causes))
        if currents is None:
            currents = sparse.csc_array((self.feeder.network.size, causes))
        return linear.response(self._voltages, state, currents)

    @cached_property
    def _loadings(self) -> FloatArray:
        """The effect of one standard deviation of each cause that the recording does not tell."""
        feeder, network, measured = self.feeder, self.feeder.network, self.measured
        potentials, sources = feeder.sensitivities.potentials, len(network.slack_vm_pu)
        source_std = max(measured.source_band_pu, _UNBALANCE_PU) / 3**0.5
        state = sparse.block_diag([self._power_errors(), source_std * sparse.eye_array(sources)])
        regulators = [tap for tap in feeder.taps.values() if moves_by_itself(tap)]
        currents = [_REGULATOR_PU * tap_currents(network, regulators, potentials)]
        if not feeder.balanced:
            slack = sparse.diags_array(_UNBALANCE_PU * potentials[network.slack_nodes])
            currents.append(network.admittance()[:, network.slack_nodes] @ slack)
        for blocks in network.blocks:
            if own := [k for k, name in enumerate(blocks.names) if name.startswith("capacitor.")]:
                nodes = blocks.nodes[own]
                drawn = blocks.admittance[own] @ np.append(potentials, 0)[nodes, None]
                part = nodes, np.arange(len(own))[:, None], _CAPACITOR_SHARE * drawn
                currents.append(scatter([part], (network.size, len(own))))
        return np.hstack([self.response(state), self.response(None, sparse.hstack(currents))])

    def _power_errors(self) -> sparse.sparray:
        """A cause for each power; on a large grid, the leading ones by a random range finder."""
        measured, linear = self.measured, self.feeder.sensitivities
        squared = (abs(self.power) ** 2).mean(axis=0)
        of_p = np.where(measured.reads_p, _READ_POWER_SHARE**2, 0)
        of_q = np.where(measured.reads_q, of_p, _INFERRED_Q_SHARE**2 * measured.reads_p)
        std = np.sqrt(measured.variance + np.r_[of_p * squared, of_q * squared])
        if len(std) <= self._rank:
            return sparse.diags_array(std)
        rank = self._rank // (_FEWER_IF_READ if measured.unread_share < 1 / _FEWER_IF_READ else 1)
        weights = np.zeros((self.feeder.size, rank))
        weights[self.ports] = np.random.default_rng(0).normal(size=(len(self.ports), rank))
        gradients = linear.gradients(weights)[: len(std)]
        basis = np.linalg.svd(std[:, None] * gradients, full_matrices=False)[0]
        return sparse.csc_array(std[:, None] * basis)

    @cached_property
    def loadings(self) -> FloatArray:
        """Shape (rows, causes)."""
        return self._loadings[: len(self.counts)]

    @cached_property
    def loadings_by_phase(self) -> FloatArray:
        """How another phase changes a movable customer's loadings: (causes, movable, 3)."""
        return self._less_present(self._loadings[len(self.counts) :].T)

    @cached_property
    def model(self) -> FactorModel:
        """Of the fluctuations around each row's mean."""
        noise = self.measured.vm_error_pu**2 / 12
        return FactorModel.learnt(self.loadings, self._centred, self.present, noise)

    @cached_property
    def _centred(self) -> FloatArray:
        return (self.values - self.values.sum(axis=0) / self.counts) * self.present

    @cached_property
    def fluctuations(self) -> FloatArray:
        """The residuals less each row's mean, which takes offsets and constant lies out."""
        return self.model.filled(self._centred, self.present)

    @cached_property
    def typical(self) -> FloatArray:
        """Each row's lasting residual: the median over time, apart from what all rows share."""
        common = np.nanmedian(np.where(self.present, self._centred, np.nan), axis=1, keepdims=True)
        apart = np.ma.masked_array(self.values - common, ~self.present)
        return np.ma.median(apart, axis=0).filled(0) + common.mean()

    def lasting(
        self, residual: FloatArray, offset_variance: float
    ) -> tuple[FactorModel, FloatArray]:
        """The robust model of lasting residuals, and the variance of a row that is no outlier."""
        network = self.feeder.network
        unloaded = abs(self._voltages @ self.feeder.nodal.potentials(network.slack_vm_pu))
        drop = unloaded[: len(residual)] - self.modelled_pu.mean(axis=0)
        noise = offset_variance * (1 + 1 / self.counts) + (_OWN_DROP_SHARE * drop) ** 2
        loadings = np.c_[self.loadings, _COMMON_DROP_SHARE * drop]
        return FactorModel.robust(loadings, residual, noise), noise
