"""Angles from states, and an orbit's coordinates about one observed direction."""

import math

from orekit_iod.constants import LIGHT_SPEED, MU
from orekit_iod.kernels.jit import helper, inline
from orekit_iod.kernels.kepler import conic
from orekit_iod.kernels.vectors import Array, Vector, cross, dot, norm, plus, range_to_sphere, scaled, take, unit

# The columns of a point: where each number or vector starts. WEIGHT is 1/sigma. SHARE is the part of this point's
# residual that is taken from every point of its tracklet, to allow for an error that they have in common.
TIME = 0
OBSERVER = 1
DIRECTION = 4
EAST = 7
NORTH = 10
WEIGHT = 13
SHARE = 14
COLUMNS = 15


@inline
def sky_offsets(point: Array, line: Vector) -> tuple[float, float]:
    """Where a line of sight lies from the observed direction, east and north, in the stereographic projection."""
    scale = 2.0 / (norm(line) + dot(line, take(point, DIRECTION)))
    return dot(line, take(point, EAST)) * scale, dot(line, take(point, NORTH)) * scale


@inline
def sight_line(observer: Vector, position: Vector, velocity: Vector) -> Vector:
    """From the observer to where the object was when the light left it: `core.angles.apparent_directions`."""
    line = plus(position, observer, -1.0)
    return plus(line, velocity, -norm(line) / LIGHT_SPEED)


@inline
def _horizontal_axes(point: Array, up: Vector) -> tuple[Vector, Vector]:
    east = take(point, EAST)
    first = unit(plus(east, up, -dot(east, up)))
    return first, cross(up, first)


@helper
def to_anchored(point: Array, position: Vector, velocity: Vector, out: Array) -> None:
    """A state as two offsets from the point's direction, mean motion, e·cos and e·sin of true anomaly, and heading.

    In these coordinates the stiffest constraints are nearly linear: the anchor's angles are two of them, and a
    tracklet revolutions later mostly fixes a third. Least squares then runs straight along the valley that is left.
    """
    out[0], out[1] = sky_offsets(point, plus(position, take(point, OBSERVER), -1.0))
    a, out[3], out[4] = conic(position, velocity)
    out[2] = math.sqrt(MU / a) / a
    first, second = _horizontal_axes(point, unit(position))
    out[5] = math.atan2(dot(velocity, second), dot(velocity, first))


@helper
def from_anchored(point: Array, x: Array) -> tuple[Vector, Vector]:
    """The inverse of `to_anchored`. NaN where the coordinates are no bound orbit."""
    line = scaled(take(point, DIRECTION), 1.0 - 0.25 * (x[0] * x[0] + x[1] * x[1]))
    line = unit(plus(plus(line, take(point, EAST), x[0]), take(point, NORTH), x[1]))
    p = (math.sqrt(MU) / x[2]) ** (2.0 / 3.0) * (1.0 - x[3] * x[3] - x[4] * x[4])
    observer = take(point, OBSERVER)
    position = plus(observer, line, range_to_sphere(observer, line, p / (1.0 + x[3])))
    up = unit(position)
    first, second = _horizontal_axes(point, up)
    ahead = plus(scaled(first, math.cos(x[5])), second, math.sin(x[5]))
    return position, scaled(plus(scaled(up, x[4]), ahead, 1.0 + x[3]), math.sqrt(MU / p))
