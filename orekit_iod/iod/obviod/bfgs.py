"""BFGS over the two ranges, with the limits of Mann (2025, sections 4.2.1 and 4.3.3), for many searches in lockstep."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from orekit_iod.core.arrays import Flags, Floats, Ints

SHORTEST_STEP_M = 0.01  # as in the thesis
LONGEST_STEP_M = 3e6  # a small part of the admissible ranges, so that a search stays in its valley
# The thesis limits both without giving the numbers. These stop a search that is stuck.
MOST_EVALUATIONS = 60
MOST_RESETS = 8
_MOST_BACKTRACKS = 5  # with a fresh Hessian; an updated one is reset sooner
# A search has converged when a Gauss-Newton step would gain less than this much plus this share of the loss.
_NEGLIGIBLE_LOSS = 0.01
_NEGLIGIBLE_SHARE = 0.003
_ARMIJO = 1e-4  # the usual share of the predicted fall that a step must achieve
_SHRINK = (0.2, 0.5)  # the least and the most that is left of a step that failed
_REGROWTH = 4  # of a shortened step after a success: it undoes about one backtrack
_DAMPING = 1e-13  # relative, on the Hessian's diagonal: just above rounding


@dataclass(frozen=True, eq=False)
class Trials:
    """Range hypotheses, each with its orbit and loss. A hypothesis that has no orbit has an infinite loss."""

    ranges: Floats  # (m, 2)
    loss: Floats  # the squared Mahalanobis distance
    gradient: Floats  # (m, 2)
    hessian: Floats  # (m, 2, 2), as Gauss and Newton approximate it
    range_rate: Floats
    seeds: Floats  # orbit rows

    @classmethod
    def from_residuals(cls, ranges: Floats, residuals: Floats, range_rate: Floats, seeds: Floats) -> "Trials":
        """From the ranges (3, m, 2) and whitened residuals (3, m, k) of each hypothesis and two of its neighbours."""
        (a, b), (c, d) = np.moveaxis(ranges[1:] - ranges[0], -1, 1)
        one, two = residuals[1:] - residuals[0]
        area = np.where(a * d == b * c, np.nan, a * d - b * c)
        jacobian = np.stack([(d * one.T - b * two.T) / area, (a * two.T - c * one.T) / area]).T
        loss = np.where(np.isfinite(jacobian).all(axis=(1, 2)), np.sum(residuals[0] ** 2, axis=1), np.inf)
        gradient = 2 * np.einsum("mk,mki->mi", residuals[0], jacobian)
        return cls(ranges[0], loss, gradient, 2 * jacobian.mT @ jacobian, range_rate, seeds)

    def __len__(self) -> int:
        return len(self.loss)

    def __getitem__(self, which: Ints | Flags) -> "Trials":
        return Trials(*(getattr(self, field.name)[which] for field in fields(self)))

    def __setitem__(self, which: Ints, others: "Trials") -> None:
        for field in fields(self):
            getattr(self, field.name)[which] = getattr(others, field.name)


Loss = Callable[[Ints, Floats, Floats], Trials]
"""Tries ranges (m, 2) for the searches with the given numbers, whose last range rates it is also told."""

Steps = list[tuple[Ints, Trials]]
"""The hypotheses that were accepted, step by step, with the numbers of their searches."""


def minimise(loss: Loss, searches: Ints, start: Trials, path: Steps | None = None) -> Trials:
    """The BFGS box (Mann 2025, figs. 3.3 and 4.2): the least loss that each search reaches from its start.

    The Hessian starts as Gauss-Newton's, since the valley is far narrower than it is long, and is reset to that when
    a line search fails. A search ends at a minimum, at the shortest step, or at the limit on resets or evaluations.
    """
    count = len(start)
    best = start[np.arange(count)]
    active = np.flatnonzero(np.isfinite(start.loss))
    inverse = _inverted(best.hessian)
    fresh = np.ones(count, dtype=bool)
    share = np.ones(count)
    backtracks = np.zeros(count, dtype=int)
    resets = np.zeros(count, dtype=int)
    if path is not None:
        path.append((searches[active], best[active]))
    for _ in range(MOST_EVALUATIONS):
        gradient = best.gradient[active]
        within_reach = np.einsum("mi,mij,mj->m", gradient, _inverted(best.hessian[active]), gradient) / 2
        active = active[within_reach > _NEGLIGIBLE_LOSS + _NEGLIGIBLE_SHARE * best.loss[active]]
        if not len(active):
            break
        step = -np.einsum("mij,mj->mi", inverse[active], best.gradient[active])
        step *= (share[active] * LONGEST_STEP_M / np.maximum(np.hypot(*step.T), LONGEST_STEP_M))[:, None]
        tried = loss(searches[active], best.ranges[active] + step, best.range_rate[active])
        slope = np.sum(step * best.gradient[active], axis=1)
        change = tried.loss - best.loss[active]
        lower = change < _ARMIJO * np.minimum(slope, 0)

        moved = active[lower]
        reached = tried[lower]
        steps = reached.ranges - best.ranges[moved]
        turns = reached.gradient - best.gradient[moved]
        inverse[moved] = _updated(inverse[moved], steps, turns, reached.hessian)
        best[moved] = reached
        share[moved] = np.minimum(_REGROWTH * share[moved], 1)
        backtracks[moved] = 0
        fresh[moved] = False
        if path is not None:
            path.append((searches[moved], reached))

        failed = active[~lower]
        fall = -slope[~lower]
        rise = np.maximum(change[~lower], 0)
        share[failed] *= np.clip(fall / (2 * np.maximum(fall + rise, 1e-30)), *_SHRINK)  # the vertex of a parabola
        backtracks[failed] += 1
        tiny = np.hypot(*step[~lower].T) < SHORTEST_STEP_M
        stuck = failed[tiny | (backtracks[failed] > np.where(fresh[failed], _MOST_BACKTRACKS, 1))]
        active = np.setdiff1d(active, stuck[fresh[stuck] | (resets[stuck] == MOST_RESETS)], assume_unique=True)
        inverse[stuck] = _inverted(best.hessian[stuck])
        fresh[stuck] = True
        share[stuck] = 1
        backtracks[stuck] = 0
        resets[stuck] += 1
    return best


def _inverted(hessian: Floats) -> Floats:
    """Inverses, kept positive definite where the loss is flat in one direction."""
    a, d = (hessian[:, k, k] * (1 + _DAMPING) + _NEGLIGIBLE_LOSS / LONGEST_STEP_M**2 for k in range(2))
    b = hessian[:, 0, 1]
    return (np.array([[d, -b], [-b, a]]) / (a * d - b * b)).T


def _updated(inverse: Floats, step: Floats, turn: Floats, hessian: Floats) -> Floats:
    """The BFGS update of inverse Hessians; Gauss-Newton's instead where the step showed no positive curvature."""
    curvature = np.sum(step * turn, axis=1)[:, None, None]
    weight = 1 / np.where(curvature > 0, curvature, 1)
    projection = np.eye(2) - weight * step[:, :, None] * turn[:, None]
    updated = projection @ inverse @ projection.mT + weight * step[:, :, None] * step[:, None]
    return np.where(curvature > 0, updated, _inverted(hessian))
