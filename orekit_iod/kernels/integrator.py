"""Perturbed motion by Gauss-Legendre collocation of Gauss's equations, solved by Picard iteration.

The orbit is carried as modified equinoctial elements (Walker et al. 1985) with the true longitude as the independent
variable. The elements change slowly, so an arc of up to half a revolution converges in two or three sweeps, and each
sweep evaluates the forces at all 16 nodes of the arc at once, one node a lane. Arcs end at the edges of the shadow.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.kernels.elements import plane_axes, tilt
from orekit_iod.kernels.forces import (
    Dynamics,
    almanac_at,
    geopotential,
    radiation_pressure,
    shadow_margins,
    third_body,
)
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.kepler import kepler
from orekit_iod.kernels.lanes import WIDTH, Lanes, absolute, greater, lane, largest, smallest, spread, sqrt, with_lane
from orekit_iod.kernels.series import cos_sin, evaluate, first_root, nodes, running_integral, series, whole_integral
from orekit_iod.kernels.vectors import Array, Vector, cross, dot, norm, plus, put_state, scaled, take

Elements: TypeAlias = tuple[Any, Any, Any, Any, Any]  # p, f, g, h, k: floats, or lanes along an arc

_TOLERANCE = 3e-11  # of the elements, in one arc: under a metre in a week
_NEGLIGIBLE = 2e-11  # m/s²: harmonics weaker than this at perigee are skipped, which costs metres in a week
_LONGEST_S = 64800.0  # keeps an arc within one polynomial of the almanac
_SHORTEST = 1e-4  # rad: an edge of the shadow nearer than this is the one just reached
_NEAR_SHADOW = 0.02  # more than a shadow margin can dip between two nodes
_GROUND = 0.996 * EARTH_RADIUS  # just under the polar radius
_SWEEPS = 16  # an arc that needs more has forces that are no longer small beside Earth's pull
_MOST_ECCENTRIC = 0.98  # beyond this the arcs near apogee become too many
_LARGEST_M = 5e8  # semilatus rectum: past the Moon
_KAULA = 1e-5  # Kaula's rule: normalised coefficients of degree n are about this over n²
_POLE_CLEARANCE = 0.9  # an arc's length over the distance of the complex poles of 1/r from it
_FIELD_RADIANS = 22.0  # of the highest harmonic's phase, which is as much as 16 nodes follow


@inline
def _local_axes(elements: Elements, cos: Lanes, sin: Lanes) -> tuple[Vector, Vector, Vector]:
    first, second, normal = plane_axes(elements[3], elements[4])
    return plus(scaled(first, cos), second, sin), plus(scaled(second, cos), first, 0.0 - sin), normal


@inline
def _to_elements(position: Vector, velocity: Vector) -> tuple[Elements, float]:
    momentum = cross(position, velocity)
    h, k = tilt(momentum)
    first, second, _ = plane_axes(h, k)
    eccentricity = plus(scaled(cross(velocity, momentum), 1.0 / MU), position, -1.0 / norm(position))
    elements = dot(momentum, momentum) / MU, dot(eccentricity, first), dot(eccentricity, second), h, k
    return elements, math.atan2(dot(position, second), dot(position, first))


@inline
def _radius(elements: Elements, cos: Lanes, sin: Lanes) -> Lanes:
    return elements[0] / (1.0 + elements[1] * cos + elements[2] * sin)


@inline
def _pace(elements: Elements, cos: Lanes, sin: Lanes, drift: Lanes) -> Lanes:
    """Seconds per radian of longitude. `drift` is the rate at which the turning plane moves its origin."""
    radius = _radius(elements, cos, sin)
    return radius * radius / (sqrt(MU * elements[0]) + drift * radius * radius)


@inline
def _gauss_rates(elements: Elements, cos: Lanes, sin: Lanes, force: Vector) -> tuple[Elements, Lanes]:
    """The elements' rates and the drift of longitude, from the radial, transverse and normal acceleration."""
    p, f, g, h, k = elements
    w = 1.0 + f * cos + g * sin
    slowness = sqrt(p * (1.0 / MU))
    radial = force[0] * slowness
    transverse = force[1] * (slowness / w)
    normal = force[2] * (slowness / w)
    drift = (h * sin - k * cos) * normal
    turn = 0.5 * (1.0 + h * h + k * k) * normal
    f_rate = ((w + 1.0) * cos + f) * transverse + sin * radial - g * drift
    g_rate = ((w + 1.0) * sin + g) * transverse - cos * radial + f * drift
    return (2.0 * p * transverse, f_rate, g_rate, turn * cos, turn * sin), drift


@inline
def _needed_degree(dynamics: Dynamics, perigee: float) -> int:
    """The highest degree whose pull at perigee, by Kaula's rule, is worth computing."""
    degree = 1
    pull = MU * EARTH_RADIUS / perigee**3 * _KAULA
    while degree + 1 < len(dynamics.field):
        pull *= EARTH_RADIUS / perigee
        if degree > 1 and pull * math.sqrt(2.0 / (degree + 1)) < _NEGLIGIBLE:
            break
        degree += 1
    return degree if degree > 1 else 0


@inline
def _arc_length(p: float, e: float, degree: int) -> float:
    """The longest arc, in radians, that 16 nodes resolve: limited by the poles of 1/r, the field, and the almanac."""
    apogee_rate = math.sqrt(MU / p**3) * (1.0 - e) ** 2
    return min(
        math.pi,
        _POLE_CLEARANCE * math.acosh(1.0 / max(e, 1e-3)),
        _FIELD_RADIANS / (degree + 1),
        apogee_rate * _LONGEST_S,
    )


@helper
def _solve_arc(
    dynamics: Dynamics, degree: int, push: Vector, start: Elements, longitude: float, time: float, length: float
) -> tuple[Elements, Lanes, Elements, Lanes, float]:
    """Along one arc: the elements, the seconds since its start, their two slopes by x in [-1, 1], and its length.

    The length is less than asked where an edge of the shadow comes first, and NaN where the orbit fails.
    """
    may_cut = dot(push, push) * dynamics.sunlight != 0.0
    while True:
        half = 0.5 * length
        cos, sin = cos_sin(longitude + half + half * nodes())
        elements = spread(start[0]), spread(start[1]), spread(start[2]), spread(start[3]), spread(start[4])
        pace = _pace(elements, cos, sin, spread(0.0)) * half
        elapsed = running_integral(pace)
        slopes = elements
        middle = time + 0.5 * lane(elapsed, WIDTH - 1)
        last_change = 0.0
        for sweep in range(_SWEEPS):
            sun, moon, pole, spin = almanac_at(dynamics, middle, elapsed + time)
            up, ahead, normal = _local_axes(elements, cos, sin)
            radius = _radius(elements, cos, sin)
            position = scaled(up, radius)
            force = geopotential(dynamics, degree, up, 1.0 / radius, pole, spin)
            force = plus(force, third_body(position, sun), dynamics.gm_sun)
            force = plus(force, third_body(position, moon), dynamics.gm_moon)
            force = plus(force, radiation_pressure(position, sun, pole, push), dynamics.sunlight)

            rates, drift = _gauss_rates(elements, cos, sin, (dot(force, up), dot(force, ahead), dot(force, normal)))
            slopes = rates[0] * pace, rates[1] * pace, rates[2] * pace, rates[3] * pace, rates[4] * pace
            before = elements
            elements = _integrated(start, slopes)
            pace = _pace(elements, cos, sin, drift) * half
            elapsed = running_integral(pace)

            if may_cut:
                may_cut = False
                position = scaled(_local_axes(elements, cos, sin)[0], _radius(elements, cos, sin))
                edge = _next_edge(shadow_margins(position, sun, pole), _SHORTEST / abs(half) - 1.0)
                if edge < 1.0:
                    length = half * (edge + 1.0)
                    break
            change = _difference(before, elements, start[0])
            if not smallest(radius) > _GROUND or sweep == _SWEEPS - 1:
                return elements, elapsed, slopes, pace, math.nan
            # The next change would be smaller by the same ratio as the last.
            if sweep > 0 and change * change <= _TOLERANCE * last_change:
                return elements, elapsed, slopes, pace, length
            last_change = change


@inline
def _integrated(start: Elements, slopes: Elements) -> Elements:
    return (
        start[0] + running_integral(slopes[0]),
        start[1] + running_integral(slopes[1]),
        start[2] + running_integral(slopes[2]),
        start[3] + running_integral(slopes[3]),
        start[4] + running_integral(slopes[4]),
    )


@inline
def _difference(old: Elements, new: Elements, p: float) -> float:
    shape = greater(absolute(new[1] - old[1]), absolute(new[2] - old[2]))
    plane = greater(absolute(new[3] - old[3]), absolute(new[4] - old[4])) / (1.0 + new[3] * new[3] + new[4] * new[4])
    return largest(greater(greater(shape, plane), absolute(new[0] - old[0]) * (1.0 / p)))


@inline
def _next_edge(margins: tuple[Lanes, Lanes], start: float) -> float:
    if smallest(margins[0]) > _NEAR_SHADOW:
        return 1.0
    return min(first_root(margins[0], start, _NEAR_SHADOW), first_root(margins[1], start, _NEAR_SHADOW))


@helper
def _interpolate(
    elements: Elements, elapsed: Lanes, pace: Lanes, longitude: float, length: float, wanted: Lanes
) -> tuple[Vector, Vector]:
    """Positions and velocities at the `wanted` seconds since the start of an arc."""
    clock = series(elapsed)
    clock_slope = series(pace)
    x = wanted * (2.0 / whole_integral(pace)) - 1.0
    for _ in range(10):
        step = (wanted - evaluate(clock, x)) / evaluate(clock_slope, x)
        x += step
        if largest(absolute(step)) < 1e-6:
            break
    p = evaluate(series(elements[0]), x)
    f = evaluate(series(elements[1]), x)
    g = evaluate(series(elements[2]), x)
    there = p, f, g, evaluate(series(elements[3]), x), evaluate(series(elements[4]), x)
    cos, sin = cos_sin(longitude + 0.5 * length * (x + 1.0))
    up, ahead, _ = _local_axes(there, cos, sin)
    velocity = plus(scaled(up, f * sin - g * cos), ahead, 1.0 + f * cos + g * sin)
    return scaled(up, _radius(there, cos, sin)), scaled(velocity, sqrt(MU / p))


@helper
def trajectory(
    dynamics: Dynamics, epoch: float, position: Vector, velocity: Vector, push: Vector, times: Array, out: Array
) -> None:
    """Fill `out` (m, 6) with the states at the ascending `times`; with NaN from where the orbit fails."""
    if dynamics.two_body:
        for index in range(len(times)):
            later = kepler(position, velocity, times[index] - epoch)
            put_state(out[index], later[0], later[1])
        return
    out[:] = math.nan
    earlier = 0
    while earlier < len(times) and times[earlier] < epoch:
        earlier += 1
    for way, index in ((1, earlier), (-1, earlier - 1)):
        start, longitude = _to_elements(position, velocity)
        clock = 0.0
        degree = _needed_degree(dynamics, start[0] / (1.0 + math.hypot(start[1], start[2])))
        while 0 <= index < len(times):
            e = math.sqrt(start[1] * start[1] + start[2] * start[2])
            if not (e < _MOST_ECCENTRIC and 0.0 < start[0] < _LARGEST_M):
                break
            asked = way * _arc_length(start[0], e, degree)
            elements, elapsed, slopes, pace, length = _solve_arc(
                dynamics, degree, push, start, longitude, epoch + clock, asked
            )
            duration = whole_integral(pace)
            if not length * duration > 0.0:
                break
            while True:
                wanted = spread(0.5 * duration)
                count = 0
                while count < WIDTH and 0 <= index < len(times) and (times[index] - epoch - clock) / duration <= 1.0:
                    wanted = with_lane(wanted, times[index] - epoch - clock, count)
                    count = count + 1
                    index = index + way
                if count == 0:
                    break
                positions, velocities = _interpolate(elements, elapsed, pace, longitude, length, wanted)
                for slot in range(count):
                    put_state(out[index - way * (count - slot)], _pick(positions, slot), _pick(velocities, slot))
            start = _end_of_arc(start, slopes)
            longitude = longitude + length
            clock = clock + duration


@inline
def _end_of_arc(start: Elements, slopes: Elements) -> Elements:
    return (
        start[0] + whole_integral(slopes[0]),
        start[1] + whole_integral(slopes[1]),
        start[2] + whole_integral(slopes[2]),
        start[3] + whole_integral(slopes[3]),
        start[4] + whole_integral(slopes[4]),
    )


@inline
def _pick(vectors: Vector, slot: int) -> Vector:
    return lane(vectors[0], slot), lane(vectors[1], slot), lane(vectors[2], slot)


@kernel
def propagate_batch(dynamics: Dynamics, epochs: Array, states: Array, amr: Array, times: Array) -> Array:
    """States (n, m, 6) of n orbits at their ascending `times` (n, m)."""
    out = np.empty((*times.shape, 6))
    for n in range(len(states)):
        trajectory(dynamics, epochs[n], take(states[n], 0), take(states[n], 3), (amr[n], 0.0, 0.0), times[n], out[n])
    return out
