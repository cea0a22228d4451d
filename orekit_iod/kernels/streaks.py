"""The inner loops of the matched filter bank."""

import math

import numpy as np

from orekit_iod.kernels.jit import kernel
from orekit_iod.kernels.vectors import Array

_SMALL_ANGLE = 5e-3  # radians: a shorter chord equals its arc to a millionth, which saves the arcsine


@kernel
def dissimilarities(arcs: Array, pivot: Array, weights: Array) -> Array:
    """The angle between each of `arcs` (n, m, 3) and `pivot` (m, 3), summed with `weights` (Murphy 2015, eq. 14)."""
    out = np.zeros(len(arcs))
    for n in range(len(arcs)):
        for k in range(len(weights)):
            x = arcs[n, k, 0] - pivot[k, 0]
            y = arcs[n, k, 1] - pivot[k, 1]
            z = arcs[n, k, 2] - pivot[k, 2]
            chord = math.sqrt(x * x + y * y + z * z)
            out[n] += weights[k] * (chord if chord < _SMALL_ANGLE else 2.0 * math.asin(min(0.5 * chord, 1.0)))
    return out


@kernel
def line_taps(points: Array, overlap: Array) -> tuple[Array, Array, float]:
    """Share a unit of light, spread evenly over `points` (n, 2), among the pixels around them.

    Returns the pixels (x, y), their shares, and the sum of squares that the shares have once blurred. `overlap[d]` is
    the autocorrelation of the blur at d pixels along one axis.
    """
    reach = len(overlap)
    left = bottom = right = top = 0
    for k in range(len(points)):
        x = math.floor(points[k, 0])
        y = math.floor(points[k, 1])
        left = min(left, x)
        right = max(right, x)
        bottom = min(bottom, y)
        top = max(top, y)
    box = np.zeros((top - bottom + 2 * reach + 2, right - left + 2 * reach + 2), np.float32)
    taps = np.empty((4 * len(points), 2), np.int64)
    count = 0
    for k in range(len(points)):
        for corner in range(4):
            x = math.floor(points[k, 0]) + corner % 2
            y = math.floor(points[k, 1]) + corner // 2
            share = (1.0 - abs(points[k, 0] - x)) * (1.0 - abs(points[k, 1] - y)) / len(points)
            if share > 1e-12:
                if box[y - bottom + reach, x - left + reach] == 0.0:
                    taps[count, 0] = x
                    taps[count, 1] = y
                    count += 1
                box[y - bottom + reach, x - left + reach] += share
    shares = np.empty(count, np.float32)
    energy = 0.0
    for k in range(count):
        row = taps[k, 1] - bottom + reach
        column = taps[k, 0] - left + reach
        shares[k] = box[row, column]
        for dy in range(1 - reach, reach):
            across = 0.0
            for dx in range(1 - reach, reach):
                across += box[row + dy, column + dx] * overlap[abs(dx)]
            energy += shares[k] * across * overlap[abs(dy)]
    return taps[:count], shares, energy


@kernel
def slide(signal: Array, cover: Array, taps: Array, shares: Array, spans: Array) -> tuple[Array, Array]:
    """The weighted sums of two images under `taps`, anchored at each pixel of `spans` (row, start, stop) in turn."""
    height, width = signal.shape
    size = 0
    for k in range(len(spans)):
        size += spans[k, 2] - spans[k, 1]
    sums = np.zeros(size, np.float32)
    covered = np.zeros(size, np.float32)
    done = 0
    for k in range(len(spans)):
        start = spans[k, 1]
        stop = spans[k, 2]
        for tap in range(len(shares)):
            row = spans[k, 0] + taps[tap, 1]
            shift = taps[tap, 0]
            share = shares[tap]
            first = max(start + shift, 0)
            last = min(stop + shift, width)
            if 0 <= row < height and first < last:
                # Unsigned indices cannot wrap round, which lets the loop vectorise.
                y = np.uint64(row)
                source = np.uint64(first)
                target = np.uint64(done + first - shift - start)
                for step in range(np.uint64(last - first)):
                    sums[target + step] += share * signal[y, source + step]
                    covered[target + step] += share * cover[y, source + step]
        done += stop - start
    return sums, covered
