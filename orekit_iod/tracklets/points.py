"""Weighted points as the kernels read them, and how an error that a tracklet's points share is allowed for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.kernels.measurement import OBSERVER, SHARE, WEIGHT


@dataclass(frozen=True, eq=False)
class Points:
    """The points of many tracklets: those of tracklet k are `rows[starts[k]:starts[k + 1]]`.

    The columns are named in `kernels.measurement`.
    """

    rows: Floats
    starts: Ints

    def of(self, tracklets: Sequence[int] | Ints) -> Floats:
        return self.rows[self.numbers_of(tracklets)]

    def numbers_of(self, tracklets: Sequence[int] | Ints) -> Ints:
        """The numbers of the rows that hold these tracklets."""
        chosen = np.asarray(tracklets, dtype=int)
        counts = self.starts[chosen + 1] - self.starts[chosen]
        return np.arange(counts.sum()) + (self.starts[chosen + 1] - np.cumsum(counts)).repeat(counts)

    def moved(self, offsets_m: Floats) -> "Points":
        """The points as if the object were displaced by these vectors (n, 3)."""
        rows = self.rows.copy()
        rows[:, OBSERVER : OBSERVER + 3] -= offsets_m
        return Points(rows, self.starts)

    def only(self, tracklets: Sequence[int] | Ints) -> "Points":
        """The points of some tracklets, numbered anew."""
        numbers = np.asarray(tracklets)
        counts = self.starts[numbers + 1] - self.starts[numbers]
        return Points(self.of(numbers), np.concatenate([[0], np.cumsum(counts)]))

    def diluted(self, factors: Floats) -> "Points":
        """The points with the noise of each tracklet multiplied by its factor, and its shared error as it is."""
        if (factors == 1).all():
            return self
        rows = self.rows.copy()
        rows[:, WEIGHT] /= factors[self.owners]
        rows[:, SHARE] = shares(self.owners, rows[:, WEIGHT], np.sqrt(np.maximum(self.shared_variances, 0)))
        return Points(rows, self.starts)

    @property
    def counts(self) -> Ints:
        return np.diff(self.starts)

    @property
    def owners(self) -> Ints:
        """The number of each point's tracklet."""
        return np.arange(len(self.starts) - 1).repeat(self.counts)

    @property
    def information(self) -> Floats:
        """For each tracklet, the inverse variance of its mean, were the errors of its points independent."""
        return np.add.reduceat(self.rows[:, WEIGHT] ** 2, self.starts[:-1])

    @property
    def log_whitening(self) -> float:
        """The log of the determinant of the map that whitens the angles, which compares fits under different errors."""
        shared = np.log1p(-np.add.reduceat(self.rows[:, SHARE], self.starts[:-1]))
        return float(2 * (np.log(self.rows[:, WEIGHT]).sum() + shared.sum()))

    @property
    def shared_variances(self) -> Floats:
        """The variance of the error that each tracklet's points share: the inverse of `shares`."""
        return ((1 - np.add.reduceat(self.rows[:, SHARE], self.starts[:-1])) ** -2 - 1) / self.information


def shares(owners: Ints, weights: Floats, shared_rad: Floats) -> Floats:
    """The fraction of each point's residual to subtract from all of its tracklet, which whitens their shared error.

    See the manual (equations.md, eq. 20).
    """
    information = np.bincount(owners, weights**2, len(shared_rad))
    return ((1 - 1 / np.sqrt(1 + shared_rad**2 * information)) / information)[owners] * weights**2
