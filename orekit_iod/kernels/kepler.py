"""Two-body motion."""

import math

from orekit_iod.constants import MU, TURN
from orekit_iod.kernels.jit import helper, inline
from orekit_iod.kernels.vectors import Vector, cross, dot, norm, plus, scaled


@inline
def conic(position: Vector, velocity: Vector) -> tuple[float, float, float]:
    """The semimajor axis (negative if unbound), and e·cos and e·sin of the true anomaly."""
    radius = norm(position)
    momentum = norm(cross(position, velocity))
    a = 1.0 / (2.0 / radius - dot(velocity, velocity) / MU)
    return a, momentum * momentum / (MU * radius) - 1.0, momentum * dot(position, velocity) / (MU * radius)


@inline
def mean_minus_true(e_cos: float, e_sin: float) -> float:
    """Mean anomaly minus true anomaly, from e·cos and e·sin of the latter. Regular for circular orbits."""
    root = math.sqrt(1.0 - e_cos * e_cos - e_sin * e_sin)
    return -2.0 * math.atan2(e_sin, 1.0 + root + e_cos) - root * e_sin / (1.0 + e_cos)


@helper
def kepler(position: Vector, velocity: Vector, duration: float) -> tuple[Vector, Vector]:
    """Position and velocity after `duration`, by Lagrange's f and g. NaN for an unbound orbit."""
    radius = norm(position)
    a = 1.0 / (2.0 / radius - dot(velocity, velocity) / MU)
    motion = math.sqrt(MU / a) / a
    e_cos = 1.0 - radius / a
    e_sin = dot(position, velocity) / (motion * a * a)
    mean = motion * duration % TURN
    # the step in eccentric anomaly is within 2e of the mean one
    low = mean - 2.0
    high = mean + 2.0
    angle = mean
    cos = sin = 0.0
    for _ in range(60):
        cos = math.cos(angle)
        sin = math.sin(angle)
        miss = angle - e_cos * sin + e_sin * (1.0 - cos) - mean
        step = -miss / (1.0 - e_cos * cos + e_sin * sin)
        if not abs(step) > 1e-8:
            cos, sin = cos - sin * step, sin + cos * step
            break
        low, high = (low, angle) if miss > 0.0 else (angle, high)
        angle = angle + step if low < angle + step < high else 0.5 * (low + high)
    later = a * (1.0 - e_cos * cos + e_sin * sin)
    f = 1.0 - a / radius * (1.0 - cos)
    g = (radius / a * sin + e_sin * (1.0 - cos)) / motion
    f_rate = -motion * a * a * sin / (radius * later)
    g_rate = 1.0 - a / later * (1.0 - cos)
    return plus(scaled(position, f), velocity, g), plus(scaled(position, f_rate), velocity, g_rate)
