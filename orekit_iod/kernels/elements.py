"""Equinoctial elements, which are regular for circular and equatorial orbits (Broucke and Cefola 1972).

They are the mean motion, the eccentricity vector, the tilt vector tan(i/2)·(cos Ω, sin Ω) and the mean longitude.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from orekit_iod.constants import MU, TURN
from orekit_iod.kernels.jit import helper, inline
from orekit_iod.kernels.kepler import conic, kepler, mean_minus_true
from orekit_iod.kernels.vectors import Vector, cross, dot, norm, plus, scaled, unit

Equinoctial: TypeAlias = tuple[float, float, float, float, float, float]
MOTION, EX, EY, HX, HY, LONGITUDE = range(6)


@inline
def wrapped(angle: float) -> float:
    """The same angle between -π and π."""
    return angle - TURN * np.rint(angle / TURN)


@inline
def tilt(momentum: Vector) -> tuple[float, float]:
    scale = 1.0 / (norm(momentum) + momentum[2])
    return -momentum[1] * scale, momentum[0] * scale


@inline
def plane_axes(hx: Any, hy: Any) -> tuple[Vector, Vector, Vector]:
    """Unit vectors towards longitude 0, towards longitude 90°, and along the normal; of floats or of lanes."""
    scale = 2.0 / (1.0 + hx * hx + hy * hy)
    return (
        (1.0 - scale * hy * hy, scale * hx * hy, 0.0 - scale * hy),
        (scale * hx * hy, 1.0 - scale * hx * hx, scale * hx),
        (scale * hy, 0.0 - scale * hx, scale - 1.0),
    )


@helper
def to_equinoctial(position: Vector, velocity: Vector) -> tuple[Equinoctial, float]:
    """The elements of a state, and its true longitude. Mean motion and mean longitude are NaN if it is unbound."""
    hx, hy = tilt(cross(position, velocity))
    first, second, _ = plane_axes(hx, hy)
    up = unit(position)
    cos = dot(up, first)
    sin = dot(up, second)
    a, e_cos, e_sin = conic(position, velocity)
    ex = e_cos * cos + e_sin * sin
    ey = e_cos * sin - e_sin * cos
    longitude = math.atan2(sin, cos)
    return (math.sqrt(MU / a) / a, ex, ey, hx, hy, longitude + mean_minus_true(e_cos, e_sin)), longitude


@helper
def from_equinoctial(elements: Equinoctial) -> tuple[Vector, Vector]:
    """Position and velocity: those at a true longitude equal to the mean one, moved by the time between the two."""
    motion, ex, ey, hx, hy, longitude = elements
    first, second, _ = plane_axes(hx, hy)
    cos = math.cos(longitude)
    sin = math.sin(longitude)
    p = (MU / (motion * motion)) ** (1.0 / 3.0) * (1.0 - ex * ex - ey * ey)
    e_cos = ex * cos + ey * sin
    e_sin = ex * sin - ey * cos
    position = scaled(plus(scaled(first, cos), second, sin), p / (1.0 + e_cos))
    velocity = scaled(plus(scaled(first, -sin - ey), second, cos + ex), math.sqrt(MU / p))
    return kepler(position, velocity, -mean_minus_true(e_cos, e_sin) / motion)
