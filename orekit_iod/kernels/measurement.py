"""The measurement model in kernels: angles from states."""

from orekit_iod.constants import LIGHT_SPEED
from orekit_iod.kernels.jit import inline
from orekit_iod.kernels.vectors import Array, Vector, dot, norm, plus, take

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
