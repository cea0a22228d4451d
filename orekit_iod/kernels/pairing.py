"""A test of a few microseconds for whether two attributables share an orbit.

Each attributable has four unknowns: range, radial velocity and the errors of its two rates. Gauss-Newton steps make
the equinoctial elements of the two agree, to within what the perturbations can change in the time between them.
"""

import math
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, LOWEST_PERIGEE, MU, TURN
from orekit_iod.kernels.attributables import (
    ANGLE_SIGMA,
    EAST,
    EPOCH,
    LINE,
    LINE_RATE,
    NORTH,
    RATE_SIGMA,
    STATION,
    STATION_VELOCITY,
)
from orekit_iod.kernels.cholesky import factorise, solve
from orekit_iod.kernels.elements import EX, EY, HX, HY, LONGITUDE, MOTION, to_equinoctial, wrapped
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.perturbations import oblateness, sunlight, tides
from orekit_iod.kernels.vectors import Array, Vector, cross, dot, norm, plus, put_state, range_to_sphere, scaled, take

# The columns of a start, which is where the search begins for one attributable. PERTURBATION is the perturbing
# acceleration over the central one.
RANGE, RADIAL_VELOCITY, COST, MEAN_MOTION, PERTURBATION, STATE = range(6)
_UNKNOWNS = 4  # of each attributable
# After the differences of the six elements come three priors: on their mean eccentricity vector, and on their size.
_PRIOR_EX, _PRIOR_EY, _PRIOR_SIZE, _EQUATIONS = range(6, 10)

_RANGE_SAMPLES = (33, 9, 9, 9, 9)  # each later grid spans two steps of the last, so the range is found to 1/8,000
_SIZE_SIGMA = 0.7  # in half widths of the region: near the spread of a uniform distribution over it
# Per radian flown and unit of perturbation ratio, by about how much the elements change. Mostly a perturbation lies
# in the plane. Its work on the mean motion is periodic, so that stops growing after a radian.
TILT_DRIFT = 0.3
PHASE_DRIFT = 2.0
_DIFFERENCE_STEP = 1e-6
_ITERATIONS = 10
_MOST_COST = 22.0  # χ² that a true pair exceeds about once in 10,000
_STEP_DOUBT = 2000.0  # a step's promised √χ² may be out by this times its squared length
_RANGE_LEVER = 3.0  # a relative change of range moves the elements about three times as far as one of velocity
_LONGEST_STEP = 0.25
_CONVERGED_STEP = 0.01
# The test is rough, so an orbit may end a little outside the region: in half widths, and in eccentricity.
_SIZE_SLACK = 1.2
_E_SLACK = 0.03
# Which revolution counts to try: the mean motion may differ from the starts' by so many sigmas of eccentricity and of
# the rates, and from the region's bounds by a share. The phase may be out by a floor plus sigmas of eccentricity.
_MOTION_E_SIGMAS = 6.0
_MOTION_RATE_SIGMAS = 4.0
_MOTION_SLACK = 0.01
_PHASE_FLOOR = 0.02
_PHASE_E_SIGMAS = 8.0


class PairPrior(NamedTuple):
    """The bounds on the orbit, the spread of each component of its eccentricity, and a typical area-to-mass ratio."""

    a_min: float
    a_max: float
    e_max: float
    e_sigma: float
    amr: float


class _Work(NamedTuple):
    unknowns: Array  # those of the first attributable, then those of the second
    sides: Array  # for each attributable, the elements' derivatives by its unknowns, and then the elements
    slopes: Array
    residuals: Array
    sigmas: Array
    normal: Array
    step: Array


@inline
def _state(attributable: Array, distance: float, radial: float, east: float, north: float) -> tuple[Vector, Vector]:
    """The state at a range and a velocity away from Earth's centre, with the rates wrong by so many sigmas."""
    line = take(attributable, LINE)
    error = plus(scaled(take(attributable, EAST), east), take(attributable, NORTH), north)
    position = plus(take(attributable, STATION), line, distance)
    rate = plus(take(attributable, LINE_RATE), error, attributable[RATE_SIGMA])
    across = plus(take(attributable, STATION_VELOCITY), rate, distance)
    return position, plus(across, line, (radial * norm(position) - dot(across, position)) / dot(line, position))


@inline
def _state_off_start(attributable: Array, start: Array, unknowns: tuple) -> tuple[Vector, Vector]:
    """The first two unknowns are changes from the start, as shares of its range and of the circular speed."""
    radial = start[RADIAL_VELOCITY] + math.sqrt(MU / norm(take(start, STATE))) * unknowns[1]
    return _state(attributable, start[RANGE] * (1.0 + unknowns[0]), radial, unknowns[2], unknowns[3])


@inline
def _off_centre(prior: PairPrior, motion: float) -> float:
    """How far a semimajor axis lies from the middle of the region, whose edges are at ±1."""
    return (2.0 * (MU / (motion * motion)) ** (1.0 / 3.0) - prior.a_max - prior.a_min) / (prior.a_max - prior.a_min)


@kernel
def likeliest_starts(attributables: Array, radial_velocities: Array, prior: PairPrior) -> Array:
    """For each attributable and its radial velocity, the range whose orbit suits the prior best."""
    starts = np.empty((len(attributables), STATE + 6))
    for n, attributable in enumerate(attributables):
        station = take(attributable, STATION)
        line = take(attributable, LINE)
        lowest = max(prior.a_min * (1.0 - prior.e_max), norm(station) + LOWEST_PERIGEE - EARTH_RADIUS)
        low = range_to_sphere(station, line, lowest)
        high = range_to_sphere(station, line, prior.a_max * (1.0 + prior.e_max))
        best = low
        least = math.inf
        step = (high - low) / (_RANGE_SAMPLES[0] - 1)
        for samples in _RANGE_SAMPLES:
            for sample in range(samples):
                position, velocity = _state(attributable, low + sample * step, radial_velocities[n], 0.0, 0.0)
                elements, _ = to_equinoctial(position, velocity)
                e_noise = 2.0 * attributable[RATE_SIGMA] * best / norm(velocity)
                cost = (elements[EX] ** 2 + elements[EY] ** 2) / (prior.e_sigma**2 + e_noise**2)
                cost += _off_centre(prior, elements[MOTION]) ** 2
                if cost < least:
                    best = low + sample * step
                    least = cost
            low = best - step
            step *= 2 / (_RANGE_SAMPLES[-1] - 1)
        position, velocity = _state(attributable, best, radial_velocities[n], 0.0, 0.0)
        motion = to_equinoctial(position, velocity)[0][MOTION]
        start = starts[n]
        start[RANGE] = best
        start[RADIAL_VELOCITY] = radial_velocities[n]
        start[COST] = least
        start[MEAN_MOTION] = motion
        start[PERTURBATION] = _perturbation_ratio(motion, norm(cross(position, velocity)) ** 2 / MU, prior.amr)
        put_state(start[STATE:], position, velocity)
    return starts


@inline
def _perturbation_ratio(motion: float, semilatus: float, amr: float) -> float:
    """Oblateness and tides at half of their greatest, and sunlight, each over the central pull where it acts."""
    a = (MU / (motion * motion)) ** (1.0 / 3.0)
    return (0.5 * oblateness(semilatus) * semilatus**2 + (0.5 * tides(a) + sunlight(amr)) * a * a) / MU


@helper
def _linearise(attributable: Array, start: Array, x: Array, out: Array) -> None:
    """The last row of `out` gets the elements at the unknowns `x`, and the rows before it their derivatives."""
    step = _DIFFERENCE_STEP
    for row in range(_UNKNOWNS, -1, -1):
        moved = x[0] + step * (row == 0), x[1] + step * (row == 1), x[2] + step * (row == 2), x[3] + step * (row == 3)
        position, velocity = _state_off_start(attributable, start, moved)
        elements, _ = to_equinoctial(position, velocity)
        for k in range(6):
            out[row, k] = elements[k] if row == _UNKNOWNS else wrapped(elements[k] - out[_UNKNOWNS, k]) / step


@inline
def _fill_sigmas(start: Array, gap: float, noise: float, prior: PairPrior, sigmas: Array) -> None:
    """By how much noise and perturbations let each equation miss."""
    perturbation = start[PERTURBATION]
    angle = start[MEAN_MOTION] * gap
    sigmas[HX] = sigmas[HY] = 0.5 * (noise + TILT_DRIFT * perturbation * angle)  # the tilt vector is half the angle
    sigmas[EX] = sigmas[EY] = noise + perturbation * angle
    sigmas[MOTION] = start[MEAN_MOTION] * (noise + PHASE_DRIFT * perturbation * min(angle, 1.0))
    sigmas[LONGITUDE] = noise + PHASE_DRIFT * perturbation * angle
    sigmas[_PRIOR_EX] = sigmas[_PRIOR_EY] = math.hypot(prior.e_sigma, PHASE_DRIFT * perturbation)
    sigmas[_PRIOR_SIZE] = _SIZE_SIGMA


@inline
def _fill_equations(work: _Work, gap: float, turned: float, prior: PairPrior) -> None:
    first = work.sides[0, _UNKNOWNS]
    second = work.sides[1, _UNKNOWNS]
    motion = 0.5 * (first[MOTION] + second[MOTION])
    residuals = work.residuals
    for k in range(6):
        residuals[k] = second[k] - first[k]
    residuals[LONGITUDE] = wrapped(residuals[LONGITUDE] - turned) + turned - motion * gap
    residuals[_PRIOR_EX] = 0.5 * (first[EX] + second[EX])
    residuals[_PRIOR_EY] = 0.5 * (first[EY] + second[EY])
    residuals[_PRIOR_SIZE] = _off_centre(prior, motion)
    size_by_motion = (_off_centre(prior, 1.001 * motion) - residuals[_PRIOR_SIZE]) / (0.001 * first[MOTION])
    for column in range(2 * _UNKNOWNS):
        change = work.sides[column // _UNKNOWNS, column % _UNKNOWNS]
        for k in range(6):
            work.slopes[k, column] = change[k] if column >= _UNKNOWNS else -change[k]
        work.slopes[LONGITUDE, column] -= 0.5 * change[MOTION] * gap
        work.slopes[_PRIOR_EX, column] = 0.5 * change[EX]
        work.slopes[_PRIOR_EY, column] = 0.5 * change[EY]
        work.slopes[_PRIOR_SIZE, column] = 0.5 * size_by_motion * change[MOTION]


@helper
def _agree(
    attributables: Array, starts: Array, one: int, two: int, turned: float, prior: PairPrior, work: _Work
) -> float:
    """The log-likelihood, up to a constant, that the mean longitude advances by about `turned`; or minus infinity."""
    gap = attributables[two, EPOCH] - attributables[one, EPOCH]
    _fill_sigmas(
        starts[one], gap, attributables[one, ANGLE_SIGMA] + attributables[two, ANGLE_SIGMA], prior, work.sigmas
    )
    x = work.unknowns
    step = work.step
    x[:] = 0.0
    for _ in range(_ITERATIONS):
        _linearise(attributables[one], starts[one], x[:_UNKNOWNS], work.sides[0])
        _linearise(attributables[two], starts[two], x[_UNKNOWNS:], work.sides[1])
        _fill_equations(work, gap, turned, prior)
        cost = _newton_step(work)
        size = max(_RANGE_LEVER * max(abs(step[0]), abs(step[_UNKNOWNS])), abs(step[1]), abs(step[_UNKNOWNS + 1]))
        if not math.sqrt(cost) < math.sqrt(_MOST_COST) + _STEP_DOUBT * size * size:
            break
        for column in range(len(x)):
            x[column] += step[column] * min(1.0, _LONGEST_STEP / size)
        if size < _CONVERGED_STEP:
            first = work.sides[0, _UNKNOWNS]
            if abs(_off_centre(prior, first[MOTION])) > _SIZE_SLACK:
                break
            if math.hypot(first[EX], first[EY]) > prior.e_max + _E_SLACK:
                break
            score = -0.5 * cost
            for k in range(len(x)):
                score -= math.log(work.normal[k, k] * work.sigmas[k])
            return score
    return -math.inf


@inline
def _is_rate_error(column: int) -> bool:
    return column % _UNKNOWNS > 1


@helper
def _newton_step(work: _Work) -> float:
    """Fill `step` and factorise `normal`; return the cost that the step should reach. Rate errors have unit priors."""
    x, _, slopes, residuals, sigmas, normal, step = work
    for k in range(_EQUATIONS):
        residuals[k] /= sigmas[k]
        for column in range(2 * _UNKNOWNS):
            slopes[k, column] /= sigmas[k]
    for row in range(2 * _UNKNOWNS):
        step[row] = -x[row] if _is_rate_error(row) else 0.0
        for column in range(row + 1):
            total = 1.0 if row == column and _is_rate_error(row) else 0.0
            for k in range(_EQUATIONS):
                total += slopes[k, row] * slopes[k, column]
            normal[row, column] = total
        for k in range(_EQUATIONS):
            step[row] -= slopes[k, row] * residuals[k]
    factorise(normal)
    solve(normal, step)
    cost = 0.0
    for column in range(2 * _UNKNOWNS):
        if _is_rate_error(column):
            cost += (x[column] + step[column]) ** 2
    for k in range(_EQUATIONS):
        left = residuals[k]
        for column in range(2 * _UNKNOWNS):
            left += slopes[k, column] * step[column]
        cost += left * left
    return cost


@inline
def _mean_longitude(start: Array) -> float:
    return to_equinoctial(take(start, STATE), take(start, STATE + 3))[0][LONGITUDE]


@kernel
def score_pairs(
    attributables: Array, starts: Array, first: Array, second: Array, prior: PairPrior
) -> tuple[Array, Array]:
    """The score of each pair's likeliest revolution count, and that orbit's state at the first attributable."""
    scores = np.full(len(first), -math.inf)
    states = np.zeros((len(first), 6))
    size = 2 * _UNKNOWNS
    work = _Work(
        np.empty(size),
        np.empty((2, _UNKNOWNS + 1, 6)),
        np.empty((_EQUATIONS, size)),
        np.empty(_EQUATIONS),
        np.empty(_EQUATIONS),
        np.empty((size, size)),
        np.empty(size),
    )
    slowest = (1.0 - _MOTION_SLACK) * math.sqrt(MU / prior.a_max**3)
    fastest = (1.0 + _MOTION_SLACK) * math.sqrt(MU / prior.a_min**3)
    slack = min(_PHASE_FLOOR + _PHASE_E_SIGMAS * prior.e_sigma, 0.5 * TURN)
    for pair in range(len(first)):
        one = first[pair]
        two = second[pair]
        gap = attributables[two, EPOCH] - attributables[one, EPOCH]
        advance = _mean_longitude(starts[two]) - _mean_longitude(starts[one])
        motion = 0.5 * (starts[one, MEAN_MOTION] + starts[two, MEAN_MOTION])
        spread = _MOTION_E_SIGMAS * (prior.e_sigma + starts[one, PERTURBATION]) * motion
        spread += _MOTION_RATE_SIGMAS * max(attributables[one, RATE_SIGMA], attributables[two, RATE_SIGMA])
        fewest = math.ceil((max(motion - spread, slowest) * gap - slack - advance) / TURN)
        most = math.floor((min(motion + spread, fastest) * gap + slack - advance) / TURN)
        for turns in range(fewest, most + 1):
            score = _agree(attributables, starts, one, two, advance + TURN * turns, prior, work)
            if score > scores[pair]:
                x = work.unknowns
                position, velocity = _state_off_start(attributables[one], starts[one], (x[0], x[1], x[2], x[3]))
                scores[pair] = score
                put_state(states[pair], position, velocity)
    return scores, states
