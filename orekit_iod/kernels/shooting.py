"""Shots from one attributable towards another, on a Kepler orbit whose elements change as a propagator found.

Elements are equinoctial: mean motion, eccentricity vector, inclination vector and mean longitude.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from orekit_iod.constants import LIGHT_SPEED, MU, TURN
from orekit_iod.kernels.attributables import (
    EAST,
    EPOCH,
    LINE,
    LINE_RATE,
    NORTH,
    STATION,
    STATION_VELOCITY,
)
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.kepler import conic, kepler, mean_minus_true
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

Elements: TypeAlias = tuple[float, float, float, float, float, float]

# The columns of a shot. LEAD is the mean anomaly by which it overshoots the second line of sight.
DEPARTURE = 0
ARRIVAL = 6
LEAD = 12
SHOT_COLUMNS = 13


class Legs(NamedTuple):
    """n ways from a first attributable to a second.

    Over a leg the perturbations change the elements by `changes` (n, 2, 3, 6): a part without radiation pressure and
    a part for each m²/kg, both linear in the first range and range rate (a constant and two slopes).
    """

    first: Array
    second: Array
    sweep: Array  # the angle travelled, to within half a turn: this holds the revolution count
    amr: Array
    changes: Array


@inline
def _wrapped(angle: float) -> float:
    return angle - TURN * np.rint(angle / TURN)


@inline
def _plane_axes(hx: float, hy: float) -> tuple[Vector, Vector]:
    size = 1.0 / (1.0 + hx * hx + hy * hy)
    first = 1.0 + hx * hx - hy * hy, 2.0 * hx * hy, -2.0 * hy
    second = 2.0 * hx * hy, 1.0 - hx * hx + hy * hy, 2.0 * hx
    return scaled(first, size), scaled(second, size)


@helper
def _elements(position: Vector, velocity: Vector) -> tuple[Elements, float]:
    """The elements of a state, and its true longitude."""
    pole = unit(cross(position, velocity))
    hx = -pole[1] / (1.0 + pole[2])
    hy = pole[0] / (1.0 + pole[2])
    first, second = _plane_axes(hx, hy)
    cos = dot(unit(position), first)
    sin = dot(unit(position), second)
    a, e_cos, e_sin = conic(position, velocity)
    ex = e_cos * cos + e_sin * sin
    ey = e_cos * sin - e_sin * cos
    longitude = math.atan2(sin, cos)
    return (math.sqrt(MU / a) / a, ex, ey, hx, hy, longitude + mean_minus_true(e_cos, e_sin)), longitude


@helper
def _state(elements: Elements) -> tuple[Vector, Vector]:
    motion, ex, ey, hx, hy, longitude = elements
    first, second = _plane_axes(hx, hy)
    cos = math.cos(longitude)
    sin = math.sin(longitude)
    p = (MU / (motion * motion)) ** (1.0 / 3.0) * (1.0 - ex * ex - ey * ey)
    e_cos = ex * cos + ey * sin
    e_sin = ex * sin - ey * cos
    position = scaled(plus(scaled(first, cos), second, sin), p / (1.0 + e_cos))
    velocity = scaled(plus(scaled(first, -sin - ey), second, cos + ex), math.sqrt(MU / p))
    return kepler(position, velocity, -mean_minus_true(e_cos, e_sin) / motion)


@inline
def _fill_drift(changes: Array, amr: float, distance: float, range_rate: float, drift: Array) -> None:
    for k in range(6):
        drift[k] = 0.0
        for part in range(2):
            change = changes[part, 0, k] + distance * changes[part, 1, k] + range_rate * changes[part, 2, k]
            drift[k] += change * (amr if part else 1.0)


@inline
def _advanced(start: Elements, gap: float, drift: Array) -> Elements:
    motion, ex, ey, hx, hy, longitude = start
    longitude += motion * gap
    return motion + drift[0], ex + drift[1], ey + drift[2], hx + drift[3], hy + drift[4], longitude + drift[5]


@inline
def _lead(end: Elements, radius: float, second: Array, longitude: float) -> float:
    """How far an orbit has run past the point of the second line of sight at `radius`, near the true `longitude`."""
    station = take(second, STATION)
    line = take(second, LINE)
    target = plus(station, line, range_to_sphere(station, line, max(radius, norm(station) + 1e5)))
    x_axis, y_axis = _plane_axes(end[3], end[4])
    cos, sin, _ = unit((dot(target, x_axis), dot(target, y_axis), 0.0))
    true = longitude + _wrapped(math.atan2(sin, cos) - longitude)
    return end[5] - true - mean_minus_true(end[1] * cos + end[2] * sin, end[1] * sin - end[2] * cos)


@kernel
def shoot(legs: Legs, which: Array, ranges: Array, range_rates: Array, aimed: bool) -> Array:
    """Shots (m, SHOT_COLUMNS) along the legs `which`; NaN where there is no bound orbit.

    An `aimed` shot has its speed across the line of sight trimmed until it arrives abreast of the second one. Near a
    fifth of a revolution that speed has no effect on the arrival, so over short legs the trim is held back.
    """
    shots = np.full((len(which), SHOT_COLUMNS), np.nan)
    drift = np.empty(6)
    for m in range(len(which)):
        n = which[m]
        distance = ranges[m]
        first = legs.first[n]
        second = legs.second[n]
        gap = second[EPOCH] - first[EPOCH]
        line = take(first, LINE)
        moving = take(first, STATION_VELOCITY)
        measured = plus(plus(moving, take(first, LINE_RATE), distance), line, range_rates[m])
        across = plus(measured, line, -dot(measured, line))
        position = plus(take(first, STATION), plus(line, measured, 1.0 / LIGHT_SPEED), distance)
        stiffness = max(2.0 - 0.4 * legs.sweep[n], 0.0)
        _fill_drift(legs.changes[n], legs.amr[n], distance, range_rates[m], drift)
        trim = step = last = 0.0
        for attempt in range(16):
            velocity = plus(measured, across, trim)
            start, longitude = _elements(position, velocity)
            end = _advanced(start, gap, drift)
            there, arriving = _state(end)
            lead = _lead(end, norm(there), second, longitude + legs.sweep[n])
            error = lead - stiffness * trim
            if not (aimed and abs(error) > 1e-11):
                put_state(shots[m], position, velocity)
                put_state(shots[m, ARRIVAL:], there, arriving)
                shots[m, LEAD] = lead
                break
            if attempt == 0:
                slope = -3.0 * start[0] * gap * dot(across, across) / (MU * start[0]) ** (2.0 / 3.0) - stiffness
            else:
                slope = (error - last) / step
            step = min(max(-error / slope, -0.1), 0.1)
            last = error
            trim += step
    return shots


@kernel
def element_changes(departures: Array, arrivals: Array, gaps: Array) -> Array:
    """By how much (n, 6) the elements of each arrival differ from those that Kepler's laws give."""
    changes = np.empty((len(gaps), 6))
    for n in range(len(gaps)):
        start, _ = _elements(take(departures[n], 0), take(departures[n], 3))
        end, _ = _elements(take(arrivals[n], 0), take(arrivals[n], 3))
        for k in range(5):
            changes[n, k] = end[k] - start[k]
        changes[n, 5] = _wrapped(end[5] - start[5] - start[0] * gaps[n])
    return changes


@helper
def _sighting(end: Array, position: Vector, velocity: Vector) -> tuple[float, float, float, float]:
    """Computed minus observed attributable: the angles east and north, then their rates."""
    line = plus(position, take(end, STATION), -1.0)
    line = plus(line, velocity, -norm(line) / LIGHT_SPEED)
    direction = unit(line)
    observed = take(end, LINE)
    relative = plus(velocity, take(end, STATION_VELOCITY), -1.0)
    rate = scaled(plus(relative, direction, -dot(relative, direction)), 1.0 / norm(line))
    # The rate is carried along the great circle to the observed direction, where the sky axes are.
    scale = 1.0 / (1.0 + dot(direction, observed))
    rate = plus(plus(rate, direction, -dot(rate, observed) * scale), take(end, LINE_RATE), -1.0)
    east = take(end, EAST)
    north = take(end, NORTH)
    return 2.0 * scale * dot(direction, east), 2.0 * scale * dot(direction, north), dot(rate, east), dot(rate, north)


@kernel
def linearise(legs: Legs, which: Array, ranges: Array, range_rates: Array, shots: Array) -> tuple[Array, Array]:
    """Each shot's computed minus observed attributables (m, 2, 4), and the partials (m, 4, 5) of the second.

    The partials are by the first attributable and the area-to-mass ratio, at a fixed range and range rate.
    """
    misses = np.empty((len(which), 2, 4))
    partials = np.empty((len(which), 4, 5))
    drift = np.empty(6)
    for m in range(len(which)):
        n = which[m]
        first = legs.first[n]
        second = legs.second[n]
        position = take(shots[m], 0)
        velocity = take(shots[m], 3)
        before = _sighting(first, position, velocity)
        after = _sighting(second, take(shots[m], ARRIVAL), take(shots[m], ARRIVAL + 3))
        for k in range(4):
            misses[m, 0, k] = before[k]
            misses[m, 1, k] = after[k]
        for column in range(-1, 5):
            step = 1e-7 if column < 2 else 1e-11 if column < 4 else 1e-3
            nudge = scaled(take(first, NORTH if column % 2 else EAST), ranges[m] * step)
            start, _ = _elements(
                plus(position, nudge, 1.0 * (0 <= column < 2)), plus(velocity, nudge, 1.0 * (2 <= column < 4))
            )
            _fill_drift(legs.changes[n], legs.amr[n] + step * (column == 4), ranges[m], range_rates[m], drift)
            there, arriving = _state(_advanced(start, second[EPOCH] - first[EPOCH], drift))
            seen = _sighting(second, there, arriving)
            if column < 0:
                after = seen
            else:
                for k in range(4):
                    partials[m, k, column] = (seen[k] - after[k]) / step
    return misses, partials
