"""Adding observations to those of an earlier catalogue, with nothing counted twice and no name used twice."""

import logging
from collections.abc import Collection, Container

import numpy as np
import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.core.identity import is_among
from orekit_iod.core.observations import Observations
from orekit_iod.core.time import format_date
from orekit_iod.tracklets.repeats import CONVERTED, stored_rows

log = logging.getLogger(__name__)
_SAME_SITE_M = 30.0


def merge(
    earlier: Observations, given: Observations, closed: Container[str] = (), revised: Collection[str] = ()
) -> tuple[Observations, list[str]]:
    """All the observations, and the names of the tracklets that are new.

    A tracklet that shares a point with a stored one is not new, unless it is among the `revised`, whose earlier values
    have been taken out. A new one whose name is taken, as where each night's file starts at 1, gets its date added.
    `closed` has the names of further stored tracklets, from other nights.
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
    known = (stored_rows(old, new, CONVERTED) >= 0) & ~new["tracklet"].isin(revised)
    repeated = new["tracklet"].isin(new["tracklet"][known])
    notes = list(given.notes)
    if len(overlapping := new["tracklet"][repeated & ~known].unique()):
        notes.append(
            f'{len(overlapping):,} tracklets, such as "{overlapping[0]}", share points with others that the catalogue '
            "has, and are left out."
        )
        log.warning(notes[-1])
    new = new[~repeated]
    taken = set(old["tracklet"].unique().tolist())
    taken.update(name for name in new["tracklet"].unique() if name in closed)
    starts = new[is_among(new["tracklet"], taken)].groupby("tracklet", sort=False)["time_s"].first()
    taken.update(new["tracklet"])
    renamed = {name: free_name(f"{name}@{format_date(start)}", taken, closed) for name, start in starts.items()}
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
            inputs[free_name(path, set(inputs))] = digest
    merged = Observations(table, {**earlier.stations, **given.stations}, inputs, tuple(notes))
    return merged, list(new["tracklet"].unique())


def free_name(wish: str, taken: set[str], closed: Container[str] = ()) -> str:
    name = wish
    number = 1
    while name in taken or name in closed:
        number += 1
        name = f"{wish}~{number}"
    taken.add(name)
    return name
