"""The frames that orbit files use, as arrays."""

from functools import cache
from typing import Any

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.orekit.context import CONVENTIONS, DATA, GCRF, from_vector, itrf, to_date
from orekit_iod.orekit.runtime import in_turn


@in_turn()
def turns_to_gcrf(frame: str, times_s: Floats) -> tuple[Floats, Floats]:
    """Matrices (n, 3, 3) that take vectors to the GCRF, and the frame's angular velocity (n, 3) there."""
    matrices = np.empty((len(times_s), 3, 3))
    spins = np.empty((len(times_s), 3))
    for row, time_s in enumerate(times_s.tolist()):
        transform = _frame(frame).getKinematicTransformTo(GCRF, to_date(time_s))
        matrices[row] = np.array(transform.getRotation().getMatrix())
        spins[row] = -from_vector(transform.getRotationRate())
    return matrices, spins


@cache
def _frame(name: str) -> Any:
    """All on one set of conventions, since the Earth orientation table serves only that."""
    frames = DATA.getFrames()
    if name == "ITRF":
        return itrf()
    if name == "MOD":
        return frames.getMOD(CONVENTIONS)
    create = getattr(frames, f"get{name}")
    return create() if name in ("GCRF", "EME2000", "TEME") else create(CONVENTIONS, True)
