"""Fitting one object: from a starting orbit, through outlier editing, to Orekit's batch least squares."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import from_sky, ra_dec
from orekit_iod.core.arrays import Floats
from orekit_iod.core.orbit import Orbit
from orekit_iod.fitting.arc import AMR, Arc, Solution
from orekit_iod.fitting.residuals import residual_table, rms, robust_scale
from orekit_iod.propagation.orekit import shadow_check_interval
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.tracklets.rates import rate_baselines
from orekit_iod.tracklets.sightlines import Sites

LEAST_POINTS = 4
MOST_EDITED = 0.35
WORST_MISFIT = 10.0  # in units of the noise
POOR_POSITION_M = 100e3
UNKNOWN_POSITION_M = 3000e3
_WELL_KNOWN = 0.1  # a sigma under this share of its prior's: the prior does not matter, so Orekit can do without
_OREKIT_ROUNDS = 3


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
    arc: Arc, propagator: Propagator, initial: Orbit | None, first_orbit: Callable[[Arc], "FirstOrbit"]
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
        solution, count, failure = _in_orekit(arc, solution, propagator)
        iterations += count
        states = arc.states(solution, propagator)
        if failure or not np.isfinite(states).all():
            reason = (
                f"Orekit's estimator gave up ({failure or 'the orbit meets the Earth'}). Try a longer arc, or --amr."
            )
            return ObjectFit(None, reason)
        fitted = solution
        solution = replace(solution, kept=arc.inliers(arc.residuals(solution, states)))
        if np.mean(fitted.kept != solution.kept) < 0.005:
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
    sigma = np.sqrt(np.trace(arc.covariance(solution)[:3, :3]))
    if not sigma < UNKNOWN_POSITION_M:
        return f"the arc is too short: it leaves the position open by {sigma / 1e3:,.0f} km. Add a later tracklet."
    return ""


def _in_orekit(arc: Arc, solution: Solution, propagator: Propagator) -> tuple[Solution, int, str]:
    """Orekit's solution, its iterations, and why it failed if it did. Values that lean on their prior are held."""
    from orekit_iod.orekit.estimator import Angles, Estimate, estimate

    free = np.sqrt(np.diag(arc.covariance(solution))) < _WELL_KNOWN * arc.prior_sigmas
    rows, times, directions, sigmas = _as_angles(arc, solution)
    horizontal = any(kind == "azimuth" for _, kind in arc.biases)
    table = arc.rows.iloc[rows].assign(time_s=times)
    if horizontal:
        directions = Sites.of(table, arc.stations).to_horizon(directions)
    stations = [arc.stations[name] for name in table["station"]]
    start = solution.orbit
    span = float(np.ptp(arc.times_s))
    found = estimate(
        propagator.name,
        propagator.forces,
        Estimate(start, dict(zip(arc.biases, solution.values[AMR + 1 :].tolist(), strict=True))),
        Angles(times, np.column_stack(ra_dec(directions)), sigmas, stations, horizontal),
        free_amr=free[AMR] and start.amr_m2_kg > 0,
        free_biases=[key for key, is_free in zip(arc.biases, free[AMR + 1 :], strict=True) if is_free],
        shadow_check_s=shadow_check_interval(start.epoch_s, start.state_si, start.amr_m2_kg, span),
    )
    values = np.array([*found.orbit.state_si, found.orbit.amr_m2_kg, *(found.biases[key] for key in arc.biases)])
    return replace(solution, values=values), found.iterations, found.failure


def _as_angles(arc: Arc, solution: Solution) -> tuple[np.ndarray, Floats, Floats, Floats]:
    """The row, time, direction and sigma of each measurement for Orekit, which knows no rates of angles.

    A direction with a rate becomes two directions. They are set off from the orbit's own curved track by the
    residuals, since a straight line would be out by its curvature.
    """
    has_rate = np.isfinite(arc.sigmas[:, 2])
    plain = np.flatnonzero(solution.kept & ~has_rate)
    paired = np.flatnonzero(solution.kept & has_rate)
    sigmas = 1 / arc.weights[:, 0]
    parts = [(plain, arc.times_s[plain], arc.observed[plain], sigmas[plain])]
    if len(paired):
        residuals = arc.residuals(solution, arc.states(solution))[paired]
        reach = rate_baselines(sigmas[paired], arc.sigmas[paired, 2])
        for offset in (-reach, reach):
            moved = replace(arc, rows=arc.rows.iloc[paired].assign(time_s=arc.times_s[paired] + offset))
            track = moved.computed(solution, moved.states(solution))[0]
            miss = from_sky(arc.observed[paired], residuals[:, :2] + residuals[:, 2:] * offset[:, None])
            parts.append((paired, moved.times_s, track + miss, sigmas[paired] * np.sqrt(2)))
    rows, times, directions, sigmas = map(np.concatenate, zip(*parts, strict=True))
    return rows, times, directions, sigmas


def _residual_table(arc: Arc, solution: Solution, states: Floats) -> pd.DataFrame | None:
    if not np.isfinite(states).all():
        return None
    return residual_table(arc.rows, arc.sites, *arc.computed(solution, states)).assign(outlier=~solution.kept)


def _noise_factor(arc: Arc, solution: Solution, states: Floats) -> float:
    """By how much the errors exceed the stated noise: in the single points, or in the means of tracklets."""
    weighted = (arc.residuals(solution, states) * arc.weights)[solution.kept]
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
        "poorly determined orbit": np.linalg.norm(sigmas[:3]) > POOR_POSITION_M,
        "poorly determined AMR": sigmas[AMR] > max(solution.values[AMR] / 2, 0.01),
        "whole tracklets left out": _dropped_tracklets(arc, solution) > 0,
        "residuals over twice the stated noise": rms(residuals[solution.kept])
        > 2 * np.median(arc.sigmas[:, 0]) / ARCSEC,
    }
    orbit = replace(solution.orbit, covariance_si=covariance[: AMR + 1, : AMR + 1])
    biases = np.column_stack([solution.values, sigmas])[AMR + 1 :]
    return ObjectFit(orbit, "", residuals, biases, factor, iterations, (*flags, *(k for k in doubts if doubts[k])))


@dataclass(frozen=True, eq=False)
class FirstOrbit:
    """The best orbit, or the `reason` for none. `ambiguous` is set if one with another period fits about as well."""

    orbit: Orbit | None
    reason: str = ""
    ambiguous: bool = False
