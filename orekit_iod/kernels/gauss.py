"""Gauss's range equations for draws of three or more detections, and the agreement of ranges between draws."""

import math

import numpy as np

from orekit_iod.constants import MU
from orekit_iod.kernels.cholesky import factorise, solve
from orekit_iod.kernels.hypotheses import (
    EAST,
    LINE,
    NORTH,
    OBSERVER,
    OBSERVER_VELOCITY,
    RATE_WEIGHT,
    RATES,
    TIME,
    WEIGHT,
)
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.kepler import conic, kepler
from orekit_iod.kernels.measurement import sight_line
from orekit_iod.kernels.vectors import Array, Vector, cross, dot, norm, plus, put_state, scaled, take, unit

# Each detection gives two angles, two rates and its range; after those come a, and e·cos and e·sin of true anomaly.
_ROWS = 5
_RANGE = 4
# The figures of a draw.
CHI2, A, E, INCLINATION, A_SIGMA, E_SIGMA, FIGURES = range(7)
_ITERATIONS = 20
_LONGEST_STEP = 0.2
_SHORT_STEP = 3e-3  # relative; after one this short, the derivatives still hold
_ATTEMPTS = 3


@helper
def _evaluate(detections: Array, draw: Array, epoch: float, state: Array, out: Array) -> None:
    """Gauss's equations, f r + g v = R + ρu, with exact f and g: the misses across each line, and its range."""
    for k in range(len(draw)):
        seen = detections[draw[k]]
        position = take(state, 0)
        velocity = take(state, 3)
        if seen[TIME] != epoch:
            position, velocity = kepler(position, velocity, seen[TIME] - epoch)
        line = sight_line(take(seen, OBSERVER), position, velocity)
        distance = norm(line)
        motion = plus(velocity, take(seen, OBSERVER_VELOCITY), -1.0)
        scale = 2.0 / (distance + dot(line, take(seen, LINE)))
        motion = plus(motion, line, -dot(motion, line) / (distance * distance))
        for axis in range(2):
            towards = take(seen, NORTH if axis else EAST)
            out[_ROWS * k + axis] = dot(line, towards) * scale
            out[_ROWS * k + 2 + axis] = dot(motion, towards) / distance - seen[RATES + axis]
        out[_ROWS * k + _RANGE] = distance
    out[-3], out[-2], out[-1] = conic(take(state, 0), take(state, 3))


@inline
def _weigh(detections: Array, draw: Array, region: Array, looseness: float, weights: Array) -> None:
    """Widen the noise by `looseness` radians, for what two-body motion leaves out. The region is a weak prior."""
    span = max(detections[draw[-1], TIME] - detections[draw[0], TIME], 1.0)
    for k in range(len(draw)):
        angle = detections[draw[k], WEIGHT]
        rate = detections[draw[k], RATE_WEIGHT]
        for axis in range(2):
            weights[_ROWS * k + axis] = angle / math.hypot(1.0, angle * looseness)
            weights[_ROWS * k + 2 + axis] = rate / math.hypot(1.0, rate * 8.0 * looseness / min(span, 2e4))
        weights[_ROWS * k + _RANGE] = 0.0
    weights[-3] = 1.0 / (region[1] - region[0])
    weights[-2] = 1.0 / region[2]
    weights[-1] = 1.0 / region[2]


@inline
def _misfit(values: Array, weights: Array) -> float:
    total = 0.0
    for row in range(len(values) - 3):
        total += (values[row] * weights[row]) ** 2
    return total


@helper
def _newton(
    detections: Array, draw: Array, epoch: float, region: Array, state: Array, work: Array, normal: Array
) -> bool:
    """Solve in place, leaving `normal` factorised. `work` has six rows of derivatives, then values and weights.

    Substituting f and g back, as Gauss did, diverges on arcs of more than some tens of degrees.
    """
    values = work[6]
    weights = work[7]
    step = work[8, :6]
    length = math.inf
    for iteration in range(_ITERATIONS):
        _evaluate(detections, draw, epoch, state, values)
        if not (values[-3] > 0.0 and math.hypot(values[-2], values[-1]) < region[2] + 0.35):
            return False
        radius = norm(take(state, 0))
        speed = norm(take(state, 3))
        for column in range(6 if length > _SHORT_STEP or iteration % 4 == 0 else 0):
            saved = state[column]
            nudge = 1e-7 * (radius if column < 3 else speed)
            state[column] += nudge
            _evaluate(detections, draw, epoch, state, work[column])
            state[column] = saved
            for row in range(len(values)):
                work[column, row] = (work[column, row] - values[row]) / nudge
        centred = values[-3] - 0.5 * (region[0] + region[1])
        normal[:] = 0.0
        step[:] = 0.0
        for row in range(len(values)):
            if weights[row] > 0.0:
                miss = centred if row == len(values) - 3 else values[row]
                for i in range(6):
                    slope = work[i, row] * weights[row] ** 2
                    step[i] -= slope * miss
                    for j in range(i + 1):
                        normal[i, j] += slope * work[j, row]
        factorise(normal)
        solve(normal, step)
        change = 0.0
        for row in range(len(values)):
            moved = 0.0
            for i in range(6):
                moved += work[i, row] * step[i]
            change += (moved * weights[row]) ** 2
        if change < 0.05 + 1e-3 * _misfit(values, weights):
            return True
        length = max(norm(take(step, 0)) / radius, norm(take(step, 3)) / speed)
        for i in range(6):
            state[i] += step[i] * min(1.0, _LONGEST_STEP / length)
    return False


@inline
def _sigma(work: Array, normal: Array, row: int) -> float:
    column = work[8, :6]
    variance = 0.0
    for i in range(6):
        column[i] = work[i, row]
    solve(normal, column)
    for i in range(6):
        variance += column[i] * work[i, row]
    return math.sqrt(variance)


@inline
def _circular(one: Array, two: Array, radius: float) -> tuple[Vector, Vector]:
    """A circular orbit from the first line of sight towards the second."""
    ends = one, two
    start = end = (0.0, 0.0, 0.0)
    for seen in ends:
        along = dot(take(seen, OBSERVER), take(seen, LINE))
        reach = math.sqrt(max(along**2 + radius**2 - dot(take(seen, OBSERVER), take(seen, OBSERVER)), 0.0)) - along
        start = end
        end = plus(take(seen, OBSERVER), take(seen, LINE), max(reach, 0.05 * radius))
    return start, scaled(unit(cross(cross(start, end), start)), math.sqrt(MU / norm(start)))


@kernel
def gauss_draws(
    detections: Array, draws: Array, looseness: Array, region: Array, choices: Array, starts: Array
) -> tuple[Array, Array, Array, Array]:
    """Ranges for each draw (n, k) of detections in order of time. `region` is the least and greatest a, and greatest e.

    `starts` are rows of epoch and state. Draw n may start from those in each span `choices[n, j]`, or from a circular
    orbit, and tries the few that point best. Returns such rows for the solutions, their figures (χ² is infinite where
    there is none), the ranges (n, k), and the standard deviations of those.
    """
    count, size = draws.shape
    orbits = np.zeros((count, 7))
    figures = np.full((count, FIGURES), math.inf)
    ranges = np.zeros((count, size))
    sigmas = np.zeros((count, size))
    work = np.empty((9, _ROWS * size + 3))
    normal = np.empty((6, 6))
    tries = np.empty((_ATTEMPTS, 8))
    fallback = np.empty(7)
    values = work[6]
    weights = work[7]
    for n in range(count):
        draw = draws[n]
        _weigh(detections, draw, region, looseness[n], weights)
        position, velocity = _circular(detections[draw[0]], detections[draw[-1]], 0.5 * (region[0] + region[1]))
        fallback[0] = detections[draw[0], TIME]
        tries[:, 7] = math.inf
        put_state(fallback[1:], position, velocity)
        _offer(detections, draw, fallback, work, tries)
        for span in choices[n]:
            for start in starts[span[0] : span[1]]:
                _offer(detections, draw, start, work, tries)
        for attempt in tries:
            if attempt[7] < math.inf and _newton(detections, draw, attempt[0], region, attempt[1:7], work, normal):
                a = values[-3]
                e = math.hypot(values[-2], values[-1])
                pole = unit(cross(take(attempt, 1), take(attempt, 4)))
                figures[n, CHI2] = _misfit(values, weights)
                figures[n, A] = a
                figures[n, E] = e
                figures[n, INCLINATION] = math.acos(pole[2])
                figures[n, A_SIGMA] = _sigma(work, normal, -3)
                figures[n, E_SIGMA] = math.hypot(_sigma(work, normal, -2), _sigma(work, normal, -1))
                for k in range(size):
                    ranges[n, k] = values[_ROWS * k + _RANGE]
                    sigmas[n, k] = _sigma(work, normal, _ROWS * k + _RANGE)
                for column in range(7):
                    orbits[n, column] = attempt[column]
                if region[0] < a < region[1] and e < region[2]:
                    break
    return orbits, figures, ranges, sigmas


@helper
def _offer(detections: Array, draw: Array, start: Array, work: Array, tries: Array) -> None:
    """Put a start among `tries`, which stay in order of their last column, if it misses by less than one of them."""
    _evaluate(detections, draw, start[0], start[1:], work[6])
    miss = _misfit(work[6], work[7])
    place = len(tries)
    while place > 0 and miss < tries[place - 1, 7]:
        place -= 1
        for column in range(8):
            if place + 1 < len(tries):
                tries[place + 1, column] = tries[place, column]
            tries[place, column] = start[column] if column < 7 else miss


@kernel
def agreeing(bounds: Array, ranges: Array, sigmas: Array, limit: float) -> tuple[Array, Array]:
    """Compare the rows within each span `bounds[j]:bounds[j + 1]`, which hold ranges of the same detections.

    Two agree if no range differs by `limit` standard deviations. Returns for each row how many agree with it, and the
    two that do best (-1 for none).
    """
    counts = np.zeros(len(ranges), np.int64)
    partners = np.full((len(ranges), 2), -1)
    for j in range(len(bounds) - 1):
        for row in range(bounds[j], bounds[j + 1]):
            best = second = math.inf
            for other in range(bounds[j], bounds[j + 1]):
                worst = 0.0 if other != row else math.inf
                spread = 0.0
                for k in range(ranges.shape[1]):
                    spread = sigmas[row, k] ** 2 + sigmas[other, k] ** 2
                    worst = max(worst, (ranges[row, k] - ranges[other, k]) ** 2 / spread)
                if worst < limit * limit:
                    counts[row] += 1
                    cost = worst + math.log(spread)  # a vague estimate agrees with anything, which says little
                    if cost < best:
                        second = best
                        best = cost
                        partners[row, 1] = partners[row, 0]
                        partners[row, 0] = other
                    elif cost < second:
                        second = cost
                        partners[row, 1] = other
    return counts, partners
