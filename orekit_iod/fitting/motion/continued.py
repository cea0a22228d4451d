"""The motion of an earlier fit, continued from the process state of its last segment through later angles.

That state and its covariance sum up all the earlier angles, as long as the motion model and its process sigma hold.
"""

from dataclasses import dataclass, replace

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.core.force_history import BALLISTIC, SEGMENT_S, ForceHistory, knots, stitched
from orekit_iod.core.forces import ForceModel
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.bank import Bank, Linearisation, linear_system
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.smoother import ROUGH, Estimate, MotionModel, smooth
from orekit_iod.fitting.srp_models import CANNONBALL, Models
from orekit_iod.kernels.columns import solve_columns
from orekit_iod.kernels.kalman import DATA, FIRST_BIAS, FIRST_ELEMENTS, run_filters
from orekit_iod.kernels.lanes import WIDTH
from orekit_iod.kernels.layout import CHANGES, MEAN_SRP, PROCESS_SIZE, ROW_STATE, SEGMENT_SRP, SRP, STATE_SIZE
from orekit_iod.kernels.segments import element_differences
from orekit_iod.propagation.segments import expected_segments, resampled

# From the process state to the filter's unknowns: the elements and the mean SRP, which are columns, and then the
# varying part of the SRP with its derivatives.
_COLUMNS = slice(0, CHANGES)
_VARYING = slice(CHANGES, PROCESS_SIZE)
_SEPARATION = np.eye(PROCESS_SIZE)[np.r_[:STATE_SIZE, MEAN_SRP:PROCESS_SIZE, STATE_SIZE:MEAN_SRP]]
_SEPARATION[CHANGES : CHANGES + 3, MEAN_SRP:] = -np.eye(3)
_VARIES = np.arange(WIDTH) != CANNONBALL
_SHARES = _VARIES / _VARIES.sum()
_ROUNDING = 1e-10  # of the stored correlations, which makes them positive definite


@dataclass(eq=False)
class _Continued(MotionModel):
    """One filter has a constant AMR, which a ballistic object reports. The others all have the `earlier` process."""

    earlier: ForceHistory

    def __post_init__(self) -> None:
        covariance = _SEPARATION @ self.earlier.end_covariance(-1) @ _SEPARATION.T
        sigmas = np.sqrt(np.maximum(np.diag(covariance), 0))
        units = np.where(sigmas > 0, sigmas, 1.0)
        correlations = covariance / np.outer(units, units) + _ROUNDING * np.eye(PROCESS_SIZE)
        # The last block of a Cholesky factor is the root of a covariance, given all the unknowns before it.
        root = np.linalg.cholesky(correlations)
        given_constant_srp = np.linalg.cholesky(correlations[::-1, ::-1])[::-1, ::-1][_COLUMNS, _COLUMNS]
        roots = np.where(_VARIES, root[_COLUMNS, _COLUMNS, None], given_constant_srp[..., None])
        self._column_roots = sigmas[_COLUMNS, None, None] * roots
        slopes = np.linalg.solve(root[_COLUMNS, _COLUMNS].T, root[_VARYING, _COLUMNS].T).T
        self._slopes = sigmas[_VARYING, None] * slopes / units[_COLUMNS]
        rest = sigmas[_VARYING, None] * root[_VARYING, _VARYING]
        self._covariance = (rest @ rest.T)[..., None] * _VARIES
        self._models = Models(1.0 * _VARIES, np.full(WIDTH, self.earlier.correlation_days), _SHARES)

    def knots(self) -> Floats:
        last_s = self.earlier.times_s[-1]
        return np.append(last_s, knots(last_s + SEGMENT_S, self.angles.middles_s[-1]))

    def solve(self, linear: Linearisation, last_step: float) -> Bank | None:
        earlier = self.earlier
        mean_srp = earlier.mean_srp
        system = linear_system(linear, self.angles, self.prior, mean_srp, self._models, earlier.process_sigma_m2_kg)
        size = system.observed.shape[1] - FIRST_ELEMENTS
        means = np.zeros(size)
        means[:STATE_SIZE] = element_differences(earlier.segments[-1:, ROW_STATE], linear.segments[:1, ROW_STATE])
        spreads = np.zeros((size, size, WIDTH))
        spreads[_COLUMNS, _COLUMNS] = self._column_roots
        spreads[CHANGES:, CHANGES:] = self.angles.systematics.bias_root[..., None]

        first_mean = np.zeros((len(self._slopes), FIRST_BIAS))
        varying = np.append(earlier.segments[-1, SEGMENT_SRP] - mean_srp, earlier.process[-1, : MEAN_SRP - SRP.stop])
        first_mean[:, DATA] = varying - self._slopes @ means[_COLUMNS]
        first_mean[:, FIRST_ELEMENTS:] = self._slopes
        system = system._replace(first_mean=first_mean[..., None] * _VARIES, first_covariance=self._covariance)
        filtered = run_filters(system, True)
        solved = solve_columns(filtered, means, spreads, -np.inf)
        if not np.isfinite(solved.log_evidence).all():
            return None
        bank = Bank.of(system, filtered, mean_srp, solved, np.where(_VARIES, -np.log(WIDTH - 1), -np.inf))
        return replace(bank, reported=CANNONBALL) if earlier.behaviour == BALLISTIC else bank

    def finished(self, estimate: Estimate, bank: Bank) -> Estimate:
        new = estimate.history
        later = replace(
            self.earlier, segments=new.segments, process=new.process, covariances=new.covariances, ends=new.ends
        )
        history = stitched([self.earlier, replace(later, burns=new.burns)])
        if history.behaviour == BALLISTIC:
            history.segments[:, SEGMENT_SRP] = new.segments[-1, SEGMENT_SRP]
        return replace(estimate, history=history, freedom=2 * len(self.angles.times_s))


def continued(angles: Angles, earlier: ForceHistory, prior: Prior, forces: ForceModel) -> Estimate | None:
    """The `earlier` history extended through the `angles`, with no further burn. Its χ² is that of the innovations.

    Only the last of the earlier segments is corrected, so it starts a little off the end of the one before.
    """
    try:
        model = _Continued(angles, prior, forces, earlier)
    except np.linalg.LinAlgError:
        return None
    epochs_s = model.knots()
    start = expected_segments(forces, earlier.part(slice(-1, None)), epochs_s[0], epochs_s[-1])
    return smooth(model, resampled(forces, start, epochs_s), ROUGH)
