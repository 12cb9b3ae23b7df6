"""The linear programme for one port and one set of relaxed meters, by HiGHS's simplex method."""

import highspy
import numpy as np
from scipy import sparse

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.errors import RunError
from feederguard.exposure.model import FULL, Domain, Model

_OPTIONS: dict[str, bool | int | str] = {
    "output_flag": False,
    "presolve": "off",  # it would discard the last basis
    "simplex_scale_strategy": 0,  # the rows are scaled here
    "simplex_dual_edge_weight_strategy": 1,  # Devex, which needs no set-up for a few pivots
}


class Programme:
    """Maximises a port's voltage under the enforced meters' constraints, from the last basis.

    Both bounds on an exposure are recomputed from its solutions by plain arithmetic, so the
    solver's tolerances cannot make them wrong.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._unit = np.maximum(model.row_error, 1e-3 * model.row_max)
        matrix = sparse.csc_array(model.rows / self._unit[:, None])
        self._row = np.zeros(matrix.shape[0])
        self._entries = np.arange(matrix.shape[1], dtype=np.int32)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = lp.col_lower_ = lp.col_upper_ = np.zeros(lp.num_col_)
        lp.row_lower_ = lp.row_upper_ = np.zeros(lp.num_row_)
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        self._highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._highs.passModel(lp)

    def solve(
        self, port: int, enforced: BoolArray, row_bound: FloatArray, domain: Domain = FULL
    ) -> tuple[FloatArray, FloatArray]:
        """Return the optimal ``u``, and the dual weights on the rows.

        Args:
            port: The row to maximise.
            enforced: The meters whose constraints must hold.
            row_bound: A bound on each row that holds even if its meter is relaxed.
            domain: The lowest and highest ``u``.
        """
        model, highs = self._model, self._highs
        row = np.where(enforced[model.row_meter], model.row_error, row_bound) / self._unit
        high = np.where(enforced[model.entry_meter], model.entry_error, 1.0)
        low, high = np.maximum(-high, domain[0]), np.minimum(high, domain[1])
        for changed in np.flatnonzero(row != self._row).tolist():
            highs.changeRowBounds(changed, -row[changed], row[changed])
        self._row = row
        highs.changeColsBounds(len(high), self._entries, low, high)
        highs.changeColsCost(len(high), self._entries, -model.rows[port] / self._unit[port])
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()  # a basis that has gone stale is the usual cause
            highs.run()
        solution = highs.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            status = highs.modelStatusToString(highs.getModelStatus())
            raise RunError(f"a linear programme of the audit was not solved: {status}")
        weights = -np.array(solution.row_dual) * self._unit[port] / self._unit
        return np.clip(solution.col_value, low, high), weights
