"""Functions on [-1, 1] known at the Gauss-Legendre nodes, one node a lane: integrals, interpolation and roots."""

import math

import numpy as np
from numba.extending import overload
from numpy.polynomial import chebyshev, legendre

from orekit_iod.constants import TURN
from orekit_iod.kernels.jit import helper, inline
from orekit_iod.kernels.lanes import (
    LANES,
    WIDTH,
    Lanes,
    absolute,
    copysign,
    greater,
    lane,
    lesser,
    nearest,
    row,
    spread,
    total,
)
from orekit_iod.kernels.vectors import Array

_NODES, _WEIGHTS = legendre.leggauss(WIDTH)
# Row j of each matrix is what the value at node j contributes.
_TO_CHEBYSHEV = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(_NODES, WIDTH - 1)).T)
_TO_INTEGRAL = np.ascontiguousarray(chebyshev.chebval(_NODES, chebyshev.chebint(_TO_CHEBYSHEV.T, lbnd=-1)))
_GRIDS = np.array([_NODES, _WEIGHTS, np.linspace(0.0, 1.0, WIDTH), chebyshev.chebval(-1.0, _TO_CHEBYSHEV.T)])
_TAYLOR = np.array([(-1) ** (power // 2) / math.factorial(power) for power in range(16)])
_ARCTANGENT = np.array([(-1) ** term / (2 * term + 1) for term in range(17)])  # to rounding, within π/8


@inline
def nodes() -> Lanes:
    return row(_GRIDS, 0)


@inline
def _apply(matrix: Array, values: Lanes) -> Lanes:
    even = odd = spread(0.0)
    for node in range(0, WIDTH, 2):
        even += row(matrix, node) * lane(values, node)
        odd += row(matrix, node + 1) * lane(values, node + 1)
    return even + odd


@inline
def running_integral(values: Lanes) -> Lanes:
    """The integral from -1 to each node."""
    return _apply(_TO_INTEGRAL, values)


@inline
def whole_integral(values: Lanes) -> float:
    return total(values * row(_GRIDS, 1))


@inline
def first_value(values: Lanes) -> float:
    """The value at -1."""
    return total(values * row(_GRIDS, 3))


@helper
def series(values: Lanes) -> Lanes:
    """The Chebyshev coefficients of the polynomial through the values."""
    return _apply(_TO_CHEBYSHEV, values)


@helper
def evaluate(coefficients: Lanes, x: Lanes) -> Lanes:
    """A Chebyshev series at the point in each lane, by Clenshaw's recurrence."""
    last = before = spread(0.0)
    for degree in range(WIDTH - 1, 0, -1):
        last, before = (x + x) * last + (lane(coefficients, degree) - before), last
    return x * last + (lane(coefficients, 0) - before)


@helper
def first_root(values: Lanes, start: float, shallow: float) -> float:
    """The first change of sign after `start`, or 1. A dip to below `shallow` is searched for one that is brief."""
    coefficients = series(values)
    low = start
    high = 1.0
    side = 0.0
    for level in range(4):
        samples = evaluate(coefficients, low + (high - low) * row(_GRIDS, 2))
        side = side or math.copysign(1.0, lane(samples, 0))
        samples *= side
        deepest = 0
        for index in range(1, WIDTH):
            if lane(samples, index) < lane(samples, deepest):
                deepest = index
                if lane(samples, index) < 0.0:
                    break
        spacing = (high - low) / (WIDTH - 1)
        depth = lane(samples, deepest)
        here = low + deepest * spacing
        if depth < 0.0 and deepest > 0:
            if level == 3:
                return here - spacing * depth / (depth - lane(samples, deepest - 1))
            low = here - spacing
            high = here
        elif depth < shallow:
            low = max(low, here - spacing)
            high = min(high, here + spacing)
        else:
            break
    return 1.0


@inline
def cos_sin(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Taylor series at a quarter of the angle, doubled twice: the C library has no vector form."""
    quarter = (angle - nearest(angle * (1.0 / TURN)) * TURN) * 0.25
    square = quarter * quarter
    cos = sin = spread(0.0)
    for power in range(14, -1, -2):
        cos = cos * square + _TAYLOR[power]
        sin = sin * square + _TAYLOR[power + 1]
    sin *= quarter
    for _ in range(2):
        cos, sin = 1.0 - 2.0 * sin * sin, 2.0 * sin * cos
    return cos, sin


@helper
def _arctangent(y: Lanes, x: Lanes) -> Lanes:
    """`math.atan2` for lanes: a series about the middle of the first octant, mirrored into the right one."""
    low = lesser(absolute(x), absolute(y))
    high = greater(absolute(x), absolute(y))
    middle = math.tan(TURN / 16)
    tangent = (low - middle * high) / (high + middle * low)
    angle = spread(0.0)
    for term in range(len(_ARCTANGENT) - 1, -1, -1):
        angle = angle * (tangent * tangent) + _ARCTANGENT[term]
    angle = TURN / 8 + copysign(TURN / 16 - angle * tangent, absolute(y) - absolute(x))
    return copysign(TURN / 4 - copysign(TURN / 4 - angle, x), y)


overload(math.atan2)(lambda y, x: (lambda y, x: _arctangent(y, x)) if LANES in (y, x) else None)
