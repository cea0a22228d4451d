"""Where an attributable's range and range rate can lie, and first orbits for a pair of attributables."""

import math

import numpy as np

from orekit_iod.constants import LOWEST_PERIGEE, MU, TURN
from orekit_iod.kernels.attributables import (
    EPOCH,
    LINE,
    LINE_RATE,
    STATION,
    STATION_VELOCITY,
)
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.kepler import conic, mean_minus_true
from orekit_iod.kernels.layout import (
    ROW_EPOCH,
    ROW_SIZE,
    ROW_X,
)
from orekit_iod.kernels.signatures import Floats1D, Floats2D, Ints1D
from orekit_iod.kernels.vectors import (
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
    unit,
)

# Samples that bound an admissible region. What lies between two of them widens the bounds, by _SLACK_FACTOR times
# its first-order effect and by _LEAST_SLACK.
_RANGES = 128
_RANGE_RATES = 16  # on either side of the slowest orbit
_SLACK_FACTOR = 3.0
_LEAST_SLACK = 0.02
_CLEARANCE_M = 1e5  # above the station, and twice this beyond the highest apogee
_NEAREST_M = 1e4
_GRID = 13  # first orbits along each side of a box: the least squares converge from this near
_BINS = 5  # of e·sin(true anomaly)
MOTION_SLACK = 0.02  # perturbations let the mean motion over a gap lie this far outside the region's
_E_SLACK = 0.1  # an orbit of the grid may be this much too eccentric, since it is made rounder afterwards
_MOST_ECCENTRIC = 0.97
_ROUND_PREFERENCE = 0.01  # breaks ties in favour of rounder orbits
_LATEST_RAD = 0.3  # by which an orbit at the region's edge may still miss its time
PAIR, TURNS, SCORE, SEED = range(4)  # the columns of `pair_seeds`; an orbit row starts at SEED


@inline
def _state(attributable: Array, distance: float, speed: float) -> tuple[Vector, Vector]:
    line = take(attributable, LINE)
    across = plus(take(attributable, STATION_VELOCITY), take(attributable, LINE_RATE), distance)
    return plus(take(attributable, STATION), line, distance), plus(across, line, speed)


@kernel
def admissible_boxes(attributables: Floats2D, rate_errors: Floats1D, a_min: float, a_max: float, e_max: float) -> Array:
    """For each attributable, bounds (least and greatest range, then range rate) on all of its orbits in the region.

    The rate may be wrong by up to `rate_errors`. The bounds are infinite, and cross, where there is no such orbit.
    """
    boxes = np.empty((len(attributables), 4))
    for n, attributable in enumerate(attributables):
        station = take(attributable, STATION)
        line = take(attributable, LINE)
        nearest = range_to_sphere(station, line, max(a_min * (1.0 - e_max), norm(station) + _CLEARANCE_M))
        range_step = (range_to_sphere(station, line, a_max * (1.0 + e_max) + 2 * _CLEARANCE_M) - nearest) / _RANGES
        low = slowest = math.inf
        high = fastest = -math.inf
        for distance in [nearest + step * range_step for step in range(_RANGES + 1)]:
            position, velocity = _state(attributable, distance, 0.0)
            # The limits widen for the error of the rate and for what lies between two samples.
            speed_error = rate_errors[n] * distance + norm(take(attributable, LINE_RATE)) * range_step
            slack = (
                _SLACK_FACTOR * (speed_error * math.sqrt(norm(position) / MU) + range_step / norm(position))
                + _LEAST_SLACK
            )
            spare = 2.0 * MU / norm(position) - MU / a_max * (1.0 - slack) - dot(velocity, velocity)
            reach = math.sqrt(dot(velocity, line) ** 2 + spare)  # NaN where even the slowest orbit is too large
            for step in range(-_RANGE_RATES, _RANGE_RATES + 1):
                speed = reach * step / _RANGE_RATES - dot(velocity, line)
                a, e_cos, e_sin = conic(position, plus(velocity, line, speed))
                if a_min / a < 1.0 + slack and e_cos * e_cos + e_sin * e_sin < (e_max + slack) ** 2:
                    low = min(low, distance - range_step)
                    high = max(high, distance + range_step)
                    slowest = min(slowest, speed - reach / _RANGE_RATES)
                    fastest = max(fastest, speed + reach / _RANGE_RATES)
        boxes[n, 0] = max(low, _NEAREST_M)
        boxes[n, 1] = high
        boxes[n, 2] = slowest
        boxes[n, 3] = fastest
    return boxes


@helper
def _arrival(position: Vector, velocity: Vector, second: Array) -> tuple[float, float]:
    """The mean anomaly, less whole turns, that an orbit needs to come abreast of a later line of sight.

    Also the relative difference between the rate that it would show there and the rate observed.
    """
    _, e_cos, e_sin = conic(position, velocity)
    momentum = cross(position, velocity)
    up = unit(position)
    p = dot(momentum, momentum) / MU
    ahead = cross(unit(momentum), up)
    station = take(second, STATION)
    line = take(second, LINE)
    radius = norm(position)
    cos = 1.0
    sin = 0.0
    distance = 0.0
    for _ in range(4):
        distance = range_to_sphere(station, line, max(radius, LOWEST_PERIGEE))
        there = plus(station, line, distance)
        cos, sin, _ = unit((dot(there, up), dot(there, ahead), 0.0))
        radius = p / (1.0 + e_cos * cos - e_sin * sin)
    later_cos = e_cos * cos - e_sin * sin
    later_sin = e_sin * cos + e_cos * sin
    mean = math.atan2(sin, cos) + mean_minus_true(later_cos, later_sin) - mean_minus_true(e_cos, e_sin)
    later = plus(
        scaled(up, later_sin * cos - (1.0 + later_cos) * sin), ahead, later_sin * sin + (1.0 + later_cos) * cos
    )
    relative = plus(scaled(later, math.sqrt(MU / p)), take(second, STATION_VELOCITY), -1.0)
    miss = plus(plus(relative, line, -dot(relative, line)), take(second, LINE_RATE), -distance)
    return mean, norm(miss) / math.sqrt(MU / p)


@inline
def _reshape(
    attributable: Array, velocity: Vector, a: float, e_cos: float, e_sin: float, e_max: float, out: Array
) -> None:
    """The state on the line of sight with this heading, size and shape, made rounder if it is too eccentric."""
    shrink = min(min(e_max, 1.0 - 1.05 * LOWEST_PERIGEE / a) / math.sqrt(e_cos * e_cos + e_sin * e_sin), 1.0)
    e_cos = e_cos * shrink
    e_sin = e_sin * shrink
    p = a * (1.0 - e_cos * e_cos - e_sin * e_sin)
    station = take(attributable, STATION)
    line = take(attributable, LINE)
    position = plus(station, line, range_to_sphere(station, line, p / (1.0 + e_cos)))
    up = unit(position)
    ahead = unit(plus(velocity, up, -dot(velocity, up)))
    put_state(out, position, scaled(plus(scaled(up, e_sin), ahead, 1.0 + e_cos), math.sqrt(MU / p)))


@kernel
def pair_seeds(
    attributables: Floats2D,
    boxes: Floats2D,
    first: Ints1D,
    second: Ints1D,
    a_min: float,
    a_max: float,
    e_max: float,
    room: int,
) -> Array:
    """Rows of pair, revolution count, score and an orbit with no AMR: at most `room` revolution counts a pair.

    A grid covers the first attributable's box. Each of its orbits gets the mean motion that takes it to the second
    line of sight after a whole number of turns, and is scored by how little that changed it and by the second rate.
    The best is kept for each count and each band of e·sin(true anomaly), the coordinate that a pair fixes worst.
    """
    seeds = np.zeros((len(first) * room * _BINS, SEED + ROW_SIZE))
    best = np.zeros((room * _BINS, SEED + ROW_SIZE))
    found = 0
    slowest = (1.0 - MOTION_SLACK) * math.sqrt(MU / a_max**3)
    fastest = (1.0 + MOTION_SLACK) * math.sqrt(MU / a_min**3)
    for pair in range(len(first)):
        one = attributables[first[pair]]
        two = attributables[second[pair]]
        box = boxes[first[pair]]
        gap = two[EPOCH] - one[EPOCH]
        fewest = max(int(slowest * gap / TURN) - 1, 0)
        best[:, SCORE] = math.inf
        for cell in range(_GRID * _GRID):
            distance = box[0] + (box[1] - box[0]) * (cell // _GRID + 0.5) / _GRID
            position, velocity = _state(one, distance, box[2] + (box[3] - box[2]) * (cell % _GRID + 0.5) / _GRID)
            a, e_cos, e_sin = conic(position, velocity)
            e = math.sqrt(e_cos * e_cos + e_sin * e_sin)
            if not e < min(e_max + _E_SLACK, _MOST_ECCENTRIC):
                continue
            motion = math.sqrt(MU / a) / a
            mean, rate_miss = _arrival(position, velocity, two)
            band = min(max(int((0.5 + 0.5 * e_sin / e_max) * _BINS), 0), _BINS - 1)
            for turns in range(fewest, fewest + room):
                allowed = min(max((mean + TURN * turns) / max(gap, 1.0), slowest), fastest)
                late = abs(allowed * gap - mean - TURN * turns)
                score = (
                    (allowed / motion - 1.0) ** 2 * min(motion * gap, 1.0) ** 2
                    + rate_miss**2
                    + late**2
                    + _ROUND_PREFERENCE * e**2
                    + max(e - e_max, 0.0) ** 2
                )
                slot = best[(turns - fewest) * _BINS + band]
                if late < _LATEST_RAD and score < slot[SCORE]:
                    slot[PAIR] = pair
                    slot[TURNS] = turns
                    slot[SCORE] = score
                    slot[SEED + ROW_EPOCH] = one[EPOCH]
                    _reshape(one, velocity, (MU / allowed**2) ** (1.0 / 3.0), e_cos, e_sin, e_max, slot[SEED + ROW_X :])
        for slot in best:
            if slot[SCORE] < math.inf:
                for column in range(SEED + ROW_SIZE):
                    seeds[found, column] = slot[column]
                found += 1
    return seeds[:found]
