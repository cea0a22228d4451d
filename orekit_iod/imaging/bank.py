"""From the particles' arcs to a bank of templates, each with its own search area (Murphy 2015, eqs. 12 to 22).

A filter slides, so by default only the arcs' shapes are compared. The published metric compares their places too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.imaging.view import MIDDLE, NODES, FrameGeometry
from orekit_iod.kernels.streaks import dissimilarities

METRICS = ("shape", "published")
PARTITIONS = ("ball", "hyperplane")
_TRAPEZOID = np.array([0.5, *[1.0] * (len(NODES) - 2), 0.5]) / (len(NODES) - 1)
_NEIGHBOURS = 16  # fewer particles say too little of where a template can appear
_AREA_SIGMAS = 3.5  # an ellipse that holds 99.8 % of a Gaussian
_ENDS_PER_MEAN = 4  # two straight streaks with one middle differ from end to end by four times their mean distance


@dataclass(frozen=True, eq=False)
class Bank:
    """k templates. The search area of each is the ellipse (p - centre)ᵀ spread⁻¹ (p - centre) ≤ 1."""

    paths: Floats  # (k, 5, 2), about the pixel of mid-exposure
    centres: Floats  # (k, 2)
    spreads: Floats  # (k, 2, 2)
    labels: Ints  # the partition of each particle
    tolerance_px: float  # by how much a member's streak, from end to end, may differ from its template's

    def __len__(self) -> int:
        return len(self.paths)

    def spans(self, index: int, shape: tuple[int, ...]) -> Ints:
        """A search area within the frame (eq. 22), as rows with the start and stop of their columns."""
        x, y = self.centres[index]
        (xx, xy), (_, yy) = self.spreads[index]
        rows = np.arange(max(math.ceil(y - yy**0.5), 0), min(math.floor(y + yy**0.5) + 1, shape[0]))
        middle = x + xy / yy * (rows - y)
        half = np.sqrt(np.maximum((xx - xy**2 / yy) * (1 - (rows - y) ** 2 / yy), 0))
        start = np.maximum(np.ceil(middle - half), 0)
        stop = np.minimum(np.floor(middle + half) + 1, shape[1])
        return np.column_stack([rows, start, stop]).astype(np.int64)[start < stop]


def default_threshold(view: FrameGeometry, sigma_px: float) -> float:
    """Arcs that lie half a sigma of the point-spread function apart on average, which costs at most 8 % of the SNR."""
    return 0.5 * sigma_px * view.pixel_rad * view.frame.exposure_s


def dissimilarity(arcs: Floats, pivot: Floats, exposure_s: float) -> Floats:
    """The measurement dissimilarity metric (eq. 14) between arcs (n, 5, 3) and one more, in rad·s."""
    return dissimilarities(np.ascontiguousarray(arcs), np.ascontiguousarray(pivot), _TRAPEZOID * exposure_s)


def balls(arcs: Floats, exposure_s: float, threshold: float) -> Iterator[tuple[int, Floats]]:
    """Pivots whose balls (eq. 18) cover the arcs, from the middle outwards, each with its distance to every arc."""
    order = np.argsort(dissimilarity(arcs, np.median(arcs, axis=0), exposure_s), kind="stable")
    covered = np.zeros(len(arcs), bool)
    for pivot in order.tolist():
        if not covered[pivot]:
            distances = dissimilarity(arcs, arcs[pivot], exposure_s)
            covered |= distances <= threshold
            yield pivot, distances


def build_bank(
    paths: Floats,
    view: FrameGeometry,
    threshold: float,
    margin_px: float,
    metric: str = "shape",
    partition: str = "ball",
) -> Bank:
    """One template for each partition of the paths.

    The `published` metric compares arcs where they are. A filter slides, so only their `shape` matters: that metric
    first brings them together at mid-exposure. A `ball` partition takes each arc to the first pivot within the
    threshold (eq. 18), and a `hyperplane` partition to the nearest (eq. 19).
    """
    places = paths[:, MIDDLE]
    shapes = paths - paths[:, [MIDDLE]]
    if not len(paths):
        return Bank(shapes, places, np.empty((0, 2, 2)), np.empty(0, np.int64), 0.0)
    arcs = np.pad(shapes * view.pixel_rad, [(0, 0), (0, 0), (0, 1)]) if metric == "shape" else view.directions(paths)
    labels = np.zeros(len(paths), np.int64)
    nearest = np.full(len(paths), np.inf)
    pivots = []
    neighbours = []
    rank = min(_NEIGHBOURS, len(paths)) - 1
    for label, (pivot, distances) in enumerate(balls(arcs, view.frame.exposure_s, threshold)):
        closer = distances < nearest
        if partition == "ball":
            closer &= nearest > threshold
        labels[closer] = label
        nearest[closer] = distances[closer]
        pivots.append(pivot)
        neighbours.append(np.argpartition(distances, rank)[: rank + 1].copy())
    areas = [
        _ellipse(places[np.union1d(np.flatnonzero(labels == label), near)], margin_px)
        for label, near in enumerate(neighbours)
    ]
    centres, spreads = map(np.array, zip(*areas, strict=True))
    tolerance_px = _ENDS_PER_MEAN * threshold / view.frame.exposure_s / view.pixel_rad
    return Bank(shapes[pivots], centres, spreads, labels, tolerance_px)


def _ellipse(places: Floats, margin_px: float) -> tuple[Floats, Floats]:
    """An ellipse that holds the places with a margin, and the orbits between and around them that were not drawn."""
    centre = places.mean(axis=0)
    offsets = places - centre
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(places) + 1e-6 * np.eye(2))
    reach = max(_AREA_SIGMAS, math.sqrt(((offsets @ axes) ** 2 / variances).sum(axis=1).max()))
    return centre, axes * (reach * np.sqrt(variances) + margin_px) ** 2 @ axes.T
