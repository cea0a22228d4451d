"""The report of `correlate`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from orekit_iod.core.observations import Observations
from orekit_iod.report.overview import ORBIT_COLUMNS, overview_figures
from orekit_iod.report.page import Table, render_page

_SHOWN = ["first", "second", "revolutions", "mahalanobis", "log_likelihood", *ORBIT_COLUMNS, "poorly_determined"]


def pairs_page(
    summary: str, observations: Observations, pairs: pd.DataFrame, set_aside: pd.DataFrame, settings: Mapping[str, Any]
) -> str:
    found = pairs[pairs["correlated"]]
    owners = _likely_objects(found)
    orbits = found.assign(owner=owners[found["first"]].to_numpy())
    tables = [
        Table("Correlated pairs", found[_SHOWN], "pairs.csv"),
        Table("Pairs not correlated", pairs.loc[~pairs["correlated"], ["first", "second", "reason"]], "pairs.csv"),
        Table("Tracklets set aside", set_aside, "set_aside.csv"),
    ]
    figures = overview_figures(
        observations.table, owners, orbits, "likely object: each is joined to its likeliest partner"
    )
    return render_page("Tracklet correlation", summary, figures, tables, settings, observations.notes)


def _likely_objects(found: pd.DataFrame) -> "pd.Series":
    """A number for each tracklet, shared with its likeliest partner. Joining all pairs would merge coplanar objects."""
    ends = pd.concat([found, found.rename(columns={"first": "second", "second": "first"})])
    best = ends.sort_values("log_likelihood", ascending=False, kind="stable").drop_duplicates("first")
    names = pd.Index(best["first"])
    if names.empty:
        return pd.Series([], dtype=int)
    links = coo_array(([1] * len(names), (range(len(names)), names.get_indexer(best["second"]))), (len(names),) * 2)
    return pd.Series(connected_components(links, directed=False)[1], index=names)
