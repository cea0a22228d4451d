"""One object's first solution, from a given orbit or from a search.

Thrust is not tried yet: the station errors are estimated from these solutions, and burns could absorb them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from orekit_iod.constants import ARCSEC
from orekit_iod.core.arrays import Flags, Floats
from orekit_iod.core.orbit import Orbit, conic_shape
from orekit_iod.fitting.arc import Arc, Solution
from orekit_iod.fitting.editing import improved
from orekit_iod.fitting.residuals import robust_scale
from orekit_iod.fitting.verdict import UNKNOWN_POSITION_M, WORST_MISFIT, position_sigma
from orekit_iod.propagation.orekit import beyond_compiled

LEAST_POINTS = 4  # eight angles for seven unknowns
MOST_EDITED = 0.35  # if a larger fraction of the points is rejected, the orbit fits only a part of the arc
ADVICE = (
    "Look for a manoeuvre, tracklets of another object, or a station's clock or position. "
    "If the nights lie many revolutions apart, the search may have missed the orbit: give --initial."
)
_SPARED = 10.0  # sigmas by which a tumbling first orbit, fitted with inflated errors, may miss a tracklet
_TESTING_TRACKLETS = 5  # their directions alone test an orbit, so that their rates are free to show the noise
_STARTING_TRACKLETS = 3  # the fewest that test an orbit


class Start(NamedTuple):
    """An orbit, the rows of the arc that it is taken to fit, and its log odds against the search's best."""

    orbit: Orbit
    rows: Flags
    log_odds: float = 0.0


@dataclass(frozen=True, eq=False)
class FirstOrbit:
    """The best initial orbit, or the `reason` for none. `rivals` have other periods and fit about as well.

    `far` holds untried starts that the compiled fits cannot handle (see `out_of_reach`).
    """

    start: Start | None
    reason: str = ""
    rivals: Sequence[Start] = ()
    far: Sequence[Start] = ()


Finder: TypeAlias = Callable[[Arc], FirstOrbit]


@dataclass(frozen=True, eq=False)
class Attempt:
    """The best solution, which may still be a bad one; or the `reason` for none. It was sought from the `starts`."""

    solution: Solution | None
    reason: str = ""
    flags: tuple[str, ...] = ()
    rivals: Sequence[Start] = ()
    starts: Sequence[Start] = ()


def out_of_reach(arc: Arc, orbit: Orbit) -> bool:
    """Whether an orbit lies beyond the compiled propagator, or outside the bounds of the fits that use it."""
    inverse_axis, e_cos, e_sin = conic_shape(orbit.state_si)
    a_min, a_max, e_max, *_ = arc.prior.region.bounds_si
    inside = 1 / a_max <= inverse_axis <= 1 / a_min and np.hypot(e_cos, e_sin) <= e_max
    return not inside or beyond_compiled(orbit.state_si)


def attempted(arc: Arc, initial: Orbit | None, first_orbit: Finder) -> Attempt:
    """The solution from `initial`. If that fails or rejects a tracklet, the orbit of `first_orbit` is tried too."""
    arc = arc.without_thrust()
    if arc.prior.orbit:  # it tells which orbit is meant, and determines one from any number of points
        return Attempt(improved(arc, arc.start(initial or arc.prior.orbit), spared=np.inf))
    if len(arc.rows) + np.isfinite(arc.sigmas[:, 2]).sum() < LEAST_POINTS:
        return Attempt(None, f"an orbit needs at least {LEAST_POINTS} points, and there are {len(arc.rows)}.")
    solution = improved(arc, arc.start(initial), spared=np.inf) if initial else None
    if solution and not fault(arc, solution) and not dropped_tracklets(arc, solution.inliers):
        return Attempt(solution)
    first = first_orbit(arc)
    given = Start(initial, _nearest(arc, initial.epoch_s)) if initial else None
    starts = [start for start in (first.start, given, *first.far) if start]
    if first.start:
        ours = from_first_orbit(arc, first.start.orbit)
        if not solution or ours.log_evidence > solution.log_evidence:
            return Attempt(ours, "", ("initial orbit not used",) * bool(initial), first.rivals, starts)
    return Attempt(solution, first.reason, starts=starts)


def from_first_orbit(arc: Arc, orbit: Orbit) -> Solution:
    return improved(arc, arc.start(orbit), spared=np.inf if arc.biases else _SPARED * orbit.tumbling)


def reattempted(arc: Arc, attempt: Attempt, first_orbit: Finder) -> Attempt:
    """An earlier attempt carried over to an arc whose stations' errors are now better known."""
    arc = arc.without_thrust()
    if attempt.solution is None:
        anew = attempted(arc, None, first_orbit)
        return replace(anew, starts=[*anew.starts, *attempt.starts])
    solution = improved(arc, attempt.solution)
    if fault(arc, solution) or dropped_tracklets(arc, solution.inliers):
        anew = attempted(arc, None, first_orbit)
        if anew.solution and anew.solution.log_evidence > solution.log_evidence:
            return anew
    return replace(attempt, solution=solution)


def dropped_tracklets(arc: Arc, inliers: Flags) -> int:
    return len(np.setdiff1d(arc.owners, arc.owners[inliers]))


def fault(arc: Arc, solution: Solution) -> str:
    """Why a solution cannot be reported, or "" if it can."""
    residuals = arc.residuals(solution)
    if not (np.isfinite(residuals).any() and np.isfinite(residuals[solution.inliers]).all()):
        return "the starting orbit is unbound or meets the Earth. Check --initial."
    if reason := misfit(arc, residuals, solution.inliers):
        return reason
    if np.mean(~solution.inliers) > MOST_EDITED:
        left_out = f"{np.sum(~solution.inliers)} of {len(residuals)} points"
        return f"no one orbit fits: the best leaves out {left_out}. {ADVICE}"
    if solution.estimate is None:
        return "the arc is too short: the orbit that fits it best meets the Earth. Add a later tracklet."
    return left_open(solution.estimate.orbit(float(arc.times_s[solution.inliers].max())))


def misfit(arc: Arc, residuals: Floats, inliers: Flags) -> str:
    """The reason to refuse a fit, if its residuals are far over the noise."""
    misses = residuals[:, :2] / arc.sigmas[:, :2]
    # Differences between neighbours show the telescope's real noise, whatever the orbit's error.
    same = arc.rows["tracklet"].eq(arc.rows["tracklet"].shift()).to_numpy()
    steps = np.diff(misses, n=2, axis=0)[same[1:-1] & same[2:]] / np.sqrt(6)
    if not len(steps) and len(np.unique(arc.owners[inliers])) >= _TESTING_TRACKLETS:
        steps = np.diff(misses, axis=0)[same[1:]] / np.sqrt(2)
    noise = max(robust_scale(np.nan_to_num(np.linalg.norm(steps, axis=1))), 1.0) if len(steps) else 1.0
    if not inliers.any() or (excess := np.sqrt(np.mean(misses[inliers] ** 2)) / noise) <= WORST_MISFIT:
        return ""
    size = np.sqrt(np.mean(residuals[inliers, :2] ** 2)) / ARCSEC
    advice = f"If the stated noise is too small, raise sigma_arcsec. {ADVICE}"
    return f'no one orbit fits: the best leaves {size:.0f}" RMS, {excess:.0f} times the noise. {advice}'


def left_open(orbit: Orbit) -> str:
    """The reason to refuse a fit, if its position is too uncertain to be of use."""
    if (sigma := position_sigma(orbit)) < UNKNOWN_POSITION_M:
        return ""
    return f"the arc is too short: it leaves the position open by {sigma / 1e3:,.0f} km. Add a later tracklet."


def _nearest(arc: Arc, time_s: float) -> Flags:
    """The rows of the few tracklets nearest to a time."""
    owners = arc.owners[np.argsort(np.abs(arc.times_s - time_s), kind="stable")]
    return np.isin(arc.owners, list(dict.fromkeys(owners))[:_STARTING_TRACKLETS])
