"""An orbit's coordinates about one observed direction, which stand for its state while it is being fitted."""

import math

from orekit_iod.constants import MU
from orekit_iod.kernels.jit import helper, inline
from orekit_iod.kernels.kepler import conic
from orekit_iod.kernels.measurement import DIRECTION, EAST, NORTH, OBSERVER, sky_offsets
from orekit_iod.kernels.vectors import Array, Vector, cross, dot, plus, range_to_sphere, scaled, take, unit

OFFSET_EAST, OFFSET_NORTH, MOTION, E_COS, E_SIN, HEADING = range(6)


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
    out[OFFSET_EAST], out[OFFSET_NORTH] = sky_offsets(point, plus(position, take(point, OBSERVER), -1.0))
    a, out[E_COS], out[E_SIN] = conic(position, velocity)
    out[MOTION] = math.sqrt(MU / a) / a
    first, second = _horizontal_axes(point, unit(position))
    out[HEADING] = math.atan2(dot(velocity, second), dot(velocity, first))


@helper
def from_anchored(point: Array, x: Array) -> tuple[Vector, Vector]:
    """The inverse of `to_anchored`. NaN where the coordinates are no bound orbit."""
    line = scaled(
        take(point, DIRECTION), 1.0 - 0.25 * (x[OFFSET_EAST] * x[OFFSET_EAST] + x[OFFSET_NORTH] * x[OFFSET_NORTH])
    )
    line = unit(plus(plus(line, take(point, EAST), x[OFFSET_EAST]), take(point, NORTH), x[OFFSET_NORTH]))
    p = (math.sqrt(MU) / x[MOTION]) ** (2.0 / 3.0) * (1.0 - x[E_COS] * x[E_COS] - x[E_SIN] * x[E_SIN])
    observer = take(point, OBSERVER)
    position = plus(observer, line, range_to_sphere(observer, line, p / (1.0 + x[E_COS])))
    up = unit(position)
    first, second = _horizontal_axes(point, up)
    ahead = plus(scaled(first, math.cos(x[HEADING])), second, math.sin(x[HEADING]))
    return position, scaled(plus(scaled(up, x[E_SIN]), ahead, 1.0 + x[E_COS]), math.sqrt(MU / p))
