"""Mapping an admissible region to Poincaré elements, and finding the bins that it passes through."""

import math

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, LIGHT_SPEED, MU, TURN
from orekit_iod.kernels.attributables import LINE, LINE_RATE, STATION, STATION_VELOCITY
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.kepler import conic, mean_minus_true
from orekit_iod.kernels.layout import VX, X
from orekit_iod.kernels.vectors import Array, Vector, cross, norm, plus, take, unit

ACTION = EARTH_RADIUS**2 / 3600.0  # m²/s: the paper's unit of L, as it counts in Earth radii and hours
# The coordinates of an orbit: its elements L, l, G, g, H and h, and then what the region bounds, all finite even for
# an unbound orbit.
ELEMENT_COUNT = 6
LONGITUDE = 1
INVERSE_A, ECCENTRICITY, COS_I, PERIGEE, INVERSE_APOGEE, COORDINATES = range(ELEMENT_COUNT, ELEMENT_COUNT + 6)
# The columns of a patch of the plane of range and range rate: its centre, and half its sides.
RANGE, RANGE_RATE, HALF_RANGE, HALF_RANGE_RATE, PATCH_COLUMNS = range(5)
# A tile is a patch, and then the elements of its centre, how far it extends from there, and the error.
CENTRE = PATCH_COLUMNS
EXTENT = CENTRE + ELEMENT_COUNT
ERROR = EXTENT + ELEMENT_COUNT
TILE_COLUMNS = ERROR + ELEMENT_COUNT
# The rows of a patch's linear model.
_MIDDLE, _BY_RANGE, _BY_RATE, _REST, _NOISE, _MODEL_ROWS = range(6)
_PROBES = ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0), (1.0, 1.0))

SIGMAS = 4.5  # noise alone takes an element further once in 150,000
_STACK = 1024  # far more than the three patches left by each halving down to _FINEST
_FINEST = 1e-9  # of the range: ends the cutting at a singularity
_MOST_TILES = 16  # along each side of a patch that is mapped linearly
_FLAT = 0.25  # of the extent allowed to a tile: the part that a linear patch may spend on its curve
_SIDE = (1.0 - _FLAT) / 2  # and the part left for each of its two sides
_PARABOLIC = 2e-3  # a patch that reaches e = 1 and spans less than this in e has no orbit worth keeping


@helper
def _coordinates(position: Vector, velocity: Vector, duration: float, near: float, out: Array) -> float:
    """Fujimoto and Scheeres (2010), eq. 5, `duration` later. Returns the l of now, within π of `near`."""
    a, e_cos, e_sin = conic(position, velocity)
    momentum = cross(position, velocity)
    size = norm(momentum)
    wx, wy, wz = unit(momentum)
    x, y, z = unit(position)
    # The cosine and sine of the true longitude.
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
        _coordinates(take(states[n], X), take(states[n], VX), durations[n], math.pi, out[n])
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
    near = _map(variants[0], patch[RANGE], patch[RANGE_RATE], duration, math.pi, model[_MIDDLE])
    for probe, (u, v) in enumerate(_PROBES):
        _map(
            variants[0],
            patch[RANGE] + u * patch[HALF_RANGE],
            patch[RANGE_RATE] + v * patch[HALF_RANGE_RATE],
            duration,
            near,
            values[probe],
        )
    for k in range(COORDINATES):
        centre = model[_MIDDLE, k]
        far = values[0, k]
        close = values[1, k]
        fast = values[2, k]
        slow = values[3, k]
        model[_BY_RANGE, k] = 0.5 * (far - close)
        model[_BY_RATE, k] = 0.5 * (fast - slow)
        model[_NOISE, k] = 0.0
        twist = values[4, k] - far - fast + centre
        model[_REST, k] = abs(far + close - 2.0 * centre) + abs(fast + slow - 2.0 * centre) + 2.0 * abs(twist)
    for variant in range(1, len(variants)):
        _map(variants[variant], patch[RANGE], patch[RANGE_RATE], duration, near, values[0])
        for k in range(COORDINATES):
            model[_NOISE, k] += (values[0, k] - model[_MIDDLE, k]) ** 2
    for k in range(COORDINATES):
        model[_NOISE, k] = SIGMAS * math.sqrt(model[_NOISE, k])


@inline
def _outside(model: Array, limits: Array, u: float, v: float, half_u: float, half_v: float) -> bool:
    """Whether a part of the patch, in units of its half sides, surely breaks a bound."""
    for k in range(INVERSE_A, COORDINATES):
        centre = model[_MIDDLE, k] + u * model[_BY_RANGE, k] + v * model[_BY_RATE, k]
        reach = (
            half_u * abs(model[_BY_RANGE, k])
            + half_v * abs(model[_BY_RATE, k])
            + model[_REST, k]
            + min(model[_NOISE, k], limits[2, k])
        )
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
    stack = np.empty((_STACK, PATCH_COLUMNS))
    values = np.empty((len(_PROBES), COORDINATES))
    model = np.empty((_MODEL_ROWS, COORDINATES))
    patch = np.empty(PATCH_COLUMNS)
    count = 0
    for given in patches:
        for k in range(PATCH_COLUMNS):
            stack[0, k] = given[k]
        depth = 1
        while depth:
            depth -= 1
            for k in range(PATCH_COLUMNS):
                patch[k] = stack[depth, k]
            _linearise(variants, patch, duration, values, model)
            if _outside(model, limits, 0.0, 0.0, 1.0, 1.0):
                continue
            along = across = bend = 0.0
            for k in range(ELEMENT_COUNT):
                allowed = max(wanted[k], 0.5 * (model[_NOISE, k] + drift[k]))
                along = max(along, abs(model[_BY_RANGE, k]) / allowed)
                across = max(across, abs(model[_BY_RATE, k]) / allowed)
                bend = max(bend, model[_REST, k] / allowed)
            bound = math.isfinite(model[_REST, LONGITUDE] + model[_NOISE, LONGITUDE])
            flat = bound and linear and bend < _FLAT and max(along, across) < _SIDE * _MOST_TILES
            if flat or (bound and along + across + bend < 1.0):
                rows, columns = (int(along / _SIDE) + 1, int(across / _SIDE) + 1) if flat else (1, 1)
                if count + rows * columns > len(out):
                    return -1
                count = _tile(model, limits, patch, drift, rows, columns, out, count)
                continue
            e = ECCENTRICITY
            parabolic = not bound and abs(model[_BY_RANGE, e]) + abs(model[_BY_RATE, e]) + model[_REST, e] < _PARABOLIC
            if parabolic or patch[HALF_RANGE] < _FINEST * patch[RANGE] or depth + 4 > _STACK:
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
    out[RANGE] = patch[RANGE] + u * patch[HALF_RANGE]
    out[RANGE_RATE] = patch[RANGE_RATE] + v * patch[HALF_RANGE_RATE]
    out[HALF_RANGE] = patch[HALF_RANGE] / rows
    out[HALF_RANGE_RATE] = patch[HALF_RANGE_RATE] / columns
    return u, v


@inline
def _tile(
    model: Array, limits: Array, patch: Array, drift: Array, rows: int, columns: int, out: Array, count: int
) -> int:
    for part in range(rows * columns):
        tile = out[count]
        u, v = _part(patch, part // columns, part % columns, rows, columns, tile)
        if not _outside(model, limits, u, v, 1.0 / rows, 1.0 / columns):
            for k in range(ELEMENT_COUNT):
                tile[CENTRE + k] = model[_MIDDLE, k] + u * model[_BY_RANGE, k] + v * model[_BY_RATE, k]
                tile[EXTENT + k] = (
                    abs(model[_BY_RANGE, k]) / rows + abs(model[_BY_RATE, k]) / columns + model[_REST, k] + 1e-12
                )
                tile[ERROR + k] = model[_NOISE, k] + drift[k]
            count += 1
    return count


@kernel
def spread(low: Array, high: Array, first: Array, counts: Array, turn: int, total: int) -> tuple[Array, Array, Array]:
    """The `total` bins that boxes touch: each one's box, its six indices, and the share of the box that it holds.

    Box n spans `low[n]` to `high[n]` in units of a bin, which is `counts[n]` bins from `first[n]`. l wraps at `turn`.
    """
    boxes = np.empty(total, np.int64)
    indices = np.empty((total, ELEMENT_COUNT), np.int64)
    shares = np.empty(total)
    step = np.zeros(ELEMENT_COUNT, np.int64)
    row = 0
    for n in range(len(low)):
        axis = 0
        while axis < ELEMENT_COUNT:
            share = 1.0
            for k in range(ELEMENT_COUNT):
                index = first[n, k] + step[k]
                share *= max(min(high[n, k], index + 1.0) - max(low[n, k], index), 1e-12) / (high[n, k] - low[n, k])
                indices[row, k] = index
            indices[row, LONGITUDE] %= turn
            boxes[row] = n
            shares[row] = share
            row += 1
            axis = 0
            while axis < ELEMENT_COUNT and step[axis] + 1 == counts[n, axis]:
                step[axis] = 0
                axis += 1
            if axis < ELEMENT_COUNT:
                step[axis] += 1
    return boxes, indices, shares
