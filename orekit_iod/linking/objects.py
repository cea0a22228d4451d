"""From tracklets to objects: the search, the final orbits, and what may follow what."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orekit_iod.core.arrays import Flags
from orekit_iod.core.orbit import Orbit, orbit_of, rows_of
from orekit_iod.core.parallel import Pool, slices
from orekit_iod.core.wander import BALLISTIC, BEHAVIOURS, Wander
from orekit_iod.fitting.burns import kinds_of
from orekit_iod.fitting.final import FinalOrbit, final_orbit
from orekit_iod.fitting.systematics import station_angles
from orekit_iod.iod.gates import Gates, warn_of_outside
from orekit_iod.kernels.measurement import TIME
from orekit_iod.linking import stages
from orekit_iod.linking.chance import log_odds
from orekit_iod.linking.checkpoint import Checkpoints, Record
from orekit_iod.linking.growth import REACH_DAYS
from orekit_iod.linking.near_misses import Manoeuvres, find_manoeuvres
from orekit_iod.linking.stages import Linked, Rules
from orekit_iod.linking.survey import Group, Survey, Track, by_prior, observing_clock
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.tracklets.errors import StationErrors
from orekit_iod.tracklets.preparation import Tracklets

OUTSIDE = "outside the region"
DOUBTFUL = "not told from its neighbours"
UNCONFIRMED = "orbit not confirmed"
# Final fits are saved in blocks, so that a killed run loses little, and shared out a few at a time.
_BLOCKS = 16
_SMALLEST_BLOCK = 128
_TASK = 4


@dataclass(frozen=True, eq=False)
class LinkedObject:
    members: Group
    orbit: Orbit
    p_value: float


@dataclass(frozen=True, eq=False)
class Linking:
    """The objects in order of their first tracklets, and what is known of the other tracklets."""

    objects: list[LinkedObject]
    log_odds: list[float]  # of each object against chance
    may_follow: dict[int, tuple[int, float]]  # by object: an earlier one that it may continue, and the log of the odds
    manoeuvres: Manoeuvres
    hints: list[Track]  # groups that are too small for an object
    reasons: dict[int, str]  # by tracklet, where it is not that nothing fits it
    candidates: dict[int, list[int]]  # by tracklet that is `DOUBTFUL`, the objects of which it may be
    searched: Flags  # the tracklets that were looked at in this run
    errors: StationErrors


def find_objects(
    tracklets: Tracklets,
    known: Sequence[LinkedObject],
    new: Flags,
    rules: Rules,
    errors: StationErrors,
    pool: Pool,
    checkpoints: Checkpoints,
) -> Linking:
    """Add the `new` tracklets to the `known` objects, link the rest, and fit the orbits that have changed."""
    gates = Gates.build(tracklets, rules.prior.region, rules.prior.amr_max_m2_kg)
    warn_of_outside(gates, rules.prior.region)
    reasons = dict.fromkeys(np.flatnonzero(~gates.inside).tolist(), OUTSIDE)
    searched = _near_in_time(tracklets, new)
    starts = [_as_track(tracklets, item) for item in known]
    linked = stages.link(tracklets, starts, gates.inside, searched, rules, errors, pool, checkpoints)

    # An object with no new tracklet keeps its orbit to the last digit.
    fitted = {item.members: item for item in known}
    changed = [track for track in linked.tracks if track.members not in fitted]
    finals = _final_orbits(tracklets, linked, changed, rules.confirm, pool, checkpoints)
    for track, final in zip(changed, finals, strict=True):
        if final:
            fitted[track.members] = LinkedObject(track.members, final.orbit, final.p_value)
        else:
            reasons.update(dict.fromkeys(track.members, UNCONFIRMED))
    tracks = [track for track in linked.tracks if track.members in fitted]
    objects = [fitted[track.members] for track in tracks]

    numbers = {item.members: number for number, item in enumerate(objects)}
    may_follow = {
        numbers[join.later]: (numbers[join.earlier], join.log_odds)
        for join in sorted(linked.candidates, key=lambda join: join.gain)
        if join.later in numbers and join.earlier in numbers
    }
    manoeuvres = find_manoeuvres(linked.survey, list(numbers), [item.orbit for item in objects], pool)
    evidence = [log_odds(linked.survey, linked.excess, track) for track in tracks]
    owners = {k: number for group, number in numbers.items() for k in group}
    candidates = {
        k: sorted({owners[group[0]] for group in groups if group[0] in owners})
        for k, groups in linked.doubtful.items()
        if k not in owners
    }
    reasons.update(dict.fromkeys(candidates, DOUBTFUL))
    hints = linked.hints
    return Linking(objects, evidence, may_follow, manoeuvres, hints, reasons, candidates, searched, linked.errors)


def _as_track(tracklets: Tracklets, item: LinkedObject) -> Track:
    track = Track(item.members, rows_of([item.orbit])[0], 0.0)
    wander = item.orbit.wander
    if wander is None or wander.behaviour == BALLISTIC:
        return track
    kinds = None if wander.tumbling else kinds_of(wander, tracklets.table["first_s"].to_numpy()[list(item.members)])
    return track._replace(pieces=wander.pieces, kinds=kinds)


def _near_in_time(tracklets: Tracklets, new: Flags) -> Flags:
    """Which tracklets could make a seed with a new one."""
    clock = observing_clock(tracklets.attributables.epoch_s)
    times = clock[new]
    return np.searchsorted(times, clock - REACH_DAYS) < np.searchsorted(times, clock + REACH_DAYS, "right")


def _final_orbits(
    tracklets: Tracklets,
    linked: Linked,
    tracks: Sequence[Track],
    confirm: Propagator,
    pool: Pool,
    checkpoints: Checkpoints,
) -> list[FinalOrbit | None]:
    work = partial(_fit_tracks, linked.errors.applied(tracklets), linked.errors, linked.survey, confirm)
    finals: list[FinalOrbit | None] = []
    for block in slices(len(tracks), max(_SMALLEST_BLOCK, len(tracks) // _BLOCKS)):
        pool.report("Confirming orbits", block.start, len(tracks))
        some = tracks[block]
        name = f"orbits-{block.start}"
        if not (records := checkpoints.load(name)):
            parts = pool.map(work, [some[part] for part in slices(len(some), _TASK)])
            records = [_record(final) for part in parts for final in part]
            checkpoints.save(name, records)
        finals += map(_final, records)
    pool.report("Confirming orbits", len(tracks), len(tracks))
    return finals


def _fit_tracks(
    tracklets: Tracklets, errors: StationErrors, survey: Survey, confirm: Propagator, tracks: Sequence[Track]
) -> list[FinalOrbit | None]:
    """Each orbit is given at the first point of its last tracklet."""
    priors = {track.members: prior for prior, some in by_prior(survey, tracks) for track in some}
    return [
        final_orbit(
            station_angles(errors, tracklets, track.members),
            track.path,
            track.kinds,
            round(float(tracklets.raw.of(track.members[-1:])[0, TIME]), 6),
            priors[track.members],
            confirm,
        )
        for track in tracks
    ]


def _record(final: FinalOrbit | None) -> Record:
    if final is None:
        return {}
    orbit = final.orbit
    figures = {"row": rows_of([orbit])[0], "covariance": orbit.covariance_si, "p_value": final.p_value}
    wander = orbit.wander
    return figures | (vars(wander) | {"behaviour": BEHAVIOURS.index(wander.behaviour)} if wander else {})


def _final(record: Record) -> FinalOrbit | None:
    if not record:
        return None
    orbit = orbit_of(record["row"], record["covariance"])
    if "pieces" in record:
        model = float(record["swing_m2_kg"]), float(record["memory_days"]), BEHAVIOURS[int(record["behaviour"])]
        history = record["pieces"], record["process"], record["covariances"]
        orbit = replace(orbit, wander=Wander(*history, *model, record["habit"], record["burns"]))
    return FinalOrbit(orbit, float(record["p_value"]))
