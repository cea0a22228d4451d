"""What each reader of observations hands over: points as the file gives them, and notes on the lines left out."""

import logging
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.core.observations import OBSERVER_COLUMNS
from orekit_iod.formats.text.notes import located

log = logging.getLogger(__name__)
SITE_COLUMNS = ["site_lat_deg", "site_lon_deg", "site_alt_m"]
EQUINOX_YEARS = (1800, 2200)
_OPTIONAL = ("mag", "time_sigma_s", *SITE_COLUMNS, *OBSERVER_COLUMNS)
_MAGNITUDES = (-30, 40)  # beyond these, a number such as 99 stands for none


class Point(NamedTuple):
    """One observation before any convention is applied.

    Under `frame` "AZEL" the angles are azimuth and elevation; see `conventions.to_gcrf` for the others. Points without
    a `tracklet` can share one only if they share `block`, `station` and `object`. `aberration` is what the file says
    of itself, if anything, and `clock` whether the station's clock bias is already out of `time_s`. A `reused`
    tracklet name may stand for several visits to an object. The last fields are where the file puts the observer.
    """

    line: int
    time_s: float
    ra_deg: float
    dec_deg: float
    station: str
    object: str = ""
    tracklet: str = ""
    block: int = 0
    frame: str = "GCRF"
    sigma_arcsec: float = np.nan
    aberration: str = ""
    clock: bool = False
    reused: bool = False
    mag: float = np.nan
    time_sigma_s: float = np.nan
    site_lat_deg: float = np.nan
    site_lon_deg: float = np.nan
    site_alt_m: float = np.nan
    observer_x_km: float = np.nan
    observer_y_km: float = np.nan
    observer_z_km: float = np.nan


def mean_axes(year: float) -> str:
    """The `frame` of the mean equator and equinox of a Julian year."""
    return "GCRF" if abs(year - 2000) < 1e-6 else f"J{year:.6f}"


def point_table(path: str, columns: Iterable[Point] | dict[str, Any]) -> pd.DataFrame:
    """A table with the fields of `Point`, and `file`. The optional numbers are there only if some point has them."""
    if not isinstance(columns, dict):
        points = list(columns)
        columns = {name: [point[index] for point in points] for index, name in enumerate(Point._fields)}
    count = len(columns["line"])
    table = {}
    for name, values in {**Point._field_defaults, **columns, "file": path}.items():
        kind = str if name == "file" else Point.__annotations__.get(name, float)
        array = np.broadcast_to(np.asarray(values, object if kind is str else kind), count)
        if name == "mag":
            array = np.where((array > _MAGNITUDES[0]) & (array < _MAGNITUDES[1]), array, np.nan)
        if name in _OPTIONAL and np.isnan(array).all():
            continue
        table[name] = pd.Series(array, dtype=array.dtype, copy=True)
    return pd.DataFrame(table, copy=False)


def error_at(points: pd.DataFrame, row: int, cause: str, remedy: str) -> InputError:
    return located(cause, remedy, points["file"].iat[row], points["line"].iat[row])
