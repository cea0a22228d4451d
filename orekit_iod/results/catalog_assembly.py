"""A catalogue from linked objects, and linked objects from a stored catalogue."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.errors import InputError
from orekit_iod.core.forces import recorded_forces
from orekit_iod.core.identity import is_among
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import COVARIANCE_COLUMNS
from orekit_iod.core.time import parse_utc
from orekit_iod.linking import identification
from orekit_iod.linking.continuity import LinkedObject
from orekit_iod.linking.objects import Linking
from orekit_iod.linking.survey import Group
from orekit_iod.propagation.trajectories import Trajectory
from orekit_iod.results.brightness import tracklet_brightness, with_brightness
from orekit_iod.results.catalog import Catalog
from orekit_iod.results.catalog_tables import ON_KNOWN_ORBIT, member_tables, objects_table, unlinked_table
from orekit_iod.results.changes import changes, statuses
from orekit_iod.tracklets.errors import StationErrors, point_sigmas
from orekit_iod.tracklets.preparation import Tracklets

SERIAL_NAME = re.compile(r"OBJ(\d+)")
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
    rows = catalog.objects.reindex(columns=["object", "p_value", "log_odds", "tracklets", "first_utc", "flags"])
    # Before there was this column, Orekit checked every orbit or none.
    rows["checked"] = catalog.objects.get("checked", catalog.settings["propagator"] == "auto")
    return {
        name: LinkedObject(
            groups[name],
            orbits[name],
            p_value,
            odds,
            parse_utc(first) if count > len(groups[name]) else None,
            str(checked).lower() == "true",
            ON_KNOWN_ORBIT in flags,
        )
        for name, p_value, odds, count, first, flags, checked in rows.itertuples(index=False)
    }


def assemble_catalog(
    observations: Observations,
    tracklets: Tracklets,
    linking: Linking,
    settings: dict[str, Any],
    earlier: Catalog | None,
    known: Mapping[str, LinkedObject],
    new: Sequence[str],
    offered: Mapping[int, str] | None = None,
    reserved: Iterable[str] = (),
    vacated: Mapping[str, Sequence[str]] | None = None,
) -> Catalog:
    """The catalogue of a run. Object names, and all that the run did not examine again, carry over from `earlier`.

    An object with no earlier name takes that which is `offered` for its number. No new name is one of the `reserved`.
    `vacated` has the tracklets of objects that `earlier` has just lost, which compete for their names like the others.
    """
    groups = [item.members for item in linking.objects]
    old_groups = {name: item.members for name, item in known.items()}
    old_names = {group: name for name, group in old_groups.items()}
    for name, own in (vacated or {}).items():
        old_groups[name] = tuple(np.flatnonzero(np.isin(tracklets.names, own)).tolist())
    fixed = {number: old_names[group] for number, group in enumerate(linking.continued) if group}
    names, retired = name_groups(
        groups, old_groups, earlier.retired["object"] if earlier else [], fixed, offered, reserved
    )
    # A known object that a replacement has left without tracklets may get its name again.
    resting = [name for name in vacated or () if not SERIAL_NAME.fullmatch(name)]
    retired = retired[~retired["object"].isin(resting) | (retired["successor"] != "")]
    successors = dict(retired.to_numpy().tolist())
    if earlier:
        linking = _with_predecessors(linking, earlier.objects, names, successors, old_groups)
    named = dict(zip(names, linking.objects, strict=True))
    forces = recorded_forces(settings["forces"])
    members, residuals = member_tables(tracklets, linking, names, forces)
    objects = objects_table(tracklets, linking, names, residuals)
    status = objects["object"].map(statuses(named, tracklets.attributables.epoch_s)).astype(str)
    objects.insert(objects.columns.get_loc("checked") + 1, "status", status)
    if "mag" in observations.table:
        trajectories = {name: Trajectory.fitted(item.orbit, forces, "auto") for name, item in named.items()}
        members = members.join(tracklet_brightness(observations, members, trajectories), on="tracklet")
        objects = with_brightness(objects, members)
    figures: dict[str, Any] = {
        "shared_error": _shared_error(tracklets, linking.errors),
        "station_errors": linking.errors.record(),
    }
    if earlier:
        objects = _with_closed(objects, earlier, successors)
        born = len(set(names) - set(old_groups))
        changed = len(set(groups) - set(old_groups.values())) - born
        figures.update(zip(UNCHANGED, (len(new), born, changed, len(retired)), strict=True))
        added = is_among(tracklets.table["tracklet"], new)
        figures["changes"] = changes(known, named, tracklets.attributables.epoch_s, added)
        figures["changes"]["new"] = sorted(set(names) - set(old_groups))
        retired = pd.concat([earlier.retired, retired], ignore_index=True)
    unlinked = unlinked_table(tracklets, linking, names, earlier.unlinked if earlier else None)
    histories = {name: item.orbit.wander for name, item in named.items() if item.orbit.wander}
    result = Catalog(
        objects, members, unlinked, residuals, tracklets.set_aside, retired, observations, settings, figures, histories
    )
    if earlier:
        result = replace(result, decisions=earlier.decisions, withdrawn=earlier.withdrawn, journals=earlier.journals)
    if earlier and "match" in earlier.objects:
        return with_matches(result, _earlier_matches(earlier, objects))
    return result


def _with_predecessors(
    linking: Linking,
    earlier: pd.DataFrame,
    names: Sequence[str],
    successors: Mapping[str, str],
    old_groups: Mapping[str, Group],
) -> Linking:
    """`linking` with each old object's `follows` and `may_follow`, as decided while its first nights were open.

    An object whose tracklets have not changed keeps its `may_follow` too, since it was not tested again.
    """
    numbers = {name: number for number, name in enumerate(names)}
    numbers |= {name: numbers[successor] for name, successor in successors.items() if successor}
    rows = earlier.reindex(columns=["object", "follows", "may_follow", "may_follow_log_odds"])
    follows = dict(linking.manoeuvres.follows)
    may_follow = dict(linking.may_follow)
    for name, sure, likely, odds in rows.itertuples(index=False):
        if name in successors:
            continue
        number = numbers[name]
        old = bool(linking.continued[number])
        unchanged = linking.objects[number].members == old_groups.get(name)
        if old and numbers.get(sure, number) != number:
            follows[number] = numbers[sure]
        if (old or (unchanged and number not in may_follow)) and numbers.get(likely, number) != number:
            may_follow[number] = numbers[likely], odds
    return replace(linking, may_follow=may_follow, manoeuvres=linking.manoeuvres._replace(follows=follows))


def _with_closed(objects: pd.DataFrame, earlier: Catalog, successors: Mapping[str, str]) -> pd.DataFrame:
    """`objects` with the closed nights included in each one's count of tracklets and time of first observation."""
    before = earlier.objects.set_index("object")
    closed = before.assign(tracklets=before["tracklets"] - earlier.members["object"].value_counts())
    closed = closed[closed["tracklets"] > 0].rename(index=successors).groupby(level=0)
    counts = objects["object"].map(closed["tracklets"].sum().to_dict()).fillna(0).astype(int)
    firsts = closed["first_utc"].min().to_dict()
    first_utc = [
        min(firsts.get(name, own), own) for name, own in zip(objects["object"], objects["first_utc"], strict=True)
    ]
    return objects.assign(tracklets=objects["tracklets"] + counts, first_utc=pd.Series(first_utc, dtype=str))


def _shared_error(tracklets: Tracklets, errors: StationErrors) -> float:
    """The usual error common to a tracklet beyond what its station states, in units of the noise of a point."""
    codes, names = tracklets.stations
    beyond = [
        errors.scatter(n).tracklet_sigma_arcsec ** 2 - errors.stations[n].tracklet_sigma_arcsec ** 2 for n in names
    ]
    sigmas = np.sqrt(np.maximum(beyond, 0))[codes] * ARCSEC
    return float(np.median(sigmas / point_sigmas(tracklets))) if len(names) else 0.0


def _earlier_matches(earlier: Catalog, objects: pd.DataFrame) -> pd.DataFrame:
    """The element sets that the earlier catalogue matched to the objects; blank for new objects."""
    matches = earlier.objects.set_index("object").reindex(objects["object"]).reindex(columns=identification.COLUMNS)
    texts = dict.fromkeys(["match", "norad", "name", "designator", "candidates"], "")
    return matches.astype(dict.fromkeys(texts, object)).fillna(texts).reset_index(drop=True)


def with_matches(result: Catalog, matches: pd.DataFrame) -> Catalog:
    objects = result.objects.drop(columns=identification.COLUMNS, errors="ignore")
    parts = objects.drop(columns=COVARIANCE_COLUMNS), matches, objects[COVARIANCE_COLUMNS]
    return replace(result, objects=pd.concat(parts, axis=1))


def serial_names(used: Iterable[str]) -> Iterator[str]:
    """The names for new objects, which follow all those that have been `used`."""
    last = max((int(found[1]) for name in used if (found := SERIAL_NAME.fullmatch(name))), default=0)
    return (f"OBJ{serial:05d}" for serial in itertools.count(last + 1))


def name_groups(
    groups: Sequence[Group],
    earlier: Mapping[str, Group],
    retired: Iterable[str],
    fixed: Mapping[int, str],
    offered: Mapping[int, str] | None = None,
    reserved: Iterable[str] = (),
) -> tuple[list[str], pd.DataFrame]:
    """A name for each group, and the earlier names that go out of use, with their successors.

    `fixed` gives some groups their names. Any other earlier name stays with the group that has at least half of its
    tracklets, and a group that has none takes the one `offered`. No name is ever given to another object.
    """
    owner = {k: number for number, group in enumerate(groups) for k in group}
    shares = Counter((name, owner[k]) for name, group in earlier.items() for k in group if k in owner)
    names = dict(fixed)
    reused = set(fixed.values())
    heirs = dict[str, int]()
    for (name, number), count in sorted(shares.items(), key=lambda item: (-item[1], item[0])):
        heirs.setdefault(name, number)
        if number not in names and name not in reused and 2 * count >= len(earlier[name]):
            names[number] = name
            reused.add(name)
    retired = set(retired)
    for number, name in (offered or {}).items():
        if number not in names and name not in reused and name not in retired:
            names[number] = name
            reused.add(name)
    unused = serial_names([*earlier, *retired, *reserved])
    for number in (number for number in range(len(groups)) if number not in names):
        names[number] = next(unused)
    gone = [(name, names[heirs[name]] if name in heirs else "") for name in earlier if name not in reused]
    successors = pd.DataFrame(gone, columns=["object", "successor"], dtype=str)
    return [names[number] for number in range(len(groups))], successors
