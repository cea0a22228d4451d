"""Gating: which tracklets lie within the predicted uncertainty of each of many orbits."""

import math
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import EARTH_RATE, MU
from orekit_iod.kernels.attributables import (
    ANGLE_SIGMA,
    EAST,
    EPOCH,
    LINE,
    LINE_RATE,
    NORTH,
    RATE_SIGMA,
    STATION,
    STATION_VELOCITY,
    seen_from,
)
from orekit_iod.kernels.cholesky import factorise
from orekit_iod.kernels.jit import helper, inline, kernel
from orekit_iod.kernels.kepler import kepler
from orekit_iod.kernels.layout import (
    STENCIL,
)
from orekit_iod.kernels.signatures import Floats1D, Floats2D, Floats4D, Ints1D, Ints2D
from orekit_iod.kernels.vectors import Array, Vector, cross, dot, norm, plus, take, unit

MOST_MATCHES = 16  # matches for each orbit
GAIN, CHI2, MISS = range(3)
_MOST_CHI2 = 30.0  # of four numbers: a true tracklet exceeds it once in 200,000 times
_VAGUEST = 0.3  # rad along the orbit: a prediction with a larger sigma is of no use
_LEAST_BLUR = 1e-6  # rad: the error of Kepler's laws between a bin's pivot and its edge
# The box that is searched before the full test: sigmas of the prediction, a floor in radians, and sigmas of the noise.
_BOX_SIGMAS = 5.0
_BOX_FLOOR = 1e-4
_NOISE_SIGMAS = 6.0


class Index(NamedTuple):
    """Tracklets in bins of one station and a short time, each sorted by how far east of the meridian they look.

    Bin k holds `tracklets[starts[k]:starts[k + 1]]`, all within `half_spans[k]` seconds of tracklet `pivots[k]`.
    """

    tracklets: Ints1D
    keys: Floats1D
    starts: Ints1D
    pivots: Ints1D
    half_spans: Floats1D


@helper
def _offsets(attributable: Array, state: Array, duration: float, out: Array) -> bool:
    """Computed minus observed angles and rates, of a state `duration` before the attributable; false if far off."""
    position, velocity = kepler(take(state, 0), take(state, 3), duration)
    direction, rate, _ = seen_from(attributable, position, velocity)
    east = take(attributable, EAST)
    north = take(attributable, NORTH)
    rate = plus(rate, take(attributable, LINE_RATE), -1.0)
    out[0] = dot(direction, east)
    out[1] = dot(direction, north)
    out[2] = dot(rate, east)
    out[3] = dot(rate, north)
    return dot(direction, take(attributable, LINE)) > 0.5


@helper
def _likelihood(attributable: Array, offsets: Array, scale: float, blur: float, motion: float, work: Array) -> tuple:
    """The χ² of `offsets[0]` and the log of its density. The other rows differ from it by `scale` sigmas each."""
    for row in range(4):
        for column in range(row + 1):
            total = 0.0
            for k in range(1, STENCIL):
                total += (offsets[k, row] - offsets[0, row]) * (offsets[k, column] - offsets[0, column])
            work[row, column] = total / (scale * scale)
        if row < 2:
            work[row, row] += attributable[ANGLE_SIGMA] ** 2 + blur**2
        else:
            work[row, row] += attributable[RATE_SIGMA] ** 2 + (blur * motion) ** 2
    factorise(work)
    chi2 = 0.0
    volume = (2.0 * math.pi) ** 2
    for row in range(4):
        for k in range(row):
            offsets[0, row] -= work[row, k] * offsets[0, k]
        offsets[0, row] /= work[row, row]
        chi2 += offsets[0, row] ** 2
        volume *= work[row, row]
    return chi2, -0.5 * chi2 - math.log(volume)


@inline
def _first_at_least(keys: Array, low: int, high: int, key: float) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low


@inline
def _contains(values: Array, value: int) -> bool:
    found = False
    for k in range(len(values)):
        found |= values[k] == value
    return found


@inline
def _vagueness(states: Array, scale: float) -> float:
    """The standard deviation of a predicted state, as a share of its position and velocity."""
    position = take(states[0], 0)
    velocity = take(states[0], 3)
    total = 0.0
    for k in range(1, STENCIL):
        moved = plus(take(states[k], 0), position, -1.0)
        sped = plus(take(states[k], 3), velocity, -1.0)
        total += dot(moved, moved) / dot(position, position) + dot(sped, sped) / dot(velocity, velocity)
    return math.sqrt(total) / scale


@inline
def _plane(states: Array, scale: float) -> tuple[Vector, float]:
    """The pole of a predicted orbit, and the standard deviation of its direction."""
    pole = unit(cross(take(states[0], 0), take(states[0], 3)))
    total = 0.0
    for k in range(1, STENCIL):
        turned = plus(unit(cross(take(states[k], 0), take(states[k], 3))), pole, -1.0)
        total += dot(turned, turned)
    return pole, math.sqrt(total) / scale


@kernel
def match_batch(
    attributables: Floats2D,
    index: Index,
    clutter: Floats1D,
    states: Floats4D,
    scales: Floats1D,
    bins: Ints2D,
    members: Ints2D,
) -> tuple[Array, Array]:
    """The likeliest tracklets (n, MOST_MATCHES) for n orbits, padded with -1, and three figures for each.

    `states` (n, STENCIL, m, 6) are each orbit and neighbours that differ from it by `scales` of a column of the
    root of its covariance, at the pivots of the bins from `bins[:, 0]` up to `bins[:, 1]`. `clutter` is the log
    of the density that a tracklet has to beat. An orbit's own `members` (n, k) are passed over.
    """
    found = np.full((len(states), MOST_MATCHES), -1)
    figures = np.zeros((len(states), MOST_MATCHES, 3))
    offsets = np.empty((STENCIL, 4))
    work = np.empty((4, 4))
    here = np.empty((STENCIL, 6))
    for n in range(len(states)):
        for b in range(bins[n, 0], bins[n, 1]):
            for k in range(STENCIL * 6):
                here[k // 6, k % 6] = states[n, k // 6, b - bins[n, 0], k % 6]
            vague = _vagueness(here, scales[n])
            pivot = attributables[index.pivots[b]]
            if not vague < _VAGUEST:
                continue
            direction, rate, distance = seen_from(pivot, take(here[0], 0), take(here[0], 3))
            radius = norm(take(here[0], 0))
            motion = math.sqrt(MU / radius**3)
            lever = radius / distance
            half = index.half_spans[b]
            # The prediction is linear, so what is of second order in its error counts as noise.
            blur = 0.5 * vague * vague + _LEAST_BLUR
            width = _BOX_SIGMAS * lever * (vague + blur) + _BOX_FLOOR + _NOISE_SIGMAS * pivot[ANGLE_SIGMA]
            drift = norm(plus(rate, cross((0.0, 0.0, EARTH_RATE), direction), -1.0))
            reach = width + drift * half + 0.5 * lever * ((motion + EARTH_RATE) * half) ** 2
            key = dot(direction, unit(take(pivot, STATION_VELOCITY)))
            pole, tilt = _plane(here, scales[n])
            thickness = radius * (_BOX_SIGMAS * (tilt + blur) + _BOX_FLOOR)
            speed = norm(take(here[0], 3)) + norm(take(pivot, STATION_VELOCITY))
            depth = _BOX_SIGMAS * vague * radius + speed * half  # by which the range may differ from `distance`
            stop = index.starts[b + 1]
            for place in range(_first_at_least(index.keys, index.starts[b], stop, key - reach), stop):
                if index.keys[place] > key + reach:
                    break
                tracklet = index.tracklets[place]
                attributable = attributables[tracklet]
                line = take(attributable, LINE)
                noise = _NOISE_SIGMAS * attributable[ANGLE_SIGMA]
                # The Earth's turning leaves the north component of a direction as it is, so the same reach holds there.
                if abs(line[2] - direction[2]) > reach + noise:
                    continue
                # A vague forecast is vague mostly along the orbit, so the line of sight must still meet its plane.
                height = dot(plus(take(attributable, STATION), line, distance), pole)
                if abs(height) > thickness + abs(dot(line, pole)) * depth + noise * distance:
                    continue
                duration = attributable[EPOCH] - pivot[EPOCH]
                if clutter[tracklet] == math.inf or not _offsets(attributable, here[0], duration, offsets[0]):
                    continue
                miss = math.hypot(offsets[0, 0], offsets[0, 1])
                slip = math.hypot(offsets[0, 2], offsets[0, 3])
                if miss > width + noise or _contains(members[n], tracklet):
                    continue
                if slip > 2.0 * lever * width * motion + _NOISE_SIGMAS * attributable[RATE_SIGMA]:
                    continue
                for k in range(1, STENCIL):
                    _offsets(attributable, here[k], duration, offsets[k])
                chi2, density = _likelihood(attributable, offsets, scales[n], blur, motion, work)
                if chi2 < _MOST_CHI2:
                    _rank(found[n], figures[n], tracklet, density - clutter[tracklet], chi2, miss)
    return found, figures


@inline
def _rank(found: Array, figures: Array, tracklet: int, gain: float, chi2: float, miss: float) -> None:
    """Insert a match among the best so far, if it is likelier than clutter."""
    place = MOST_MATCHES
    while place > 0 and gain > figures[place - 1, GAIN]:
        place -= 1
        if place + 1 < MOST_MATCHES:
            found[place + 1] = found[place]
            for k in range(3):
                figures[place + 1, k] = figures[place, k]
    if place < MOST_MATCHES:
        found[place] = tracklet
        figures[place, GAIN] = gain
        figures[place, CHI2] = chi2
        figures[place, MISS] = miss
