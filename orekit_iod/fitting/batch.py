"""Fitting one object: from a starting orbit, through outlier editing, to Orekit's last word."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.arrays import Floats
from orekit_iod.core.orbit import Orbit
from orekit_iod.fitting.arc import Arc, Solution
from orekit_iod.fitting.confirmation import pieces_confirmed
from orekit_iod.fitting.editing import SAME_NOISE, bias_sigmas, improved, noise_factor, orbit_of_solution, prior_of
from orekit_iod.fitting.engines import with_thrust
from orekit_iod.fitting.orekit_batch import finish_in_orekit
from orekit_iod.fitting.residuals import residual_table, rms, robust_scale
from orekit_iod.fitting.smoother import held_orbit
from orekit_iod.fitting.verdict import BIASED, poor_amr, poor_position
from orekit_iod.kernels.layout import AMR, POSITION, unpack_rows
from orekit_iod.propagation.protocol import Propagator

LEAST_POINTS = 4  # eight angles for seven unknowns
MOST_EDITED = 0.35  # with more left out, the rest is a part of the arc rather than all of it less its outliers
WORST_MISFIT = 10.0  # in units of the noise
UNKNOWN_POSITION_M = 3000e3  # four degrees at GEO, where the covariance stops being linear
_SAME_EDITING = 0.005  # a share of the points whose coming or going is not worth another run of Orekit's estimator
_OREKIT_ROUNDS = 3
_SPARED = 10.0  # sigmas: the first orbit allows for errors so wide that a wandering one may lie this far off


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


@dataclass(frozen=True, eq=False)
class Attempt:
    """The best solution on the compiled propagator, which may still be a bad one; or the `reason` for none."""

    solution: Solution | None
    reason: str = ""
    flags: tuple[str, ...] = ()


def attempted(arc: Arc, initial: Orbit | None, first_orbit: Callable[[Arc], FirstOrbit]) -> Attempt:
    """If `initial` leads to no orbit that holds every tracklet, ours is tried too."""
    if len(arc.rows) + np.isfinite(arc.sigmas[:, 2]).sum() < LEAST_POINTS:
        return Attempt(None, f"an orbit needs at least {LEAST_POINTS} points, and there are {len(arc.rows)}.")
    solution = improved(arc, arc.start(initial), spared=np.inf) if initial else None
    if solution and not _fault(arc, solution) and not _dropped_tracklets(arc, solution):
        return Attempt(solution)
    first = first_orbit(arc)
    if first.orbit:
        spared = np.inf if arc.biases else _SPARED * first.orbit.tumbling
        ours = improved(arc, arc.start(first.orbit), spared=spared)
        if not solution or _merit(arc, ours) > _merit(arc, solution):
            flags = ("initial orbit not used",) * bool(initial) + ("ambiguous period",) * first.ambiguous
            return Attempt(ours, flags=flags)
    return Attempt(solution, first.reason)


def reattempted(arc: Arc, attempt: Attempt, first_orbit: Callable[[Arc], FirstOrbit]) -> Attempt:
    """An earlier attempt carried over to an arc whose stations' errors are now better known."""
    if attempt.solution is None:
        return attempted(arc, None, first_orbit)
    solution = improved(arc, attempt.solution)
    if _fault(arc, solution) or _dropped_tracklets(arc, solution):
        anew = attempted(arc, None, first_orbit)
        if anew.solution and _merit(arc, anew.solution) > _merit(arc, solution):
            return anew
    return replace(attempt, solution=solution)


def with_burns(arc: Arc, attempt: Attempt) -> Attempt:
    """The same attempt, unless thrust explains clearly more of the arc."""
    if attempt.solution is None:
        return attempt
    found = with_thrust(arc, attempt.solution, sound=not _fault(arc, attempt.solution))
    return replace(attempt, solution=found) if found and not _fault(arc, found) else attempt


def finished(arc: Arc, attempt: Attempt, propagator: Propagator) -> ObjectFit:
    """Orekit's estimator finishes an orbit of constant AMR under its `propagator`. Any other is only confirmed."""
    solution = attempt.solution
    if solution is None:
        return ObjectFit(None, attempt.reason)
    if reason := _fault(arc, solution):
        return ObjectFit(None, reason, _residual_table(arc, solution, arc.states(solution)))
    if solution.smoothed and (solution.tumbling or solution.thrusts):
        confirmed = pieces_confirmed(propagator.forces, solution.pieces, thrusts=solution.thrusts)
        flags = attempt.flags + ("not confirmed by Orekit",) * (not confirmed)
        orbit = orbit_of_solution(arc, solution)
        return _judged(arc, solution, orbit, arc.states(solution), solution.smoothed.iterations, flags)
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
    factor = noise_factor(arc, fitted, states)
    if abs(factor / fitted.noise_factor - 1) > SAME_NOISE:  # the forces or the propagator made a difference
        fitted = replace(fitted, noise_factor=factor)
        held = held_orbit(arc.angles(fitted), fitted.pieces, prior_of(arc, fitted), arc.propagator.forces)
        fitted = replace(fitted, smoothed=held or fitted.smoothed)
    _, state, amr = unpack_rows(fitted.pieces[0])
    orbit = replace(orbit_of_solution(arc, fitted), state_si=state, amr_m2_kg=float(amr))
    return _judged(arc, fitted, orbit, states, iterations, attempt.flags)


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
    if solution.smoothed is None:
        return "the arc is too short: the orbit that fits it best meets the Earth. Add a later tracklet."
    sigma = _sigmas(orbit_of_solution(arc, solution))[0]
    if not sigma < UNKNOWN_POSITION_M:
        return f"the arc is too short: it leaves the position open by {sigma / 1e3:,.0f} km. Add a later tracklet."
    return ""


def _residual_table(arc: Arc, solution: Solution, states: Floats) -> pd.DataFrame | None:
    if not np.isfinite(states).all():
        return None
    return residual_table(arc.rows, arc.sites, *arc.computed(solution, states)).assign(outlier=~solution.kept)


def _sigmas(orbit: Orbit) -> tuple[float, float]:
    """Of the position and of the AMR."""
    assert orbit.covariance_si is not None
    variances = np.diag(orbit.covariance_si)
    return float(np.sqrt(variances[POSITION].sum())), float(np.sqrt(variances[AMR]))


def _judged(
    arc: Arc, solution: Solution, orbit: Orbit, states: Floats, iterations: int, flags: tuple[str, ...]
) -> ObjectFit:
    position_sigma, amr_sigma = _sigmas(orbit)
    residuals = _residual_table(arc, solution, states)
    assert residuals is not None
    doubts = {
        "poorly determined orbit": poor_position(position_sigma, np.linalg.norm(orbit.state_si[POSITION])),
        "poorly determined AMR": poor_amr(amr_sigma, orbit.amr_m2_kg),
        BIASED: arc.errors.unproven_offset_arcsec > 0,
        "whole tracklets left out": _dropped_tracklets(arc, solution) > 0,
        "residuals over twice the stated noise": rms(residuals[solution.kept]) > 2 * _stated_noise_arcsec(arc),
    }
    biases = np.column_stack([solution.biases, bias_sigmas(arc, solution)])
    flags = (*flags, *(doubt for doubt in doubts if doubts[doubt]))
    return ObjectFit(orbit, "", residuals, biases, solution.noise_factor, iterations, flags)


def _stated_noise_arcsec(arc: Arc) -> float:
    sites = [arc.errors.stations[name] for name in arc.rows["station"]]
    shared = [np.hypot(site.tracklet_sigma_arcsec, site.night_sigma_arcsec) for site in sites]
    return float(np.median(np.hypot(arc.rows["sigma_arcsec"] / arc.station_values("noise_factor"), shared)))
