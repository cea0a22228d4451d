"""Mapping an admissible region to Poincaré elements, and finding the bins that it passes through."""

import math

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, LIGHT_SPEED, MU, TURN
from orekit_iod.kernels.attributables import LINE, LINE_RATE, STATION, STATION_VELOCITY
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.kepler import conic, mean_minus_true
from orekit_iod.kernels.vectors import Array, Vector, cross, norm, plus, take, unit

ACTION = EARTH_RADIUS**2 / 3600.0  # m²/s: the paper's unit of L, as it counts in Earth radii and hours
# The coordinates of an orbit: L, l, G, g, H, h, and then what the region bounds, all finite even for an unbound orbit.
INVERSE_A, ECCENTRICITY, COS_I, PERIGEE, INVERSE_APOGEE, COORDINATES = range(6, 12)
# The columns of a tile: range and range rate, half its sides in those, then six elements each for its centre, for
# how far it extends from there, and for the error.
CENTRE = 4
EXTENT = 10
ERROR = 16
TILE_COLUMNS = 22
SIGMAS = 4.5
_PROBES = ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0), (1.0, 1.0))
_STACK = 1024
_FINEST = 1e-9  # of the range
_MOST_TILES = 16  # along each side of a patch that is mapped linearly


@helper
def _coordinates(position: Vector, velocity: Vector, duration: float, near: float, out: Array) -> float:
    """Fujimoto and Scheeres (2010), eq. 5, `duration` later. Returns the l of now, within π of `near`."""
    a, e_cos, e_sin = conic(position, velocity)
    momentum = cross(position, velocity)
    size = norm(momentum)
    wx, wy, wz = unit(momentum)
    x, y, z = unit(position)
    # of the true longitude
    cos = x - z * wx / (1.0 + wz)
    sin = y - z * wy / (1.0 + wz)
    longitude = math.atan2(sin, cos) + mean_minus_true(e_cos, e_sin)
    longitude -= TURN * np.floor((longitude - near) / TURN + 0.5)
    action = math.sqrt(MU * a)
    e = math.sqrt(e_cos * e_cos + e_sin * e_sin)
    shape = action * math.sqrt(2.0 / (action + size) / ACTION)
    tilt = math.sqrt(2.0 * size / (1.0 + wz) / ACTION)
    out[0] = action / ACTION
    out[1] = longitude + duration * action / (a * a)
    out[2] = shape * (e_sin * cos - e_cos * sin)
    out[3] = shape * (e_cos * cos + e_sin * sin)
    out[4] = -tilt * wx
    out[5] = -tilt * wy
    out[INVERSE_A] = 1.0 / a
    out[ECCENTRICITY] = e
    out[COS_I] = wz
    out[PERIGEE] = size * size / (MU * (1.0 + e))
    out[INVERSE_APOGEE] = 1.0 / (a * (1.0 + e))
    return longitude


@kernel
def elements_of(states: Array, durations: Array) -> Array:
    """The coordinates (n, COORDINATES) of states, each after its duration of two-body motion."""
    out = np.empty((len(states), COORDINATES))
    for n in range(len(states)):
        _coordinates(take(states[n], 0), take(states[n], 3), durations[n], math.pi, out[n])
    return out


@helper
def _map(attributable: Array, distance: float, speed: float, duration: float, near: float, out: Array) -> float:
    line = take(attributable, LINE)
    velocity = plus(plus(take(attributable, STATION_VELOCITY), take(attributable, LINE_RATE), distance), line, speed)
    position = plus(take(attributable, STATION), plus(line, velocity, 1.0 / LIGHT_SPEED), distance)
    return _coordinates(position, velocity, duration, near, out)


@helper
def _linearise(variants: Array, patch: Array, duration: float, values: Array, model: Array) -> None:
    """Rows of `model`: the centre, the change to each side (Mann 2025, eq. 2.21), a bound on the rest, the noise."""
    near = _map(variants[0], patch[0], patch[1], duration, math.pi, model[0])
    for probe, (u, v) in enumerate(_PROBES):
        _map(variants[0], patch[0] + u * patch[2], patch[1] + v * patch[3], duration, near, values[probe])
    for k in range(COORDINATES):
        centre = model[0, k]
        far = values[0, k]
        close = values[1, k]
        fast = values[2, k]
        slow = values[3, k]
        model[1, k] = 0.5 * (far - close)
        model[2, k] = 0.5 * (fast - slow)
        model[4, k] = 0.0
        twist = values[4, k] - far - fast + centre
        model[3, k] = abs(far + close - 2.0 * centre) + abs(fast + slow - 2.0 * centre) + 2.0 * abs(twist)
    for variant in range(1, len(variants)):
        _map(variants[variant], patch[0], patch[1], duration, near, values[0])
        for k in range(COORDINATES):
            model[4, k] += (values[0, k] - model[0, k]) ** 2
    for k in range(COORDINATES):
        model[4, k] = SIGMAS * math.sqrt(model[4, k])


@inline
def _outside(model: Array, limits: Array, u: float, v: float, half_u: float, half_v: float) -> bool:
    """Whether a part of the patch, in units of its half sides, surely breaks a bound."""
    for k in range(INVERSE_A, COORDINATES):
        centre = model[0, k] + u * model[1, k] + v * model[2, k]
        reach = half_u * abs(model[1, k]) + half_v * abs(model[2, k]) + model[3, k] + min(model[4, k], limits[2, k])
        if centre + reach < limits[0, k] or centre - reach > limits[1, k]:
            return True
    return False


@kernel
def subdivide(
    variants: Array,
    limits: Array,
    patches: Array,
    duration: float,
    wanted: Array,
    drift: Array,
    linear: bool,
    out: Array,
) -> int:
    """Cut patches of the range and range rate plane into admissible tiles that extend no more than `wanted` (6,).

    `variants` are an attributable, and then that with each of its errors added. The rows of `limits` are the least
    and greatest coordinates, and the most by which noise may excuse them. `drift` (6,) is added to the error. With
    `linear`, a patch that is flat enough is tiled from its Jacobian. Returns the rows written, or -1 if `out` is full.
    """
    stack = np.empty((_STACK, 4))
    values = np.empty((5, COORDINATES))
    model = np.empty((5, COORDINATES))
    patch = np.empty(4)
    count = 0
    for given in patches:
        stack[0, 0] = given[0]
        stack[0, 1] = given[1]
        stack[0, 2] = given[2]
        stack[0, 3] = given[3]
        depth = 1
        while depth:
            depth -= 1
            for k in range(4):
                patch[k] = stack[depth, k]
            _linearise(variants, patch, duration, values, model)
            if _outside(model, limits, 0.0, 0.0, 1.0, 1.0):
                continue
            along = across = bend = 0.0
            for k in range(6):
                allowed = max(wanted[k], 0.5 * (model[4, k] + drift[k]))
                along = max(along, abs(model[1, k]) / allowed)
                across = max(across, abs(model[2, k]) / allowed)
                bend = max(bend, model[3, k] / allowed)
            bound = math.isfinite(model[3, 1] + model[4, 1])
            flat = bound and linear and bend < 0.25 and max(along, across) < 0.375 * _MOST_TILES
            if flat or (bound and along + across + bend < 1.0):
                rows, columns = (int(along / 0.375) + 1, int(across / 0.375) + 1) if flat else (1, 1)
                if count + rows * columns > len(out):
                    return -1
                count = _tile(model, limits, patch, drift, rows, columns, out, count)
                continue
            e = ECCENTRICITY
            parabolic = not bound and abs(model[1, e]) + abs(model[2, e]) + model[3, e] < 2e-3
            if parabolic or patch[2] < _FINEST * patch[0] or depth + 4 > _STACK:
                continue
            rows = 1 if bound and max(along, bend) < 0.5 * across else 2
            columns = 1 if bound and max(across, bend) < 0.5 * along else 2
            for part in range(rows * columns):
                _part(patch, part // columns, part % columns, rows, columns, stack[depth])
                depth += 1
    return count


@inline
def _part(patch: Array, row: int, column: int, rows: int, columns: int, out: Array) -> tuple[float, float]:
    u = (2 * row + 1) / rows - 1.0
    v = (2 * column + 1) / columns - 1.0
    out[0] = patch[0] + u * patch[2]
    out[1] = patch[1] + v * patch[3]
    out[2] = patch[2] / rows
    out[3] = patch[3] / columns
    return u, v


@inline
def _tile(
    model: Array, limits: Array, patch: Array, drift: Array, rows: int, columns: int, out: Array, count: int
) -> int:
    for part in range(rows * columns):
        tile = out[count]
        u, v = _part(patch, part // columns, part % columns, rows, columns, tile)
        if not _outside(model, limits, u, v, 1.0 / rows, 1.0 / columns):
            for k in range(6):
                tile[CENTRE + k] = model[0, k] + u * model[1, k] + v * model[2, k]
                tile[EXTENT + k] = abs(model[1, k]) / rows + abs(model[2, k]) / columns + model[3, k] + 1e-12
                tile[ERROR + k] = model[4, k] + drift[k]
            count += 1
    return count


@kernel
def spread(low: Array, high: Array, first: Array, counts: Array, turn: int, total: int) -> tuple[Array, Array, Array]:
    """The `total` bins that boxes touch: each one's box, its six indices, and the share of the box that it holds.

    Box n spans `low[n]` to `high[n]` in units of a bin, which is `counts[n]` bins from `first[n]`. l wraps at `turn`.
    """
    boxes = np.empty(total, np.int64)
    indices = np.empty((total, 6), np.int64)
    shares = np.empty(total)
    step = np.zeros(6, np.int64)
    row = 0
    for n in range(len(low)):
        axis = 0
        while axis < 6:
            share = 1.0
            for k in range(6):
                index = first[n, k] + step[k]
                share *= max(min(high[n, k], index + 1.0) - max(low[n, k], index), 1e-12) / (high[n, k] - low[n, k])
                indices[row, k] = index
            indices[row, 1] %= turn
            boxes[row] = n
            shares[row] = share
            row = row + 1
            axis = 0
            while axis < 6 and step[axis] + 1 == counts[n, axis]:
                step[axis] = 0
                axis += 1
            if axis < 6:
                step[axis] += 1
    return boxes, indices, shares
