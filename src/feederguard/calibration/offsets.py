"""Meters' offsets: what is left of each lasting residual, as far as the meter's class allows."""

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.calibration.residuals import Residuals

_SUSPECT_SIGMAS = 3.0
_LEAST_SHARE = 0.1  # of the class; a smaller offset is not worth a line


@dataclass(frozen=True)
class OffsetFit:
    """Vectors over the ports; 0 where there is no reading.

    Attributes:
        bias_pu: The lasting residual less what the other meters predict for it.
        offset_pu: The posterior mean of the meter's own part of that. It is 0 unless the bias is
            within the class at all of the meter's ports.
        scatter_pu: The standard deviation of the residual that no cause explains.
        suspect: Where the bias, or else the scatter, is clearly beyond the class.
    """

    bias_pu: FloatArray
    offset_pu: FloatArray
    scatter_pu: FloatArray
    suspect: BoolArray


def fit_offsets(residuals: Residuals) -> OffsetFit:
    feeder, bound_pu = residuals.feeder, residuals.measured.vm_error_pu
    variance = bound_pu**2 / 12  # of an offset that is uniform within half the class
    model, noise = residuals.lasting(residuals.typical, variance)
    predicted = np.maximum(1 / model.diagonal - model.noise, 0) + noise - variance
    bias = model.left_out(residuals.typical)
    rows = (
        bias,
        bias * variance / (variance + predicted),
        residuals.model.noise**0.5,
        predicted**0.5,
    )
    bias_pu, offset_pu, scatter_pu, doubt_pu = by_port = np.zeros((len(rows), feeder.size))
    by_port[:, residuals.ports] = np.array(rows)[:, : len(residuals.ports)]
    suspect = abs(bias_pu) > bound_pu + _SUSPECT_SIGMAS * doubt_pu
    usual_pu = np.median(scatter_pu[residuals.ports])
    suspect |= scatter_pu > max(bound_pu, _SUSPECT_SIGMAS * usual_pu)
    beyond = feeder.any_by_meter(suspect | (abs(bias_pu) > bound_pu))[feeder.meter_of]
    offset_pu *= ~beyond & (abs(offset_pu) >= _LEAST_SHARE * bound_pu)
    return OffsetFit(bias_pu, offset_pu.round(4 + (bound_pu < 1e-3)), scatter_pu, suspect)
