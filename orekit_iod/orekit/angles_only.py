"""Orekit's classical orbits from three directions: those of Gauss, Laplace and Gooding."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from orekit_iod.constants import MU
from orekit_iod.core.arrays import Floats
from orekit_iod.orekit.context import GCRF, from_coordinates, from_date, to_date
from orekit_iod.orekit.runtime import in_turn

# isort: split
from java.lang import RuntimeException
from org.hipparchus.geometry.euclidean.threed import Vector3D
from org.orekit.estimation.iod import IodGauss, IodGooding, IodLaplace
from org.orekit.utils import PVCoordinates


@in_turn()
def classical_orbits(times_s: Floats, observers: Floats, directions: Floats, ranges_m: Floats) -> Floats:
    """Rows of an epoch and a state, one for each method that gives an answer, bound or not.

    Gooding's method starts from each of the `ranges_m` (k, 2) at the first and the last direction, both ways round.
    Laplace's takes the observer to be at rest, which is good enough for a start.
    """
    sites = [Vector3D(*row) for row in observers.tolist()]
    lines = [Vector3D(*row) for row in directions.tolist()]
    dates = [to_date(time_s) for time_s in times_s]

    def interleaved(*columns: list[Any]) -> list[Any]:
        return [item for row in zip(*columns, strict=True) for item in row]

    resting = PVCoordinates(sites[1], Vector3D.ZERO)
    methods: list[Callable[[], Any]] = [
        partial(IodGauss(MU).estimate, GCRF, *interleaved(sites, dates, lines)),
        partial(IodLaplace(MU).estimate, GCRF, resting, *interleaved(dates, lines)),
    ]
    methods += [
        partial(IodGooding(MU).estimate, GCRF, *sites, *interleaved(lines, dates), first, last, 0, short_way)
        for first, last in ranges_m.tolist()
        for short_way in (True, False)
    ]
    rows = []
    for method in methods:
        try:
            orbit = method()
        except RuntimeException:  # where they find no orbit, they fail in many ways
            continue
        if orbit is not None:
            rows.append([from_date(orbit.getDate()), *from_coordinates(orbit.getPVCoordinates())])
    return np.reshape(rows, (-1, 7))
