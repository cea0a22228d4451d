"""Where the objects of element sets are."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from orekit_iod.constants import EARTH_RADIUS
from orekit_iod.core.arrays import Floats
from orekit_iod.core.element_set import ElementSet


def element_set_states(sets: Sequence[ElementSet], times_s: ArrayLike) -> Floats:
    """GCRF states (n, m, 6) of n sets at times (m,) or (n, m), by SGP4; NaN where the object has decayed."""
    from orekit_iod.orekit import sgp4

    times = np.atleast_1d(np.asarray(times_s, dtype=float))
    times = np.broadcast_to(times, (len(sets), times.shape[-1]))
    if not times.size:
        return np.zeros((*times.shape, 6))
    states = sgp4.states(list(sets), times)
    return np.where(np.linalg.norm(states[..., :3], axis=-1, keepdims=True) > EARTH_RADIUS, states, np.nan)
