"""Fitting one object: from a starting orbit, through outlier editing, to Orekit's batch least squares."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.arrays import Floats
from orekit_iod.core.orbit import Orbit
from orekit_iod.fitting.arc import Arc, Solution
from orekit_iod.fitting.orekit_batch import finish_in_orekit
from orekit_iod.fitting.residuals import residual_table, rms, robust_scale
from orekit_iod.fitting.verdict import poor_amr, poor_position
from orekit_iod.kernels.layout import AMR, POSITION, SIZE
from orekit_iod.propagation.protocol import Propagator

LEAST_POINTS = 4  # eight angles for seven unknowns
MOST_EDITED = 0.35  # with more left out, the rest is a part of the arc rather than all of it less its outliers
WORST_MISFIT = 10.0  # in units of the noise
UNKNOWN_POSITION_M = 3000e3  # four degrees at GEO, where the covariance stops being linear
_SAME_EDITING = 0.005  # a share of the points whose coming or going is not worth another run of Orekit's estimator
_OREKIT_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class FirstOrbit:
    """The best orbit, or the `reason` for none. `ambiguous` is set if one with another period fits about as well."""

    orbit: Orbit | None
    reason: str = ""
    ambiguous: bool = False


@dataclass(frozen=True, eq=False)
class ObjectFit:
    """An orbit with its covariance, or the `reason` for none. `biases` has the value and sigma (k, 2) of each."""

    orbit: Orbit | None
    reason: str = ""
    residuals: pd.DataFrame | None = None
    biases: Floats = field(default_factory=lambda: np.empty((0, 2)))
    noise_factor: float = np.nan
    iterations: int = 0
    flags: tuple[str, ...] = ()


def fit_object(
    arc: Arc, propagator: Propagator, initial: Orbit | None, first_orbit: Callable[[Arc], FirstOrbit]
) -> ObjectFit:
    """Fit under Orekit's `propagator`. If `initial` leads to no orbit that holds every tracklet, ours is tried too."""
    if len(arc.rows) + np.isfinite(arc.sigmas[:, 2]).sum() < LEAST_POINTS:
        return ObjectFit(None, f"an orbit needs at least {LEAST_POINTS} points, and there are {len(arc.rows)}.")
    solution = None
    flags = []
    if initial:
        solution = arc.improved(arc.start(initial), by_tracklet=True)
    if not solution or _fault(arc, solution) or _dropped_tracklets(arc, solution):
        first = first_orbit(arc)
        ours = first.orbit and arc.improved(arc.start(first.orbit), by_tracklet=bool(arc.biases))
        if ours and (not solution or _merit(arc, ours) > _merit(arc, solution)):
            solution = ours
            flags = ["initial orbit not used"] * bool(initial) + ["ambiguous period"] * first.ambiguous
        if not solution:
            return ObjectFit(None, first.reason)
    if reason := _fault(arc, solution):
        return ObjectFit(None, reason, _residual_table(arc, solution, arc.states(solution)))
    iterations = 0
    for _ in range(_OREKIT_ROUNDS):
        solution, count, failure = finish_in_orekit(arc, solution, propagator)
        iterations += count
        states = arc.states(solution, propagator)
        if failure or not np.isfinite(states).all():
            reason = (
                f"Orekit's estimator gave up ({failure or 'the orbit meets the Earth'}). Try a longer arc, or --amr."
            )
            return ObjectFit(None, reason)
        fitted = solution
        solution = replace(solution, kept=arc.inliers(arc.residuals(solution, states)))
        if np.mean(fitted.kept != solution.kept) < _SAME_EDITING:
            break
    return _finished(arc, fitted, states, iterations, flags)


def _merit(arc: Arc, solution: Solution) -> int:
    return 0 if _fault(arc, solution) else int(solution.kept.sum())


def _dropped_tracklets(arc: Arc, solution: Solution) -> int:
    return int(arc.rows["tracklet"].nunique() - arc.rows["tracklet"][solution.kept].nunique())


def _fault(arc: Arc, solution: Solution) -> str:
    """Why a solution is no orbit to report; "" if it is one."""
    misses = arc.residuals(solution, arc.states(solution))[:, :2] / arc.sigmas[:, :2]
    if not np.isfinite(misses).all():
        return "the starting orbit is unbound or meets the Earth. Check --initial."
    # Differences between neighbours show the telescope's real noise, whatever the orbit's error.
    same = arc.rows["tracklet"].eq(arc.rows["tracklet"].shift()).to_numpy()
    steps = np.diff(misses, n=2, axis=0)[same[1:-1] & same[2:]]
    noise = max(robust_scale(np.linalg.norm(steps, axis=1)) / np.sqrt(6), 1.0) if len(steps) else 1.0
    misfit = np.sqrt(np.mean(misses[solution.kept] ** 2))
    advice = "Look for a manoeuvre, tracklets of another object, or a station's clock or position."
    if misfit > WORST_MISFIT * noise:
        size = np.sqrt(np.mean((misses * arc.sigmas[:, :2])[solution.kept] ** 2)) / ARCSEC
        return f'no one orbit fits: the best leaves {size:.0f}" RMS, {misfit / noise:.0f} times the noise. {advice}'
    if np.mean(~solution.kept) > MOST_EDITED:
        return f"no one orbit fits: the best leaves out {np.sum(~solution.kept)} of {len(misses)} points. {advice}"
    sigma = np.sqrt(np.trace(arc.covariance(solution)[POSITION, POSITION]))
    if not sigma < UNKNOWN_POSITION_M:
        return f"the arc is too short: it leaves the position open by {sigma / 1e3:,.0f} km. Add a later tracklet."
    return ""


def _residual_table(arc: Arc, solution: Solution, states: Floats) -> pd.DataFrame | None:
    if not np.isfinite(states).all():
        return None
    return residual_table(arc.rows, arc.sites, *arc.computed(solution, states)).assign(outlier=~solution.kept)


def _noise_factor(arc: Arc, solution: Solution, states: Floats) -> float:
    """By how much the errors exceed the stated noise: in the single points, or in the means of tracklets."""
    weighted = arc.whitened(arc.residuals(solution, states), solution.kept)
    numbers = np.isfinite(arc.sigmas[solution.kept]).sum()
    groups = pd.DataFrame(weighted[:, :2]).groupby(arc.rows["tracklet"].to_numpy()[solution.kept])
    of_means = (groups.mean() ** 2).sum(axis=1) @ groups.size()
    unknowns = len(solution.values)
    variances = np.sum(weighted**2) / max(numbers - unknowns, 1), of_means / max(2 * len(groups) - unknowns, 2)
    return float(np.sqrt(max(1.0, *variances)))


def _finished(arc: Arc, solution: Solution, states: Floats, iterations: int, flags: list[str]) -> ObjectFit:
    factor = _noise_factor(arc, solution, states)
    covariance = arc.covariance(solution, factor)
    sigmas = np.sqrt(np.diag(covariance))
    residuals = _residual_table(arc, solution, states)
    assert residuals is not None
    doubts = {
        "poorly determined orbit": poor_position(
            np.linalg.norm(sigmas[POSITION]), np.linalg.norm(solution.values[POSITION])
        ),
        "poorly determined AMR": poor_amr(sigmas[AMR], solution.values[AMR]),
        "whole tracklets left out": _dropped_tracklets(arc, solution) > 0,
        "residuals over twice the stated noise": rms(residuals[solution.kept])
        > 2 * np.median(arc.sigmas[:, 0]) / ARCSEC,
    }
    orbit = replace(solution.orbit, covariance_si=covariance[:SIZE, :SIZE])
    biases = np.column_stack([solution.values, sigmas])[SIZE:]
    return ObjectFit(orbit, "", residuals, biases, factor, iterations, (*flags, *(k for k in doubts if doubts[k])))
