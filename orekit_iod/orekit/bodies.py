"""Sun, Moon and planets from hourly tables, since reading JPL's series anew takes half of a propagation's time."""

import threading
from collections.abc import Iterable
from functools import cache
from typing import Any

from orekit_iod.constants import DAY
from orekit_iod.orekit.context import DATA, FRAME_GRID_S, GCRF, align_table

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
    """`align_table` for each of these bodies."""
    for name in names:
        with _lock:
            frame, _ = _table(name)
        align_table(frame, epoch_s)


def tabulated(name: str) -> Any:
    with _lock:  # a second table, made by a thread that came at the same time, would not be aligned
        return _table(name)[1]


@cache
def _table(name: str) -> tuple[Any, Any]:
    """A frame about the body, and the provider of its origin."""
    known = CartesianDerivativesFilter.USE_PV, AngularDerivativesFilter.USE_R
    series = _from_gcrf(exact(name).getInertiallyOrientedFrame())
    table = ShiftingTransformProvider(series, *known, _POINTS, FRAME_GRID_S, _SLOTS, _SLOT_S, _NEW_SLOT_S)
    frame = Frame(GCRF, table, f"{name} by the hour", True)
    return frame, FrameAdapter(frame)


def _from_gcrf(frame: Any) -> Any:
    own = frame.getTransformProvider()
    parent = frame.getParent()
    return own if parent == GCRF else TransformProviderUtils.getCombinedProvider(_from_gcrf(parent), own)
