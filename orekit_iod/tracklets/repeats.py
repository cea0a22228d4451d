"""Which tracklets of a file repeat stored ones, and which of those have other values."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from orekit_iod.constants import ARCSEC, DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.identity import is_among
from orekit_iod.tracklets.sightlines import observed_directions

# Each tolerance is a time in seconds and an angle in radians.
CONVERTED = (0.01, 2 * ARCSEC)  # what a trip through another file format can do to a point
_ROUNDED = (0.01, 0.3 * ARCSEC)  # the same for the formats that keep a tracklet's name, or for four decimals of degrees
_IDENTICAL = (1e-5, 1e-3 * ARCSEC)
_LONGEST_SHIFT_S = DAY / 2  # by a wrong time zone
_RETIMED = (_LONGEST_SHIFT_S, 0.01 * ARCSEC)  # a corrected clock leaves the angles as they were
_SAME_VISIT_S = 120.0  # more than a wrong time scale shifts a tracklet, and less than the wait for another visit
_DESCRIPTIONS = ("sigma_arcsec", "object", "mag")


def stored_rows(stored: pd.DataFrame, given: pd.DataFrame, tolerance: tuple[float, float]) -> Ints:
    """For each given point, the row of the nearest stored point of its station within the tolerance, or -1."""
    seconds, radians = tolerance
    if stored.empty or given.empty:
        return np.full(len(given), -1)
    near = np.flatnonzero(stored["time_s"].between(given["time_s"].min() - seconds, given["time_s"].max() + seconds))
    if not len(near):
        return np.full(len(given), -1)
    stored = stored.iloc[near]
    stations = pd.Index(pd.concat([stored["station"], given["station"]]).unique())

    def places(table: pd.DataFrame) -> Floats:
        numbers = 2 * stations.get_indexer(table["station"])
        return np.column_stack([numbers, table["time_s"] / seconds, observed_directions(table) / radians])

    distances, rows = KDTree(places(stored)).query(places(given), p=np.inf, distance_upper_bound=1.0)
    return np.where(np.isfinite(distances), near.take(rows, mode="clip"), -1)


def copies(stored: pd.DataFrame, given: pd.DataFrame, tolerance: tuple[float, float] = _IDENTICAL) -> pd.DataFrame:
    """Pairs of a `given` tracklet and the `stored` one that has all its points."""
    rows = stored_rows(stored, given, tolerance)
    return _pairs(stored, given, np.where(is_among(given["tracklet"], given["tracklet"][rows < 0]), -1, rows))


def revisions(stored: pd.DataFrame, given: pd.DataFrame, *, however_small: bool) -> pd.DataFrame:
    """Pairs of a `given` tracklet and a `stored` one that it repeats with other values.

    The two are of one station, and have the same name at about the same time, or a point in common, or the same angles
    throughout. A name alone tells nothing, since observers number each night's tracklets afresh. Differences that
    rounding could make count only if they are wanted `however_small`.
    """
    near = stored["time_s"].between(given["time_s"].min() - _LONGEST_SHIFT_S, given["time_s"].max() + _LONGEST_SHIFT_S)
    stored = stored[is_among(stored["tracklet"], stored["tracklet"][near])]
    namesakes = _namesakes(stored, given)
    if however_small:
        same = _identical(stored, given)
    else:
        converted = copies(stored, given, CONVERTED)
        same = pd.concat([copies(stored, given, _ROUNDED), converted[~converted["given"].isin(namesakes["given"])]])
    several = given[given["tracklet"].duplicated(keep=False)]
    sharing = _pairs(stored, given, stored_rows(stored, given, CONVERTED))
    others = pd.concat([sharing, copies(stored, several, _RETIMED)])
    pairs = pd.concat([namesakes, others[~others["given"].isin(namesakes["given"])]]).drop_duplicates()
    return pairs[~pairs["given"].isin(same["given"]) & ~pairs["stored"].isin(same["stored"])]


def _identical(stored: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """The pairs of tracklets that have the same points, with the same noise, label and magnitude."""
    rows = stored_rows(stored, given, _IDENTICAL)
    found = rows >= 0

    def described(table: pd.DataFrame) -> pd.DataFrame:
        counts = table.groupby("tracklet")["time_s"].transform("size")
        return table.reindex(columns=_DESCRIPTIONS).round(6).astype(object).fillna("").assign(points=counts)

    alike = found.copy()
    alike[found] = (described(given).to_numpy()[found] == described(stored).to_numpy()[rows[found]]).all(axis=1)
    return _pairs(stored, given, np.where(given["tracklet"].isin(given["tracklet"][~alike]), -1, rows))


def _pairs(stored: pd.DataFrame, given: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    found = rows >= 0
    names = {"given": given["tracklet"].to_numpy()[found], "stored": stored["tracklet"].to_numpy()[rows[found]]}
    return pd.DataFrame(names, dtype=object).drop_duplicates()


def _namesakes(stored: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """The pairs with one station, overlapping or nearly equal times, and one name but for the date that it may get."""

    def spans(table: pd.DataFrame, side: str) -> pd.DataFrame:
        heads = table.groupby(["tracklet", "station"], sort=False)["time_s"].agg(["min", "max"]).reset_index()
        heads = heads.astype({"tracklet": object, "station": object})
        names = heads["tracklet"].str.replace(r"@\d{4}-\d\d-\d\d(~\d+)?$", "", regex=True)
        return heads.assign(name=names).rename(columns={"tracklet": side})

    both = spans(given, "given").merge(spans(stored, "stored"), on=["name", "station"], suffixes=("", "_stored"))
    overlap = (both["min"] <= both["max_stored"]) & (both["min_stored"] <= both["max"])
    return both.loc[overlap | ((both["min"] - both["min_stored"]).abs() <= _SAME_VISIT_S), ["given", "stored"]]
