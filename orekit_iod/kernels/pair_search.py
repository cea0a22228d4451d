"""Which starts of two sets of tracklets lie near enough to each other to be worth the pair test."""

import math
from typing import NamedTuple

import numpy as np

from orekit_iod.kernels.jit import inline, kernel
from orekit_iod.kernels.signatures import Flags2D, Floats1D, Floats2D, Ints1D, Ints2D
from orekit_iod.kernels.vectors import Array

_FEATURES = 6


class Starts(NamedTuple):
    """The starts of tracklet k of a set are the rows `firsts[k]:firsts[k + 1]`."""

    firsts: Ints1D
    features: Floats2D  # the pole and the place, in units of their errors
    radii: Floats1D  # two starts are near if their features are within the sum of these
    invariants: Floats2D  # by whose distance the near pairs of two tracklets are ranked


@inline
def _squared_distance(a: Array, i: int, b: Array, j: int, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += (a[i, k] - b[j, k]) ** 2
    return total


@inline
def _rank(distances: Array, pairs: Array, distance: float, i: int, j: int) -> None:
    place = len(distances)
    while place > 0 and distance < distances[place - 1]:
        place -= 1
        if place + 1 < len(distances):
            distances[place + 1] = distances[place]
            pairs[place + 1, 0] = pairs[place, 0]
            pairs[place + 1, 1] = pairs[place, 1]
        distances[place] = distance
        pairs[place, 0] = i
        pairs[place, 1] = j


@kernel
def near_pairs(one: Starts, two: Starts, wanted: Flags2D, most: int, furthest: float, out: Ints2D) -> int:
    """For each two tracklets that are `wanted`, their few nearest pairs of starts. Fills `out`, and gives the count."""
    distances = np.empty(most)
    pairs = np.empty((most, 2), np.int64)
    count = 0
    for a in range(wanted.shape[0]):
        for b in range(wanted.shape[1]):
            if not wanted[a, b]:
                continue
            for k in range(most):
                distances[k] = math.inf
            for i in range(one.firsts[a], one.firsts[a + 1]):
                for j in range(two.firsts[b], two.firsts[b + 1]):
                    reach = one.radii[i] + two.radii[j]
                    if _squared_distance(one.features, i, two.features, j, _FEATURES) < reach * reach:
                        apart = _squared_distance(one.invariants, i, two.invariants, j, one.invariants.shape[1])
                        _rank(distances, pairs, apart, i, j)
            for k in range(most):
                if distances[k] < furthest * furthest:
                    out[count, 0] = pairs[k, 0]
                    out[count, 1] = pairs[k, 1]
                    count += 1
    return count
