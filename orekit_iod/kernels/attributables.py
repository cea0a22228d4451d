"""Attributables as rows of numbers, which is how every kernel takes them."""

from orekit_iod.kernels.jit import inline
from orekit_iod.kernels.measurement import sight_line
from orekit_iod.kernels.vectors import Array, Vector, dot, norm, plus, scaled, take, unit

# Where each number or vector starts. EAST and NORTH are the sky's axes across the line of sight. The two sigmas hold
# for either axis.
EPOCH = 0
STATION = 1
STATION_VELOCITY = 4
LINE = 7
LINE_RATE = 10
EAST = 13
NORTH = 16
ANGLE_SIGMA = 19
RATE_SIGMA = 20


@inline
def seen_from(attributable: Array, position: Vector, velocity: Vector) -> tuple[Vector, Vector, float]:
    """The direction, its rate and the range of an object, from an attributable's station."""
    line = sight_line(take(attributable, STATION), position, velocity)
    direction = unit(line)
    relative = plus(velocity, take(attributable, STATION_VELOCITY), -1.0)
    return direction, scaled(plus(relative, direction, -dot(relative, direction)), 1.0 / norm(line)), norm(line)
