"""The errors that the points of a tracklet share."""

from dataclasses import replace

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.kernels.measurement import SHARE, WEIGHT
from orekit_iod.tracklets.points import Points, shares
from orekit_iod.tracklets.preparation import Tracklets


def point_sigmas(tracklets: Tracklets) -> Floats:
    """The typical noise of one point of each tracklet, in radians."""
    raw = tracklets.raw
    return np.sqrt(raw.counts / np.add.reduceat(raw.rows[:, WEIGHT] ** 2, raw.starts[:-1]))


def with_shared_error(tracklets: Tracklets, shared: float) -> Tracklets:
    """The tracklets with a further error common to each one's points, of `shared` times the noise of a point."""
    variances = (shared * point_sigmas(tracklets)) ** 2

    def widened(points: Points) -> Points:
        rows = points.rows.copy()
        information = np.add.reduceat(rows[:, WEIGHT] ** 2, points.starts[:-1])
        stated = ((1 - np.add.reduceat(rows[:, SHARE], points.starts[:-1])) ** -2 - 1) / information
        owners = np.arange(len(variances)).repeat(points.counts)
        rows[:, SHARE] = shares(owners, rows[:, WEIGHT], np.sqrt(stated + variances))
        return Points(rows, points.starts)

    return replace(tracklets, raw=widened(tracklets.raw), normal=widened(tracklets.normal)) if shared else tracklets
