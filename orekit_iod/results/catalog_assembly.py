"""A catalogue from linked objects, and linked objects from a stored catalogue."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.errors import InputError
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import COVARIANCE_COLUMNS
from orekit_iod.linking import identification
from orekit_iod.linking.objects import LinkedObject, Linking
from orekit_iod.linking.survey import Group
from orekit_iod.results.catalog import Catalog
from orekit_iod.results.catalog_tables import member_tables, objects_table, unlinked_table
from orekit_iod.results.changes import changes
from orekit_iod.tracklets.errors import StationErrors, point_sigmas
from orekit_iod.tracklets.preparation import Tracklets

UNCHANGED = dict.fromkeys(["new_tracklets", "new_objects", "changed_objects", "retired_objects"], 0)


def stored_objects(catalog: Catalog, tracklets: Tracklets) -> dict[str, LinkedObject]:
    """A catalogue's objects by name, with their members as numbers among `tracklets`."""
    numbers = pd.Series(pd.Index(tracklets.names).get_indexer(catalog.members["tracklet"]), catalog.members["object"])
    if (numbers < 0).any():
        name = catalog.members["tracklet"].iat[int(np.argmin(numbers))]
        remedy = "Build the catalogue again from observations.csv."
        raise InputError(f'the stored tracklet "{name}" is not usable.', remedy)
    groups = {name: tuple(sorted(members)) for name, members in numbers.groupby(level=0)}
    orbits = catalog.orbits
    rows = catalog.objects[["object", "p_value"]].itertuples(index=False)
    return {name: LinkedObject(groups[name], orbits[name], p_value) for name, p_value in rows}


def assemble_catalog(
    observations: Observations,
    tracklets: Tracklets,
    linking: Linking,
    settings: dict[str, Any],
    earlier: Catalog | None,
    known: Mapping[str, LinkedObject],
    new: Sequence[str],
) -> Catalog:
    """The tables of a run. Names, and what was found of tracklets that it did not search, come from `earlier`."""
    groups = [item.members for item in linking.objects]
    old_groups = {name: item.members for name, item in known.items()}
    names, retired = name_groups(groups, old_groups, earlier.retired["object"] if earlier else [])
    members, residuals = member_tables(tracklets, linking, names, ForceModel(**settings["forces"]))
    objects = objects_table(tracklets, linking, names, residuals)
    figures: dict[str, Any] = {
        "shared_error": _shared_error(tracklets, linking.errors),
        "station_errors": linking.errors.record(),
    }
    stale = None
    if earlier:
        stale = earlier.unlinked[earlier.unlinked["tracklet"].isin(tracklets.names[~linking.searched])]
        born = len(set(names) - set(known))
        changed = len(set(groups) - set(old_groups.values())) - born
        figures.update(zip(UNCHANGED, (len(new), born, changed, len(retired)), strict=True))
        objects_now = dict(zip(names, linking.objects, strict=True))
        figures["changes"] = changes(
            known, objects_now, tracklets.attributables.epoch_s, pd.Index(tracklets.names).isin(new)
        )
        retired = pd.concat([earlier.retired, retired], ignore_index=True)
    unlinked = unlinked_table(tracklets, linking, names, stale)
    wanders = {name: item.orbit.wander for name, item in zip(names, linking.objects, strict=True) if item.orbit.wander}
    result = Catalog(
        objects, members, unlinked, residuals, tracklets.set_aside, retired, observations, settings, figures, wanders
    )
    return (
        with_matches(result, _earlier_matches(earlier, objects)) if earlier and "match" in earlier.objects else result
    )


def _shared_error(tracklets: Tracklets, errors: StationErrors) -> float:
    """The usual error common to a tracklet beyond what its station states, in units of the noise of a point."""
    names = tracklets.table["station"]
    beyond = [
        errors.scatter(n).tracklet_sigma_arcsec ** 2 - errors.stations[n].tracklet_sigma_arcsec ** 2 for n in names
    ]
    return float(np.median(np.sqrt(np.maximum(beyond, 0)) * ARCSEC / point_sigmas(tracklets))) if len(names) else 0.0


def _earlier_matches(earlier: Catalog, objects: pd.DataFrame) -> pd.DataFrame:
    """What the objects were matched with before; blank for the new ones."""
    matches = earlier.objects.set_index("object").reindex(objects["object"]).reindex(columns=identification.COLUMNS)
    texts = dict.fromkeys(["match", "norad", "name", "designator", "candidates"], "")
    return matches.astype(dict.fromkeys(texts, object)).fillna(texts).reset_index(drop=True)


def with_matches(result: Catalog, matches: pd.DataFrame) -> Catalog:
    objects = result.objects.drop(columns=identification.COLUMNS, errors="ignore")
    parts = objects.drop(columns=COVARIANCE_COLUMNS), matches, objects[COVARIANCE_COLUMNS]
    return replace(result, objects=pd.concat(parts, axis=1))


def name_groups(
    groups: Sequence[Group], earlier: Mapping[str, Group], retired: Iterable[str]
) -> tuple[list[str], pd.DataFrame]:
    """A name for each group, and the earlier names that go out of use, with their successors.

    A name stays with the group that has half of its tracklets or more. No name is ever given to another object.
    """
    owner = {k: number for number, group in enumerate(groups) for k in group}
    shares = Counter((name, owner[k]) for name, group in earlier.items() for k in group if k in owner)
    names = dict[int, str]()
    kept = set[str]()
    heirs = dict[str, int]()
    for (name, number), count in sorted(shares.items(), key=lambda item: (-item[1], item[0])):
        heirs.setdefault(name, number)
        if number not in names and name not in kept and 2 * count >= len(earlier[name]):
            names[number] = name
            kept.add(name)
    serial = max(
        (int(found[1]) for name in (*earlier, *retired) if (found := re.fullmatch(r"OBJ(\d+)", name))), default=0
    )
    for number in (number for number in range(len(groups)) if number not in names):
        serial += 1
        names[number] = f"OBJ{serial:05d}"
    gone = [(name, names[heirs[name]] if name in heirs else "") for name in earlier if name not in kept]
    return [names[number] for number in range(len(groups))], pd.DataFrame(
        gone, columns=["object", "successor"], dtype=str
    )
