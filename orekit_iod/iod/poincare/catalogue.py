"""A catalogue of element sets as the prior distribution (the paper's set S1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.element_set import ElementSet
from orekit_iod.formats.orbits.tle import nearest_sets
from orekit_iod.iod.poincare.bins import BinGrid, Density, coordinates
from orekit_iod.iod.poincare.regions import Admissible
from orekit_iod.kernels.poincare import ELEMENT_COUNT, LONGITUDE
from orekit_iod.propagation.sgp4 import element_set_states

_REACH = 0.5 * BinGrid().size  # how wrong an element set may be: at GEO 2.3° along the orbit, 0.7° in tilt, 0.012 in e


@dataclass(frozen=True, eq=False)
class CataloguePrior:
    """The GCRF `states` of the catalogued objects at `epoch_s`."""

    epoch_s: float
    states: Floats

    @classmethod
    def near(cls, sets: Sequence[ElementSet], time_s: float) -> "CataloguePrior":
        """By SGP4 at the nearest noon or midnight, which many pairs share; two-body motion does for the rest."""
        return _at(tuple(sets), round(2 * time_s / DAY) * DAY / 2)

    def elements(self, epoch_s: float, admissible: Admissible) -> Floats:
        """The Poincaré elements of the objects in or near the region."""
        rows = coordinates(self.states, epoch_s - self.epoch_s)
        return rows[admissible.holds(rows), :ELEMENT_COUNT]


@lru_cache(maxsize=64)
def _at(sets: tuple[ElementSet, ...], epoch_s: float) -> CataloguePrior:
    return CataloguePrior(epoch_s, element_set_states(nearest_sets(sets, epoch_s), epoch_s)[:, 0])


def object_counts(elements: Floats, density: Density) -> Ints:
    """How many of the catalogued objects may lie in each bin of `density`: eq. 8, allowing for their errors."""
    if not (len(elements) and len(density)):
        return np.zeros(len(density), dtype=int)
    reach = _REACH + 0.5 * density.grid.size
    turn = np.zeros(ELEMENT_COUNT)
    turn[LONGITUDE] = math.tau / reach[LONGITUDE]
    objects = elements / reach
    # Twice, because a tiny negative number first rounds up to the whole turn.
    objects[:, LONGITUDE] = objects[:, LONGITUDE] % turn[LONGITUDE] % turn[LONGITUDE]
    return KDTree(objects, boxsize=turn).query_ball_point(density.centres / reach, 1, np.inf, return_length=True)
