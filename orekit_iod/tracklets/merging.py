"""Adding observations to those of an earlier catalogue, with nothing counted twice and no name used twice."""

import logging
from collections.abc import Container

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from orekit_iod.constants import ARCSEC
from orekit_iod.core.arrays import Flags, Floats
from orekit_iod.core.errors import InputError
from orekit_iod.core.observations import Observations
from orekit_iod.core.time import format_date
from orekit_iod.tracklets.sightlines import observed_directions

log = logging.getLogger(__name__)
# Two points are one if they differ by no more than a trip through another file format can make them.
_SAME_S = 0.01
_SAME_RAD = 2 * ARCSEC
_SAME_SITE_M = 30.0


def merge(earlier: Observations, given: Observations, closed: Container[str] = ()) -> tuple[Observations, list[str]]:
    """All the observations, and the names of the tracklets that are new.

    A tracklet that shares a point with a stored one is not new. A new one whose name is taken, as where each night's
    file starts at 1, gets its date added. `closed` has the names of further stored tracklets, from other nights.
    """
    for name in earlier.stations.keys() & given.stations.keys():
        moved = np.linalg.norm(earlier.stations[name].itrf_position_m - given.stations[name].itrf_position_m)
        if moved > _SAME_SITE_M:
            raise InputError(
                f'station "{name}" lies {moved:,.0f} m from where the catalogue has it.',
                "Give a telescope that has moved a new name. To correct a position, build the catalogue again.",
            )
    old = earlier.table
    new = given.table
    known = pd.Series(_stored(old, new), new.index).groupby(new["tracklet"], sort=False)
    same_start = pd.MultiIndex.from_frame(_identity(new)).isin(pd.MultiIndex.from_frame(_identity(old)))
    repeated = known.transform("any") | pd.Series(same_start, new.index).groupby(new["tracklet"]).transform("any")
    notes = list(given.notes)
    if len(revised := new["tracklet"][repeated & ~known.transform("all")].unique()):
        notes.append(
            f'{len(revised):,} tracklets, such as "{revised[0]}", are in the catalogue with other points, and stay as '
            "they are there. To revise observations, build the catalogue again."
        )
        log.warning(notes[-1])
    new = new[~repeated]
    taken = set(old["tracklet"])
    taken.update(name for name in new["tracklet"].unique() if name in closed)
    starts = new[new["tracklet"].isin(taken)].groupby("tracklet", sort=False)["time_s"].first()
    taken.update(new["tracklet"])
    renamed = {name: _free_name(f"{name}@{format_date(start)}", taken, closed) for name, start in starts.items()}
    if renamed:
        name, other = next(iter(renamed.items()))
        log.info(f'{len(renamed):,} tracklets have names that the catalogue uses already: "{name}" becomes "{other}".')
        new = new.assign(tracklet=new["tracklet"].map(lambda name: renamed.get(name, name)))
    table = pd.concat([old, new], ignore_index=True)
    if "corrections" in table:
        table["corrections"] = table["corrections"].fillna("")
    inputs = dict(earlier.inputs)
    for path, digest in given.inputs.items():
        if digest not in inputs.values():
            inputs[_free_name(path, set(inputs))] = digest
    merged = Observations(table, {**earlier.stations, **given.stations}, inputs, tuple(notes))
    return merged, list(new["tracklet"].unique())


def _stored(old: pd.DataFrame, new: pd.DataFrame) -> Flags:
    """Which of the new points the old table has."""
    stations = pd.Index(pd.concat([old["station"], new["station"]]).unique())

    def places(table: pd.DataFrame) -> Floats:
        directions = observed_directions(table)
        return np.column_stack(
            [2 * stations.get_indexer(table["station"]), table["time_s"] / _SAME_S, directions / _SAME_RAD]
        )

    return np.isfinite(KDTree(places(old)).query(places(new), p=np.inf, distance_upper_bound=1.0)[0])


def _identity(table: pd.DataFrame) -> pd.DataFrame:
    """A tracklet that was measured again keeps its name, its station and, near enough, its times."""
    names = table["tracklet"].str.replace(r"@\d{4}-\d\d-\d\d$", "", regex=True)
    return pd.DataFrame({"name": names, "station": table["station"], "time": np.round(table["time_s"] / _SAME_S)})


def _free_name(wish: str, taken: set[str], closed: Container[str] = ()) -> str:
    name = wish
    number = 1
    while name in taken or name in closed:
        number += 1
        name = f"{wish}~{number}"
    taken.add(name)
    return name
