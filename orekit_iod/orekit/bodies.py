"""Sun, Moon and planets from hourly tables, since reading JPL's series anew takes half of a propagation's time."""

import threading
from collections.abc import Iterable
from functools import cache
from typing import Any

from orekit_iod.constants import DAY
from orekit_iod.orekit.context import DATA, FRAME_GRID_S, GCRF, to_date

# isort: split
from org.orekit.frames import Frame, ShiftingTransformProvider, TransformProviderUtils
from org.orekit.utils import AngularDerivativesFilter, CartesianDerivativesFilter, FrameAdapter

_POINTS = 4  # with velocities. The Moon is then within 10 m, nearly all of it from the shift off the nearest hour.
_SLOTS = 100
_SLOT_S = 365 * DAY
_NEW_SLOT_S = 30 * DAY
_lock = threading.Lock()


def exact(name: str) -> Any:
    return DATA.getCelestialBodies().getBody(name)


def align_tables(names: Iterable[str], epoch_s: float) -> None:
    """Call before a propagation, to lay the tables on whole hours, for the reason that `to_orbit` gives."""
    date = to_date(round(epoch_s / FRAME_GRID_S) * FRAME_GRID_S)
    for name in names:
        tabulated(name).getPosition(date, GCRF)


def tabulated(name: str) -> Any:
    with _lock:  # a second table, made by a thread that came at the same time, would not be aligned
        return _table(name)


@cache
def _table(name: str) -> Any:
    known = CartesianDerivativesFilter.USE_PV, AngularDerivativesFilter.USE_R
    series = _from_gcrf(exact(name).getInertiallyOrientedFrame())
    table = ShiftingTransformProvider(series, *known, _POINTS, FRAME_GRID_S, _SLOTS, _SLOT_S, _NEW_SLOT_S)
    return FrameAdapter(Frame(GCRF, table, f"{name} by the hour", True))


def _from_gcrf(frame: Any) -> Any:
    own = frame.getTransformProvider()
    parent = frame.getParent()
    return own if parent == GCRF else TransformProviderUtils.getCombinedProvider(_from_gcrf(parent), own)
