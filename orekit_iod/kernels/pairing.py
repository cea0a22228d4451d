"""A test of a few microseconds for whether two attributables share an orbit.

Each attributable has four unknowns: range, radial speed and the errors of its two rates. Gauss-Newton steps make the
equinoctial elements of the two agree, to within what the perturbations can change in the time between them.
"""

import math
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, MU, TURN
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
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.kepler import mean_minus_true
from orekit_iod.kernels.vectors import Array, Vector, cross, dot, norm, plus, put_state, range_to_sphere, scaled, take

# The columns of a start: where the search begins for one sighting.
RANGE, CLIMB, COST, MOTION, PERTURBATION, STATE = range(6)
_H, _K, _F, _G, _N, _LONGITUDE = range(6)
_MOST_COST = 22.0
_SUNLIGHT = 4.56e-6
_J2 = 1.083e-3
_TIDES = 1.5e-13


class PairPrior(NamedTuple):
    """The bounds on the orbit, the spread of each component of its eccentricity, and a typical area-to-mass ratio."""

    a_min: float
    a_max: float
    e_max: float
    e_sigma: float
    amr: float


@inline
def _state(sighting: Array, distance: float, climb: float, east: float, north: float) -> tuple[Vector, Vector]:
    """The state at a range and a speed away from Earth's centre, with the rates wrong by so many sigmas."""
    line = take(sighting, LINE)
    error = plus(scaled(take(sighting, EAST), east), take(sighting, NORTH), north)
    position = plus(take(sighting, STATION), line, distance)
    rate = plus(take(sighting, LINE_RATE), error, sighting[RATE_SIGMA])
    across = plus(take(sighting, STATION_VELOCITY), rate, distance)
    return position, plus(across, line, (climb * norm(position) - dot(across, position)) / dot(line, position))


@helper
def _elements(position: Vector, velocity: Vector, out: Array) -> None:
    """Tilt (2), eccentricity (2), mean motion and mean longitude. The last two are NaN for an unbound orbit."""
    momentum = cross(position, velocity)
    radius = norm(position)
    size = norm(momentum)
    h = -momentum[1] / (size + momentum[2])
    k = momentum[0] / (size + momentum[2])
    scale = 2.0 / (1.0 + h * h + k * k)
    cos = dot(position, (1.0 - scale * k * k, scale * h * k, -scale * k)) / radius
    sin = dot(position, (scale * h * k, 1.0 - scale * h * h, scale * h)) / radius
    e_cos = size * size / (MU * radius) - 1.0
    e_sin = size * dot(position, velocity) / (MU * radius)
    out[_H] = 2.0 * h
    out[_K] = 2.0 * k
    out[_F] = e_cos * cos + e_sin * sin
    out[_G] = e_cos * sin - e_sin * cos
    out[_N] = math.sqrt(MU * (2.0 / radius - dot(velocity, velocity) / MU) ** 3)
    out[_LONGITUDE] = math.atan2(sin, cos) + mean_minus_true(e_cos, e_sin)


@inline
def _off_centre(prior: PairPrior, motion: float) -> float:
    """How far a semimajor axis lies from the middle of the region, whose edges are at ±1."""
    return (2.0 * (MU / (motion * motion)) ** (1.0 / 3.0) - prior.a_max - prior.a_min) / (prior.a_max - prior.a_min)


@inline
def _wrapped(angle: float) -> float:
    return angle - TURN * np.rint(angle / TURN)


@kernel
def likeliest_starts(sightings: Array, climbs: Array, prior: PairPrior) -> Array:
    """For each sighting and its radial speed, the range whose orbit suits the prior best.

    `PERTURBATION` is the perturbing acceleration as a share of the central one.
    """
    starts = np.empty((len(sightings), STATE + 6))
    elements = np.empty(6)
    for n, sighting in enumerate(sightings):
        station = take(sighting, STATION)
        line = take(sighting, LINE)
        low = range_to_sphere(station, line, max(prior.a_min * (1.0 - prior.e_max), norm(station) + 1e5))
        high = range_to_sphere(station, line, prior.a_max * (1.0 + prior.e_max))
        best = low
        least = math.inf
        step = (high - low) / 32
        for points in (33, 9, 9, 9, 9):
            for point in range(points):
                position, velocity = _state(sighting, low + point * step, climbs[n], 0.0, 0.0)
                _elements(position, velocity, elements)
                noise = 2.0 * sighting[RATE_SIGMA] * best / norm(velocity)
                cost = (elements[_F] ** 2 + elements[_G] ** 2) / (prior.e_sigma**2 + noise**2)
                cost += _off_centre(prior, elements[_N]) ** 2
                if cost < least:
                    best = low + point * step
                    least = cost
            low = best - step
            step = step / 4
        position, velocity = _state(sighting, best, climbs[n], 0.0, 0.0)
        _elements(position, velocity, elements)
        motion = elements[_N]
        parameter = norm(cross(position, velocity)) ** 2 / MU
        perturbation = 1.5 * _J2 * (EARTH_RADIUS / parameter) ** 2 + _TIDES / motion**2
        perturbation += _SUNLIGHT * prior.amr / (MU * motion**4) ** (1.0 / 3.0)
        start = starts[n]
        start[RANGE] = best
        start[CLIMB] = climbs[n]
        start[COST] = least
        start[MOTION] = motion
        start[PERTURBATION] = perturbation
        put_state(start[STATE:], position, velocity)
    return starts


@helper
def _linearise(sighting: Array, start: Array, x: Array, out: Array) -> None:
    """Row 4 of `out` gets the elements at the four unknowns `x`, and the rows before it their derivatives."""
    speed = math.sqrt(MU / norm(take(start, STATE)))
    step = 1e-6
    for row in range(4, -1, -1):
        distance = x[0] + step * (row == 0)
        climb = x[1] + step * (row == 1)
        east = x[2] + step * (row == 2)
        north = x[3] + step * (row == 3)
        position, velocity = _state(
            sighting, start[RANGE] * (1.0 + distance), start[CLIMB] + speed * climb, east, north
        )
        _elements(position, velocity, out[row])
        if row < 4:
            for k in range(6):
                out[row, k] = _wrapped(out[row, k] - out[4, k]) / step


@helper
def _agree(sightings: Array, starts: Array, one: int, two: int, turned: float, prior: PairPrior, work: Array) -> float:
    """The log-likelihood, up to a constant, that the mean longitude advances by about `turned`; or minus infinity.

    The unknowns are left in the last row of `work`.
    """
    sides = work[:10]
    normal = work[10:18]
    step = work[18]
    x = work[19]
    slopes = work[20:29]
    residuals = work[29:38, 0]
    sigmas = work[29:38, 1]
    gap = sightings[two, EPOCH] - sightings[one, EPOCH]
    motion = starts[one, MOTION]
    perturbation = starts[one, PERTURBATION]
    angle = motion * gap
    floor = sightings[one, ANGLE_SIGMA] + sightings[two, ANGLE_SIGMA]
    sigmas[_H] = sigmas[_K] = floor + 0.3 * perturbation * angle
    sigmas[_F] = sigmas[_G] = floor + perturbation * angle
    sigmas[_N] = motion * (floor + 2.0 * perturbation * min(angle, 1.0))
    sigmas[_LONGITUDE] = floor + 2.0 * perturbation * angle
    sigmas[6] = sigmas[7] = math.hypot(prior.e_sigma, 2.0 * perturbation)
    sigmas[8] = 0.7
    x[:] = 0.0
    for _ in range(10):
        _linearise(sightings[one], starts[one], x[:4], sides[:5])
        _linearise(sightings[two], starts[two], x[4:], sides[5:])
        first = sides[4]
        second = sides[9]
        for k in range(6):
            residuals[k] = second[k] - first[k]
        residuals[_LONGITUDE] = _wrapped(residuals[_LONGITUDE] - turned) + turned - 0.5 * (first[_N] + second[_N]) * gap
        residuals[6] = 0.5 * (first[_F] + second[_F])
        residuals[7] = 0.5 * (first[_G] + second[_G])
        residuals[8] = _off_centre(prior, 0.5 * (first[_N] + second[_N]))
        by_motion = 0.5 * (_off_centre(prior, 0.5005 * (first[_N] + second[_N])) - residuals[8]) / (1e-3 * first[_N])
        for column in range(8):
            change = sides[column + column // 4]
            for k in range(6):
                slopes[k, column] = change[k] if column > 3 else -change[k]
            slopes[_LONGITUDE, column] -= 0.5 * change[_N] * gap
            slopes[6, column] = 0.5 * change[_F]
            slopes[7, column] = 0.5 * change[_G]
            slopes[8, column] = by_motion * change[_N]
        cost = _newton_step(slopes, residuals, sigmas, x, normal, step)
        size = max(3.0 * abs(step[0]), abs(step[1]), 3.0 * abs(step[4]), abs(step[5]))
        # A long step is predicted only roughly, so it has to promise much worse before the pair is dropped.
        if not math.sqrt(cost) < math.sqrt(_MOST_COST) + 2000.0 * size * size:
            break
        for column in range(8):
            x[column] += step[column] * min(1.0, 0.25 / size)
        if size < 0.01:
            if abs(_off_centre(prior, first[_N])) > 1.2 or math.hypot(first[_F], first[_G]) > prior.e_max + 0.03:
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
def score_pairs(sightings: Array, starts: Array, first: Array, second: Array, prior: PairPrior) -> tuple[Array, Array]:
    """The score of each pair's likeliest revolution count, and that orbit's state at the first sighting."""
    scores = np.empty(len(first))
    states = np.zeros((len(first), 6))
    work = np.empty((38, 8))
    slowest = 0.99 * math.sqrt(MU / prior.a_max**3)
    fastest = 1.01 * math.sqrt(MU / prior.a_min**3)
    for pair in range(len(first)):
        one = first[pair]
        two = second[pair]
        gap = sightings[two, EPOCH] - sightings[one, EPOCH]
        start = starts[one]
        _elements(take(start, STATE), take(start, STATE + 3), work[0])
        _elements(take(starts[two], STATE), take(starts[two], STATE + 3), work[1])
        advance = work[1, _LONGITUDE] - work[0, _LONGITUDE]
        motion = 0.5 * (start[MOTION] + starts[two, MOTION])
        spread = 6.0 * (prior.e_sigma + start[PERTURBATION]) * motion
        spread += 4.0 * max(sightings[one, RATE_SIGMA], sightings[two, RATE_SIGMA])
        slack = min(0.02 + 8.0 * prior.e_sigma, 0.5 * TURN)
        fewest = math.ceil((max(motion - spread, slowest) * gap - slack - advance) / TURN)
        most = math.floor((min(motion + spread, fastest) * gap + slack - advance) / TURN)
        scores[pair] = -math.inf
        for turns in range(fewest, most + 1):
            score = _agree(sightings, starts, one, two, advance + TURN * turns, prior, work)
            if score > scores[pair]:
                x = work[19]
                speed = math.sqrt(MU / norm(take(start, STATE)))
                state = _state(sightings[one], start[RANGE] * (1.0 + x[0]), start[CLIMB] + speed * x[1], x[2], x[3])
                scores[pair] = score
                put_state(states[pair], state[0], state[1])
    return scores, states
