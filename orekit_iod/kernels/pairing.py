"""A test of a few microseconds for whether two attributables share an orbit.

Each attributable has four unknowns: range, radial speed and the errors of its two rates. Gauss-Newton steps make the
equinoctial elements of the two agree, to within what the perturbations can change in the time between them.
"""

import math
from typing import NamedTuple

import numpy as np

from orekit_iod.kernels.cholesky import factorise, solve
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.kepler import mean_minus_true
from orekit_iod.kernels.vectors import (
    EARTH_RADIUS,
    MU,
    TURN,
    Array,
    Vector,
    cross,
    dot,
    norm,
    plus,
    put_state,
    range_to_sphere,
    scaled,
    take,
)

# The columns of a sighting: an attributable, two axes across its line of sight, and its errors on either axis.
EPOCH, STATION, STATION_VELOCITY, LINE, LINE_RATE, EAST, NORTH, ANGLE_SIGMA, RATE_SIGMA = 0, 1, 4, 7, 10, 13, 16, 19, 20
# The columns of a start: where the search begins for one sighting.
RANGE, CLIMB, COST, MOTION, UNREST, STATE = range(6)
_H, _K, _F, _G, _N, _LONGITUDE = range(6)
_MOST_COST = 22.0
_SUNLIGHT, _J2, _TIDES = 4.56e-6, 1.083e-3, 1.5e-13


class Belief(NamedTuple):
    """The bounds on the orbit, the spread of each component of its eccentricity, and a typical area-to-mass ratio."""

    a_min: float
    a_max: float
    e_max: float
    e_sigma: float
    amr: float


@inline
def _state(sighting: Array, distance: float, climb: float, east: float, north: float) -> tuple[Vector, Vector]:
    """The state at a range and a speed away from Earth's centre, with the rates wrong by so many sigmas."""
    line, error = take(sighting, LINE), plus(scaled(take(sighting, EAST), east), take(sighting, NORTH), north)
    position = plus(take(sighting, STATION), line, distance)
    rate = plus(take(sighting, LINE_RATE), error, sighting[RATE_SIGMA])
    across = plus(take(sighting, STATION_VELOCITY), rate, distance)
    return position, plus(across, line, (climb * norm(position) - dot(across, position)) / dot(line, position))


@helper
def _elements(position: Vector, velocity: Vector, out: Array) -> None:
    """Tilt (2), eccentricity (2), mean motion and mean longitude. The last two are NaN for an unbound orbit."""
    momentum, radius = cross(position, velocity), norm(position)
    size = norm(momentum)
    h, k = -momentum[1] / (size + momentum[2]), momentum[0] / (size + momentum[2])
    scale = 2.0 / (1.0 + h * h + k * k)
    cos = dot(position, (1.0 - scale * k * k, scale * h * k, -scale * k)) / radius
    sin = dot(position, (scale * h * k, 1.0 - scale * h * h, scale * h)) / radius
    e_cos, e_sin = size * size / (MU * radius) - 1.0, size * dot(position, velocity) / (MU * radius)
    out[_H], out[_K], out[_F], out[_G] = 2.0 * h, 2.0 * k, e_cos * cos + e_sin * sin, e_cos * sin - e_sin * cos
    out[_N] = math.sqrt(MU * (2.0 / radius - dot(velocity, velocity) / MU) ** 3)
    out[_LONGITUDE] = math.atan2(sin, cos) + mean_minus_true(e_cos, e_sin)


@inline
def _off_centre(belief: Belief, motion: float) -> float:
    """How far a semimajor axis lies from the middle of the region, whose edges are at ±1."""
    return (2.0 * (MU / (motion * motion)) ** (1.0 / 3.0) - belief.a_max - belief.a_min) / (belief.a_max - belief.a_min)


@inline
def _wrapped(angle: float) -> float:
    return angle - TURN * np.rint(angle / TURN)


@kernel
def likeliest_starts(sightings: Array, climbs: Array, belief: Belief) -> Array:
    """For each sighting and its radial speed, the range whose orbit suits the belief best.

    `UNREST` is the perturbing acceleration as a share of the central one.
    """
    starts, elements = np.empty((len(sightings), STATE + 6)), np.empty(6)
    for n, sighting in enumerate(sightings):
        station, line = take(sighting, STATION), take(sighting, LINE)
        low = range_to_sphere(station, line, max(belief.a_min * (1.0 - belief.e_max), norm(station) + 1e5))
        high = range_to_sphere(station, line, belief.a_max * (1.0 + belief.e_max))
        best, least, step = low, math.inf, (high - low) / 32
        for points in (33, 9, 9, 9, 9):
            for point in range(points):
                position, velocity = _state(sighting, low + point * step, climbs[n], 0.0, 0.0)
                _elements(position, velocity, elements)
                noise = 2.0 * sighting[RATE_SIGMA] * best / norm(velocity)
                cost = (elements[_F] ** 2 + elements[_G] ** 2) / (belief.e_sigma**2 + noise**2)
                cost += _off_centre(belief, elements[_N]) ** 2
                if cost < least:
                    best, least = low + point * step, cost
            low, step = best - step, step / 4
        position, velocity = _state(sighting, best, climbs[n], 0.0, 0.0)
        _elements(position, velocity, elements)
        motion, parameter = elements[_N], norm(cross(position, velocity)) ** 2 / MU
        unrest = 1.5 * _J2 * (EARTH_RADIUS / parameter) ** 2 + _TIDES / motion**2
        unrest += _SUNLIGHT * belief.amr / (MU * motion**4) ** (1.0 / 3.0)
        start = starts[n]
        start[RANGE], start[CLIMB], start[COST], start[MOTION], start[UNREST] = best, climbs[n], least, motion, unrest
        put_state(start[STATE:], position, velocity)
    return starts


@helper
def _linearise(sighting: Array, start: Array, x: Array, out: Array) -> None:
    """Row 4 of `out` gets the elements at the four unknowns `x`, and the rows before it their derivatives."""
    speed, step = math.sqrt(MU / norm(take(start, STATE))), 1e-6
    for row in range(4, -1, -1):
        distance, climb = x[0] + step * (row == 0), x[1] + step * (row == 1)
        east, north = x[2] + step * (row == 2), x[3] + step * (row == 3)
        position, velocity = _state(
            sighting, start[RANGE] * (1.0 + distance), start[CLIMB] + speed * climb, east, north
        )
        _elements(position, velocity, out[row])
        if row < 4:
            for k in range(6):
                out[row, k] = _wrapped(out[row, k] - out[4, k]) / step


@helper
def _agree(sightings: Array, starts: Array, one: int, two: int, turned: float, belief: Belief, work: Array) -> float:
    """The log-likelihood, up to a constant, that the mean longitude advances by about `turned`; or minus infinity.

    The unknowns are left in the last row of `work`.
    """
    sides, normal, step, x = work[:10], work[10:18], work[18], work[19]
    slopes, residuals, sigmas = work[20:29], work[29:38, 0], work[29:38, 1]
    gap = sightings[two, EPOCH] - sightings[one, EPOCH]
    motion, unrest = starts[one, MOTION], starts[one, UNREST]
    angle, floor = motion * gap, sightings[one, ANGLE_SIGMA] + sightings[two, ANGLE_SIGMA]
    sigmas[_H] = sigmas[_K] = floor + 0.3 * unrest * angle
    sigmas[_F] = sigmas[_G] = floor + unrest * angle
    sigmas[_N], sigmas[_LONGITUDE] = motion * (floor + 2.0 * unrest * min(angle, 1.0)), floor + 2.0 * unrest * angle
    sigmas[6] = sigmas[7] = math.hypot(belief.e_sigma, 2.0 * unrest)
    sigmas[8], x[:] = 0.7, 0.0
    for _ in range(10):
        _linearise(sightings[one], starts[one], x[:4], sides[:5])
        _linearise(sightings[two], starts[two], x[4:], sides[5:])
        first, second = sides[4], sides[9]
        for k in range(6):
            residuals[k] = second[k] - first[k]
        residuals[_LONGITUDE] = _wrapped(residuals[_LONGITUDE] - turned) + turned - 0.5 * (first[_N] + second[_N]) * gap
        residuals[6], residuals[7] = 0.5 * (first[_F] + second[_F]), 0.5 * (first[_G] + second[_G])
        residuals[8] = _off_centre(belief, 0.5 * (first[_N] + second[_N]))
        by_motion = 0.5 * (_off_centre(belief, 0.5005 * (first[_N] + second[_N])) - residuals[8]) / (1e-3 * first[_N])
        for column in range(8):
            change = sides[column + column // 4]
            for k in range(6):
                slopes[k, column] = change[k] if column > 3 else -change[k]
            slopes[_LONGITUDE, column] -= 0.5 * change[_N] * gap
            slopes[6, column], slopes[7, column] = 0.5 * change[_F], 0.5 * change[_G]
            slopes[8, column] = by_motion * change[_N]
        cost = _newton_step(slopes, residuals, sigmas, x, normal, step)
        size = max(3.0 * abs(step[0]), abs(step[1]), 3.0 * abs(step[4]), abs(step[5]))
        # A long step is predicted only roughly, so it has to promise much worse before the pair is dropped.
        if not math.sqrt(cost) < math.sqrt(_MOST_COST) + 2000.0 * size * size:
            break
        for column in range(8):
            x[column] += step[column] * min(1.0, 0.25 / size)
        if size < 0.01:
            if abs(_off_centre(belief, first[_N])) > 1.2 or math.hypot(first[_F], first[_G]) > belief.e_max + 0.03:
                break
            score = -0.5 * cost
            for k in range(8):
                score -= math.log(normal[k, k] * sigmas[k])
            return score
    return -math.inf


@helper
def _newton_step(slopes: Array, residuals: Array, sigmas: Array, x: Array, normal: Array, step: Array) -> float:
    """Fill `step` and factorise `normal`; return the cost that the step should reach. Rate errors have unit priors."""
    for k in range(9):
        residuals[k] /= sigmas[k]
        for column in range(8):
            slopes[k, column] /= sigmas[k]
    for row in range(8):
        step[row] = -x[row] if row % 4 > 1 else 0.0
        for column in range(row + 1):
            total = 1.0 if row == column and row % 4 > 1 else 0.0
            for k in range(9):
                total += slopes[k, row] * slopes[k, column]
            normal[row, column] = total
        for k in range(9):
            step[row] -= slopes[k, row] * residuals[k]
    factorise(normal)
    solve(normal, step)
    cost = (x[2] + step[2]) ** 2 + (x[3] + step[3]) ** 2 + (x[6] + step[6]) ** 2 + (x[7] + step[7]) ** 2
    for k in range(9):
        left = residuals[k]
        for column in range(8):
            left += slopes[k, column] * step[column]
        cost += left * left
    return cost


@kernel
def score_pairs(sightings: Array, starts: Array, first: Array, second: Array, belief: Belief) -> tuple[Array, Array]:
    """The score of each pair's likeliest revolution count, and that orbit's state at the first sighting."""
    scores, states, work = np.empty(len(first)), np.zeros((len(first), 6)), np.empty((38, 8))
    slowest, fastest = 0.99 * math.sqrt(MU / belief.a_max**3), 1.01 * math.sqrt(MU / belief.a_min**3)
    for pair in range(len(first)):
        one, two = first[pair], second[pair]
        gap, start = sightings[two, EPOCH] - sightings[one, EPOCH], starts[one]
        _elements(take(start, STATE), take(start, STATE + 3), work[0])
        _elements(take(starts[two], STATE), take(starts[two], STATE + 3), work[1])
        advance, motion = work[1, _LONGITUDE] - work[0, _LONGITUDE], 0.5 * (start[MOTION] + starts[two, MOTION])
        spread = 6.0 * (belief.e_sigma + start[UNREST]) * motion
        spread += 4.0 * max(sightings[one, RATE_SIGMA], sightings[two, RATE_SIGMA])
        slack = min(0.02 + 8.0 * belief.e_sigma, 0.5 * TURN)
        fewest = math.ceil((max(motion - spread, slowest) * gap - slack - advance) / TURN)
        most = math.floor((min(motion + spread, fastest) * gap + slack - advance) / TURN)
        scores[pair] = -math.inf
        for turns in range(fewest, most + 1):
            score = _agree(sightings, starts, one, two, advance + TURN * turns, belief, work)
            if score > scores[pair]:
                x, speed = work[19], math.sqrt(MU / norm(take(start, STATE)))
                state = _state(sightings[one], start[RANGE] * (1.0 + x[0]), start[CLIMB] + speed * x[1], x[2], x[3])
                scores[pair] = score
                put_state(states[pair], state[0], state[1])
    return scores, states
