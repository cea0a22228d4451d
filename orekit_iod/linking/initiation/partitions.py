"""Partitions of element space, and the bounds that they put on range and range rate."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError
from orekit_iod.core.region import Region

MOST_PARTITIONS = 4096  # each is a pass over all the pairs


class Partition(NamedTuple):
    """Intervals of semimajor axis, eccentricity, inclination and node, in metres and radians."""

    a_min: float
    a_max: float
    e_min: float
    e_max: float
    i_min: float
    i_max: float
    node_min: float = 0.0
    node_max: float = math.tau

    @property
    def radii(self) -> tuple[float, float]:
        """The least perigee, which must clear the Earth, and the greatest apogee (eq. 1)."""
        return max(self.a_min * (1 - self.e_max), EARTH_RADIUS), self.a_max * (1 + self.e_max)

    @property
    def speeds(self) -> tuple[float, float]:
        """The least speed at apogee and the greatest at perigee (Mann 2025, eq. 2.27)."""
        ratio = (1 + self.e_max) / (1 - self.e_max)
        return math.sqrt(MU / self.a_max / ratio), math.sqrt(MU / self.a_min * ratio)


def partition(region: Region, counts: tuple[int, ...] = (1, 1, 1, 1)) -> list[Partition]:
    """The region cut into so many equal intervals of a, e, i and node."""
    whole = all(isinstance(count, int | np.integer) and count > 0 for count in counts)
    if len(counts) != 4 or not whole or math.prod(counts) > MOST_PARTITIONS:
        raise InputError(
            f"{','.join(map(str, counts))} does not partition the region.",
            f"Give four positive whole numbers for a, e, i and node, whose product is at most {MOST_PARTITIONS}.",
        )
    a_min, a_max, e_max, i_min, i_max = region.bounds_si
    ends = (a_min, a_max), (0, e_max), (i_min, i_max), (0, math.tau)
    intervals = [itertools.pairwise(np.linspace(*end, n + 1).tolist()) for end, n in zip(ends, counts, strict=True)]
    return [Partition(*itertools.chain(*choice)) for choice in itertools.product(*intervals)]


def _within(offset: Floats, slope: Floats, limit: Floats | float) -> Floats:
    """The interval (n, 2) of x over which |offset + x·slope| ≤ limit; NaN where there is none."""
    square = np.maximum(np.sum(slope**2, axis=-1), 1e-60)
    along = np.sum(offset * slope, axis=-1)
    discriminant = along**2 + square * (limit**2 - np.sum(offset**2, axis=-1))
    root = np.sqrt(np.where(discriminant >= 0, discriminant, np.nan))
    return np.stack([-along - root, -along + root], axis=-1) / square[..., None]


def _without(outer: Floats, hole: Floats) -> Floats:
    """What is left (n, 2, 2) of an interval on either side of a hole, which may be missing; NaN for an empty side."""
    low, high = np.moveaxis(outer, -1, 0)
    start, end = np.moveaxis(np.where(np.isnan(hole), -np.inf, hole), -1, 0)
    sides = np.stack([np.stack([low, np.minimum(high, start)], -1), np.stack([np.maximum(low, end), high], -1)], -2)
    return np.where(sides[..., :1] <= sides[..., 1:], sides, np.nan)


def range_bounds(observer_m: Floats, direction: Floats, cell: Partition, margin_m: Floats | float = 0.0) -> Floats:
    """The near and the far interval of range (n, 2, 2) between least perigee and greatest apogee (eqs. 2 to 12).

    An empty one is NaN; from the ground the near one always is. Where eq. 4 has no real root, the line passes above
    the least perigee and that bound holds at every range: the paper wrongly discards such a line.
    """
    perigee, apogee = cell.radii
    outer = _within(observer_m, direction, apogee + margin_m)
    outer[..., 0] = np.maximum(outer[..., 0], 0)
    return _without(outer, _within(observer_m, direction, perigee - margin_m))


def ranges_at_rate(
    velocity: Floats, direction: Floats, rate: Floats, cell: Partition, margin: Floats | float
) -> Floats:
    """The interval of range (n, 2) in which `rate`, seen at `velocity`, needs no speed above the greatest."""
    across = velocity - direction * np.sum(velocity * direction, axis=-1, keepdims=True)
    return _within(across, rate, cell.speeds[1] + margin)


def range_rate_bounds(velocity: Floats, direction: Floats, rate: Floats, range_m: Floats, cell: Partition) -> Floats:
    """The two intervals of range rate (n, 2, 2) at `range_m` that the speeds allow (Mann 2025, eq. 2.27)."""
    slowest, fastest = cell.speeds
    offset = velocity + range_m[..., None] * rate
    return _without(_within(offset, direction, fastest), _within(offset, direction, slowest))
