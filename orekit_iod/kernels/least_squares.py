"""Levenberg-Marquardt on angles, for the six anchored coordinates of an orbit and its area-to-mass ratio."""

import math
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import LOWEST_PERIGEE, MU
from orekit_iod.kernels.cholesky import factorise, solve
from orekit_iod.kernels.forces import Dynamics
from orekit_iod.kernels.integrator import trajectory
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.measurement import (
    COLUMNS,
    OBSERVER,
    SHARE,
    TIME,
    WEIGHT,
    from_anchored,
    sight_line,
    sky_offsets,
    to_anchored,
)
from orekit_iod.kernels.vectors import Array, cross, norm, put_state, take

AMR = 6
# Below the angles' residuals come three for leaving the region in a, e and i, and three for the priors on e and AMR.
_WALLS = 3
_PRIORS = 3
# how far outside counts as one sigma: relative, absolute, radians
_WALL_A = 2e-4
_WALL_E = 2e-3
_WALL_I = 2e-3
_LONGEST_STEP = 0.15  # of the eccentricity vector
# The figures returned for each fit.
CHI2, WALL_CHI2, PRIOR_CHI2, FREEDOM, RMS, LOG_VOLUME, CONVERGED, EVALUATIONS, FIGURES = range(9)


class Limits(NamedTuple):
    """The region, the Gaussian priors, and when to stop. An `amr_sigma` of zero fixes the ratio at its mean."""

    a_min: float
    a_max: float
    e_max: float
    i_min: float
    i_max: float
    e_sigma: float
    amr_mean: float
    amr_sigma: float
    iterations: int
    hopeless: float  # give up once the cost can be seen to stay above this


class _Problem(NamedTuple):
    points: Array  # the first is the anchor
    ends: Array  # where each tracklet's points end
    times: Array  # ascending
    ranks: Array  # the place of each point in `times`
    states: Array  # work space


@helper
def _residuals(dynamics: Dynamics, limits: Limits, problem: _Problem, x: Array, out: Array) -> float:
    """Fill `out` with the whitened residuals, and return their sum of squares: NaN if there is no such orbit."""
    points = problem.points
    states = problem.states
    position, velocity = from_anchored(points[0], x)
    trajectory(dynamics, points[0, TIME], position, velocity, x[AMR], problem.times, states)
    start = 0
    for end in problem.ends:
        common_east = common_north = 0.0
        for k in range(start, end):
            point = points[k]
            state = states[problem.ranks[k]]
            east, north = sky_offsets(point, sight_line(take(point, OBSERVER), take(state, 0), take(state, 3)))
            common_east = common_east + east * point[SHARE]
            common_north = common_north + north * point[SHARE]
            out[2 * k] = east
            out[2 * k + 1] = north
        for k in range(start, end):
            out[2 * k] = (out[2 * k] - common_east) * points[k, WEIGHT]
            out[2 * k + 1] = (out[2 * k + 1] - common_north) * points[k, WEIGHT]
        start = end
    a = (math.sqrt(MU) / x[2]) ** (2.0 / 3.0)
    momentum = cross(position, velocity)
    inclination = math.acos(momentum[2] / norm(momentum))
    out[-6] = _outside(a, limits.a_min, limits.a_max) / (_WALL_A * a)
    out[-5] = _outside(math.sqrt(x[3] * x[3] + x[4] * x[4]), 0.0, min(limits.e_max, 1.0 - LOWEST_PERIGEE / a)) / _WALL_E
    out[-4] = _outside(inclination, limits.i_min, limits.i_max) / _WALL_I
    out[-3] = x[3] / limits.e_sigma
    out[-2] = x[4] / limits.e_sigma
    out[-1] = (x[AMR] - limits.amr_mean) / limits.amr_sigma if limits.amr_sigma else 0.0
    return _product(out, out)


@inline
def _outside(value: float, low: float, high: float) -> float:
    return max(value - high, low - value, 0.0)


@inline
def _product(a: Array, b: Array) -> float:
    result = 0.0
    for k in range(len(a)):
        result += a[k] * b[k]
    return result


@inline
def _copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@inline
def _difference_step(x: Array, column: int) -> float:
    return 1e-7 * x[2] if column == 2 else 1e-2 if column == AMR else 1e-6


@inline
def _normal_matrix(limits: Limits, jacobian: Array, out: Array) -> None:
    for row in range(7):
        for column in range(7):
            out[row, column] = _product(jacobian[row], jacobian[column])
    if not limits.amr_sigma:
        out[AMR, AMR] = 1.0


@helper
def _step(
    jacobian: Array, residuals: Array, normal: Array, damping: float, amr: float, work: Array, out: Array
) -> float:
    """Write the damped Gauss-Newton step to `out`, and return by how much it should lower the cost.

    Only eccentricity and AMR are damped, each in its natural size: they span the valley, and the rest is linear.
    """
    for pinned in (False, True):
        for row in range(7):
            _copy(normal[row], work[row])
            out[row] = -_product(jacobian[row], residuals)
        work[3, 3] += damping
        work[4, 4] += damping
        work[AMR, AMR] += damping * 1e-4
        if pinned:
            work[AMR, AMR] = 1e12 * (1.0 + work[AMR, AMR])
            out[AMR] = -amr * work[AMR, AMR]
        factorise(work)
        solve(work, out)
        if pinned:
            out[AMR] = -amr
        elif amr + out[AMR] >= 0.0:
            break
    gain = 0.0
    for row in range(7):
        gain -= out[row] * (2.0 * _product(jacobian[row], residuals) + _product(normal[row], out))
    return gain


@helper
def _minimise(
    dynamics: Dynamics, limits: Limits, problem: _Problem, x: Array, residuals: Array, jacobian: Array
) -> tuple[bool, int]:
    """Improve `x` in place, leaving its residuals and their Jacobian. Returns convergence, and the propagations."""
    normal = np.empty((7, 7))
    tried = np.empty(len(residuals))
    work = np.empty((7, 7))
    trial = np.empty(7)
    step = np.empty(7)
    bend = np.empty(7)
    cost = _residuals(dynamics, limits, problem, x, residuals)
    evaluations = 1
    damping = 0.0
    for iteration in range(limits.iterations + 1):
        if not cost < math.inf:
            break
        for column in range(7 if limits.amr_sigma else 6):
            _copy(x, trial)
            trial[column] += _difference_step(x, column)
            _residuals(dynamics, limits, problem, trial, tried)
            evaluations += 1
            for k in range(len(residuals)):
                jacobian[column, k] = (tried[k] - residuals[k]) / _difference_step(x, column)
        _normal_matrix(limits, jacobian, normal)
        gain = _step(jacobian, residuals, normal, 0.0, x[AMR], work, step)
        if gain < 0.01 + 1e-4 * cost:
            return True, evaluations
        if iteration == limits.iterations or (iteration > 1 and cost - gain > max(limits.hopeless, 0.7 * cost)):
            break
        for _ in range(12):
            _step(jacobian, residuals, normal, damping, x[AMR], work, step)
            if math.sqrt(step[3] * step[3] + step[4] * step[4]) < _LONGEST_STEP:
                for k in range(7):
                    trial[k] = x[k] + step[k]
                # The valley curves, so a long step leaves it: come back across it with the same Jacobian.
                for _ in range(3):
                    reached = _residuals(dynamics, limits, problem, trial, tried)
                    evaluations += 1
                    if not reached > 0.7 * cost or reached < cost - 0.5 * gain:
                        break
                    _step(jacobian, tried, normal, 1e6 + 100.0 * damping, trial[AMR], work, bend)
                    _copy(trial, step)
                    for k in range(7):
                        trial[k] += bend[k]
                else:
                    _copy(step, trial)
                if reached < cost:
                    _copy(trial, x)
                    _copy(tried, residuals)
                    cost = reached
                    damping = 0.1 * damping
                    break
            damping = max(10.0 * damping, 100.0, 0.1 * cost)
        else:
            return True, evaluations  # no step helps: a minimum on a wall, or one as exact as the differences allow
    return False, evaluations


@helper
def _gather(points: Array, starts: Array, members: Array) -> _Problem:
    ends = np.empty(len(members), np.int64)
    size = 0
    for k, member in enumerate(members):
        size += starts[member + 1] - starts[member]
        ends[k] = size
    rows = np.empty((size, COLUMNS))
    times = np.empty(size)
    order = np.empty(size, np.int64)
    size = 0
    for member in members:
        for source in range(starts[member], starts[member + 1]):
            _copy(points[source], rows[size])
            place = size  # insertion sort: the points come nearly in order
            while place > 0 and times[place - 1] > points[source, TIME]:
                times[place] = times[place - 1]
                order[place] = order[place - 1]
                place -= 1
            times[place] = points[source, TIME]
            order[place] = size
            size += 1
    ranks = np.empty(size, np.int64)
    for place in range(size):
        ranks[order[place]] = place
    return _Problem(rows, ends, times, ranks, np.empty((size, 6)))


@helper
def _describe(
    limits: Limits, points: Array, x: Array, residuals: Array, jacobian: Array, covariance: Array, figures: Array
) -> None:
    """The Cartesian covariance and the figures of a finished fit."""
    angles = 2 * len(points)
    squares = 0.0
    for k in range(angles):
        squares += (residuals[k] / points[k // 2, WEIGHT]) ** 2
    figures[RMS] = math.sqrt(squares / angles)
    figures[CHI2] = _product(residuals[:angles], residuals[:angles])
    figures[WALL_CHI2] = _product(residuals[angles:-_PRIORS], residuals[angles:-_PRIORS])
    figures[PRIOR_CHI2] = _product(residuals[-_PRIORS:], residuals[-_PRIORS:])

    # A wall stops an orbit on one side only, so it says nothing of how far inside the truth may lie.
    normal = np.empty((7, 7))
    jacobian[:, angles:-_PRIORS] = 0.0
    _normal_matrix(limits, jacobian, normal)
    # Where the angles say little, the region's width still bounds the mean motion.
    motion_sigma = 0.75 * x[2] * (limits.a_max - limits.a_min) / limits.a_max
    normal[2, 2] += 1.0 / motion_sigma**2
    factorise(normal)
    inverse = np.zeros((7, 7))
    mapping = np.zeros((7, 7))
    nudged = np.empty(7)
    base = from_anchored(points[0], x)
    mapping[AMR, AMR] = 1.0 if limits.amr_sigma else 0.0
    figures[LOG_VOLUME] = -math.log(motion_sigma * limits.e_sigma**2 * (limits.amr_sigma or 1.0))
    for column in range(7):
        figures[LOG_VOLUME] -= math.log(normal[column, column])
        inverse[column, column] = 1.0
        solve(normal, inverse[column])
        _copy(x, nudged)
        nudged[column] += _difference_step(x, column)
        moved = from_anchored(points[0], nudged)
        for k in range(6):
            mapping[k, column] = (moved[k // 3][k % 3] - base[k // 3][k % 3]) / _difference_step(x, column)
    for row in range(7):
        for k in range(7):
            nudged[k] = _product(inverse[k], mapping[row])
        for column in range(row + 1):
            covariance[row, column] = covariance[column, row] = _product(nudged, mapping[column])

    # A parameter costs a degree of freedom only as far as the angles, not its prior, determine it.
    from_priors = (inverse[3, 3] + inverse[4, 4]) / limits.e_sigma**2 + inverse[2, 2] / motion_sigma**2
    from_priors += inverse[AMR, AMR] / limits.amr_sigma**2 if limits.amr_sigma and x[AMR] > 1e-9 else 1.0
    figures[FREEDOM] = angles - 7.0 + from_priors


@kernel
def fit_batch(
    dynamics: Dynamics,
    limits: Limits,
    points: Array,
    starts: Array,
    members: Array,
    member_starts: Array,
    seeds: Array,
) -> tuple[Array, Array, Array]:
    """Fit n orbits, each to the tracklets `members[member_starts[k]:member_starts[k + 1]]`.

    `seeds` (n, 8) are epoch, state and AMR. Returns the orbits in the same form, at the first point of their first
    tracklet; covariances (n, 7, 7); and figures (n, FIGURES).
    """
    orbits = np.zeros((len(seeds), 8))
    covariances = np.zeros((len(seeds), 7, 7))
    figures = np.zeros((len(seeds), FIGURES))
    x = np.empty(7)
    for n in range(len(seeds)):
        problem = _gather(points, starts, members[member_starts[n] : member_starts[n + 1]])
        anchor = problem.points[0]
        seed = seeds[n]
        state = problem.states[0]
        x[AMR] = max(seed[7], 0.0) if limits.amr_sigma else limits.amr_mean
        put_state(state, take(seed, 1), take(seed, 4))
        if seed[0] != anchor[TIME]:
            rank = problem.ranks[0]
            trajectory(
                dynamics, seed[0], take(seed, 1), take(seed, 4), x[AMR], problem.times[rank:][:1], problem.states
            )
        to_anchored(anchor, take(state, 0), take(state, 3), x)
        residuals = np.empty(2 * len(problem.points) + _WALLS + _PRIORS)
        jacobian = np.zeros((7, len(residuals)))
        converged, evaluations = _minimise(dynamics, limits, problem, x, residuals, jacobian)
        _describe(limits, problem.points, x, residuals, jacobian, covariances[n], figures[n])
        figures[n, CONVERGED] = converged
        figures[n, EVALUATIONS] = evaluations
        position, velocity = from_anchored(anchor, x)
        orbits[n, 0] = anchor[TIME]
        orbits[n, 7] = x[AMR]
        put_state(orbits[n, 1:7], position, velocity)
    return orbits, covariances, figures
