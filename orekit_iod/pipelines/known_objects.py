"""What known orbits add to a catalogue: its objects' names, and objects of too few tracklets to stand alone.

The linking never sees the known orbits, so a stale or wrong one cannot bend an orbit that the angles determine.
"""

from collections import Counter, defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from orekit_iod.core.arrays import Flags
from orekit_iod.core.failures import unless_it_fails
from orekit_iod.core.orbit import rows_of
from orekit_iod.core.parallel import Pool
from orekit_iod.core.time import format_utc
from orekit_iod.fitting.estimate import estimate
from orekit_iod.fitting.fits import FALSE_REJECTION
from orekit_iod.fitting.smoother import Guess
from orekit_iod.fitting.systematics import station_angles
from orekit_iod.iod.first_orbit import ANY_ORBIT
from orekit_iod.kernels.measurement import TIME
from orekit_iod.linking.continuity import LinkedObject
from orekit_iod.linking.decisions import Decision, Decisions
from orekit_iod.linking.nights import nights_of
from orekit_iod.linking.objects import Linking
from orekit_iod.linking.stages import Rules
from orekit_iod.linking.survey import Group
from orekit_iod.products.any_orbits import AnyOrbits, parts_of, read_any_orbits
from orekit_iod.products.identification import matches_among
from orekit_iod.products.known_errors import prior_orbit
from orekit_iod.products.references import Reference, SingleState
from orekit_iod.products.sources import result_folder
from orekit_iod.propagation import compiled_stand_in
from orekit_iod.propagation.segments import as_segment
from orekit_iod.propagation.trajectories import Trajectory
from orekit_iod.storage.folder import read_results
from orekit_iod.tracklets.preparation import Tracklets


@dataclass(frozen=True, eq=False)
class KnownOrbits:
    """`members` has the object, or "", of each tracklet that a known catalogue has met, by its name and first time."""

    references: Sequence[Reference] = ()
    members: Mapping[tuple[str, str], str] = field(default_factory=dict)
    inputs: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, source: AnyOrbits | None) -> "KnownOrbits":
        if source is None:
            return cls()
        found = read_any_orbits(source)
        members: dict[tuple[str, str], str] = {}
        for part in parts_of(source):
            tables = [getattr(part, name, None) for name in ("unlinked", "members")]
            if isinstance(part, str | PathLike) and (folder := result_folder(Path(part))):
                tables = list(read_results(folder, "unlinked.csv", "members.csv")[1].values())
            for table in (table for table in tables if isinstance(table, pd.DataFrame) and "time_utc" in table):
                rows = table.reindex(columns=["tracklet", "time_utc", "object"], fill_value="").to_numpy()
                members |= {(tracklet, time_utc[:19]): name for tracklet, time_utc, name in rows}
        return cls(found.objects, members, found.inputs)


def with_known(
    linking: Linking,
    tracklets: Tracklets,
    new: Flags,
    known: KnownOrbits,
    stored: Mapping[str, LinkedObject],
    decisions: Decisions,
    retired: Container[str],
    rules: Rules,
    pool: Pool,
) -> tuple[Linking, dict[int, str]]:
    """The linking with the objects that rest on known orbits, and by object the known name that it should have."""
    forces = rules.forces
    carried = {name: item for name, item in stored.items() if item.on_known_orbit}
    if not (carried or known.references):
        return linking, {}
    references = {
        name: SingleState((name,), "result", "", Trajectory(item.orbit, forces)) for name, item in carried.items()
    }
    labels = _labels(tracklets, new, known, list(references.values()), pool)
    names = _voted_names(linking.objects, labels)

    # A tracklet that narrowly misses an object, or may be of one in its slot, would only make a double of it.
    busy = {*(k for item in linking.objects for k in item.members), *linking.manoeuvres.nearest, *linking.candidates}
    loose = defaultdict[str, list[int]](list, {name: [] for name in carried})
    for number, name in labels.items():
        if name and number not in busy and name not in retired and (name in carried or name not in stored):
            loose[name].append(number)
    linked = {k for item in linking.objects for k in item.members}
    sources = {item.name: item for item in known.references}

    def short_object(name: str) -> LinkedObject | None:
        earlier = carried.get(name)
        kept = tuple(k for k in earlier.members if k not in linked) if earlier else ()
        if earlier and len(kept) < len(earlier.members):
            return None  # Its tracklets are now of a linked object, which inherits its name.
        forbidden = decisions.get(kept, Decision()).forbidden
        added = tuple(sorted(set(loose[name]) - set(kept) - forbidden))
        fit = partial(_on_prior, linking, rules)
        if earlier and (not added or added[0] < kept[-1]):
            return earlier
        if earlier and (found := fit(references[name], added)):
            return replace(found, members=kept + added, since_s=earlier.since_s)
        if name not in sources or (earlier and earlier.since_s is not None):
            return earlier
        nights = nights_of(tracklets.attributables.epoch_s[list(added)])
        last_night = tuple(np.array(added)[nights == nights[-1]].tolist())
        return fit(sources[name], added) or (last_night != added and fit(sources[name], last_night)) or earlier

    wanted = [name for name in loose if name not in names.values() or (name in carried and carried[name].since_s)]
    found = [unless_it_fails(name, partial(short_object, name), lambda _: None) for name in wanted]
    short = {name: item for name, item in zip(wanted, found, strict=True) if item}
    names |= {len(linking.objects) + number: name for number, name in enumerate(short)}
    continued = [carried[name].members if item.since_s is not None else () for name, item in short.items()]
    return linking.extended(list(short.values()), continued), names


def _labels(
    tracklets: Tracklets, new: Flags, known: KnownOrbits, carried: list[SingleState], pool: Pool
) -> dict[int, str]:
    """The known object, or "", of each tracklet on the nights that have new ones, or that a known catalogue has met."""
    starts = (text[:19] for text in format_utc(tracklets.table["first_s"]))
    keys = enumerate(zip(tracklets.names, starts, strict=True)) if known.members else ()
    labels = {number: known.members[key] for number, key in keys if key in known.members}
    nights = nights_of(tracklets.attributables.epoch_s)
    unmet = new & ~np.isin(np.arange(len(tracklets)), list(labels))
    numbers = np.flatnonzero(np.isin(nights, nights[unmet]))
    references = [*known.references, *carried]
    if not (references and len(numbers)):
        return labels
    found = matches_among(tracklets, numbers, references, pool)["object"].reindex(tracklets.names[numbers])
    return dict(zip(numbers.tolist(), found.astype(object).fillna(""), strict=True)) | labels


def _voted_names(objects: Sequence[LinkedObject], labels: Mapping[int, str]) -> dict[int, str]:
    """Each name goes to the object with most of its tracklets, if those are most of the object's that were named.

    They must also be a third of all that were compared, since one chance match should not name a long track.
    """
    claims = []
    for number, item in enumerate(objects):
        compared = [labels[k] for k in item.members if k in labels]
        votes = Counter(filter(None, compared))
        for name, count in votes.most_common(1):
            if 2 * count > votes.total() and 3 * count >= len(compared):
                claims.append((count, item.members[-1], number, name))
    winners = {name: number for _, _, number, name in sorted(claims)}
    return {number: name for name, number in winners.items()}


def _on_prior(linking: Linking, rules: Rules, reference: Reference, members: Group) -> LinkedObject | None:
    """The object of these tracklets under a known orbit as its prior, unless the two disagree."""
    forces = rules.forces
    tracklets = linking.corrected
    start = prior_orbit(reference, float(tracklets.table["first_s"].iat[members[0]]))
    if not np.isfinite(start.state_si).all():
        return None
    prior = replace(rules.prior, region=ANY_ORBIT, orbit=start, varying_srp=False, confined=False)
    angles = station_angles(linking.errors, tracklets, members, Trajectory(start, compiled_stand_in(forces)).states)
    found = estimate(angles, Guess(as_segment(rows_of([start])[0])), prior, forces)
    if found is None or found.p_value < FALSE_REJECTION:
        return None
    orbit = found.orbit(round(float(tracklets.raw.of(members[-1:])[0, TIME]), 6))
    return LinkedObject(members, orbit, found.p_value, np.nan, on_known_orbit=True)
