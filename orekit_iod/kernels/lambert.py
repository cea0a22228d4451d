"""Lambert's problem with any number of revolutions, after Izzo (2015), with every iteration kept in a bracket."""

import math

import numpy as np

from orekit_iod.constants import MU
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.vectors import Array, Vector, cross, dot, norm, plus, put_state, scaled, take, unit

_NOWHERE = (0.0, 0.0, 0.0)
_NEAR_PARABOLA = 0.05  # in x: the closed form is 0/0 for a parabola, so a series takes over
_SERIES_TERMS = 20  # enough for double precision that near to it
_MOST_STEPS = 100  # more than bisection alone needs to reach rounding
_ROUNDING = 1e-15  # of x, and about half that of the time
_LAST_STEP = 1e-8  # Householder's iteration is of fourth order, so the next step would be lost in rounding
_AT_MINIMUM = 1e-11  # a step in x towards the quickest transfer that can no longer change its time
_IN_LINE = 1e-12  # the sine of an angle too small to define a plane


@helper
def _flight_time(x: float, lam: float, revolutions: int) -> tuple[float, float, float, float]:
    """The time of flight without dimension, and its first three derivatives in x."""
    ellipse = (1.0 - x) * (1.0 + x)
    y = math.sqrt(max(1.0 - lam * lam * ellipse, 1e-60))
    eta = y - lam * x
    if revolutions == 0 and abs(x - 1.0) < _NEAR_PARABOLA:
        argument = 0.5 * (1.0 - lam - x * eta)
        term = 1.0
        series = 1.0
        for n in range(_SERIES_TERMS):
            term *= (3.0 + n) / (2.5 + n) * argument
            series += term
        time = 2.0 / 3.0 * eta**3 * series + 2.0 * lam * eta
    else:
        root = math.sqrt(abs(ellipse))
        psi = math.atan2(eta * root, x * y + lam * ellipse) if ellipse > 0.0 else math.asinh(eta * root)
        time = ((psi + revolutions * math.pi) / root - x + lam * y) / ellipse
    common = (1.0 - lam * lam) * lam**3 / y**3
    first = (3.0 * time * x - 2.0 + 2.0 * lam**3 * x / y) / ellipse
    second = (3.0 * time + 5.0 * x * first + 2.0 * common) / ellipse
    return time, first, second, (7.0 * x * second + 8.0 * first - 6.0 * common * lam * lam * x / (y * y)) / ellipse


@inline
def _quickest(lam: float, revolutions: int, time: float) -> float:
    """An x that parts the two branches, being quicker than `time`; NaN if even the quickest transfer is too slow."""
    low = -1.0
    high = 1.0
    x = 0.1
    for _ in range(_MOST_STEPS):
        value, first, second, third = _flight_time(x, lam, revolutions)
        if value <= time:
            return x
        low, high = (low, x) if first > 0.0 else (x, high)
        step = -first * second / (second * second - 0.5 * first * third)
        if abs(step) < _AT_MINIMUM:
            break
        x = x + step if low < x + step < high else 0.5 * (low + high)
    return math.nan


@inline
def _find_x(lam: float, time: float, revolutions: int, right: bool) -> float:
    """Householder's iteration from Izzo's first guesses, bisecting where a step leaves the bracket."""
    rising = right and revolutions > 0
    if revolutions == 0:
        slowest = math.acos(lam) + lam * math.sqrt(1.0 - lam * lam)
        low = -1.0
        high = 2.0 + 4.0 / time
        x = (slowest / time) ** (2.0 / 3.0) - 1.0
    else:
        middle = _quickest(lam, revolutions, time)
        if math.isnan(middle):
            return middle
        low, high = (middle, 1.0) if rising else (-1.0, middle)
        ratio = 8.0 * time / (revolutions * math.pi) if rising else (revolutions + 1) * math.pi / (8.0 * time)
        x = 1.0 - 2.0 / (ratio ** (2.0 / 3.0) + 1.0)
    for _ in range(_MOST_STEPS):
        if not low < x < high:
            x = 0.5 * (low + high)
        value, first, second, third = _flight_time(x, lam, revolutions)
        miss = value - time
        if abs(miss) <= 2.0 * _ROUNDING * time or high - low < _ROUNDING:
            break
        low, high = (low, x) if (miss > 0.0) == rising else (x, high)
        step = miss * (first**2 - 0.5 * miss * second) / (first * (first**2 - miss * second) + third * miss**2 / 6.0)
        x -= step
        if abs(miss) < _LAST_STEP * time and abs(step) < _LAST_STEP and low <= x <= high:
            break
    return x


@helper
def lambert(
    start: Vector, end: Vector, duration: float, revolutions: int, right: bool, pole: Vector
) -> tuple[bool, Vector, Vector]:
    """Whether an orbit joins two positions in `duration` after so many whole revolutions, and its two velocities.

    The motion is anticlockwise seen from the side of `pole`, which also picks the plane when the positions are in
    line with Earth's centre. `right` picks the branch of greater x, if there are revolutions. Never NaN: the
    velocities are zero where there is no orbit.
    """
    radius = norm(start)
    later = norm(end)
    up = unit(start)
    later_up = unit(end)
    normal = cross(up, later_up)
    if norm(normal) < _IN_LINE:
        normal = pole
    normal = unit(plus(normal, up, -dot(normal, up)))
    half_cos = 0.5 * norm(plus(up, later_up, 1.0))
    half_sin = 0.5 * norm(plus(up, later_up, -1.0))
    if dot(normal, pole) < 0.0:
        normal = scaled(normal, -1.0)
        half_cos = -half_cos
    across = 2.0 * math.sqrt(radius * later) * half_sin
    chord = math.hypot(radius - later, across)
    semiperimeter = 0.5 * (radius + later + chord)
    lam = min(max(math.sqrt(radius * later) * half_cos / semiperimeter, -1.0), 1.0)
    time = math.sqrt(2.0 * MU / semiperimeter**3) * duration
    if not (revolutions >= 0 and revolutions * math.pi < time < math.inf):
        return False, _NOWHERE, _NOWHERE
    x = _find_x(lam, time, revolutions, right)
    y = math.sqrt(1.0 - lam * lam * (1.0 - x * x))
    gamma = math.sqrt(0.5 * MU * semiperimeter)
    rho, sigma = ((radius - later) / chord, across / chord) if chord > 0.0 else (0.0, 1.0)
    momentum = gamma * sigma * (y + lam * x)
    shared = -gamma * rho * (lam * y + x)
    opposed = gamma * (lam * y - x)
    departure = plus(scaled(up, (shared + opposed) / radius), cross(normal, up), momentum / radius)
    arrival = plus(scaled(later_up, (shared - opposed) / later), cross(normal, later_up), momentum / later)
    if not math.isfinite(norm(departure) + norm(arrival)):
        return False, _NOWHERE, _NOWHERE
    return True, departure, arrival


@kernel
def solve_lambert(
    starts: Array, ends: Array, durations: Array, revolutions: Array, right: Array, poles: Array
) -> tuple[Array, Array]:
    """`lambert` for each row: flags (n,) of success, and the velocities (n, 6) at the start and at the end."""
    found = np.empty(len(starts), dtype=np.bool_)
    velocities = np.empty((len(starts), 6))
    for n in range(len(starts)):
        found[n], departure, arrival = lambert(
            take(starts[n], 0), take(ends[n], 0), durations[n], revolutions[n], right[n], take(poles[n], 0)
        )
        put_state(velocities[n], departure, arrival)
    return found, velocities
