"""The stages of the search, from the passes to the tracks that stand at its end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import ARCSEC, DAY
from orekit_iod.core.arrays import Flags, Floats
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.parallel import Pool
from orekit_iod.core.station import night_of
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.slow_errors import with_slow_errors_shown
from orekit_iod.fitting.stations import Arcs, estimate_station_errors
from orekit_iod.linking.chance import convincing, excess_log_densities
from orekit_iod.linking.following import Forecast, followed_tracks
from orekit_iod.linking.growth import REACH_DAYS
from orekit_iod.linking.merging.completion import completed
from orekit_iod.linking.merging.evidence import Merge
from orekit_iod.linking.merging.stage import merge_arcs, restore_objects
from orekit_iod.linking.mistimed import with_mistimed
from orekit_iod.linking.passes import Linker
from orekit_iod.linking.satellites import coasting_arcs, long_coasts, reconciled, station_kept_satellites
from orekit_iod.linking.sparse import hidden_by_noise, with_sparse_objects
from orekit_iod.linking.survey import Ages, Group, Survey, Track, observing_clock
from orekit_iod.linking.zones import passes
from orekit_iod.propagation.segments import segment_states
from orekit_iod.storage.checkpoint import Checkpoints
from orekit_iod.storage.codec import Record
from orekit_iod.tracklets.errors import CLOCK, POINTING, StationErrors, point_sigmas
from orekit_iod.tracklets.preparation import Tracklets

# Errors common to a tracklet, beyond those that are known, in units of the noise of one point: what the passes
# tolerate, and what is still allowed for once the stations' errors have been estimated.
_TOLERATED = 0.7
_UNKNOWN = 0.2
_NOISIER = 1.3  # points this much noisier than was assumed cost the passes more than a few true tracklets
_ROUNDS = 3  # tracks that were found under too small an error understate it, but each round gains much
_EDGE_S = 3 * DAY  # nights this near to the closed ones were judged better while those were open
# So many arcs of each station, of so many tracklets, show a night's shift to a fraction of one tracklet's error.
_SAMPLED_ARCS = 25
_SAMPLED_TRACKLETS = 12
_SAFE_TRACKLETS = 4  # fewer fit one orbit by chance in a crowded survey


@dataclass(frozen=True)
class Rules:
    """What makes an object: `least` tracklets and, if there is a `min_log_odds`, that much evidence for three."""

    least: int
    min_log_odds: float | None
    prior: Prior
    forces: ForceModel
    confirmed_by: str  # the name of a propagator, which is made only at the end, so that Java can start meanwhile
    check_all: bool = False  # whether it checks every final orbit, or a sample


class Linked(NamedTuple):
    """The tracks that the search ends with, and what the final fits and the tables need besides."""

    tracklets: Tracklets  # with the slow errors that the tracks show
    corrected: Tracklets  # the same, with the stations' `errors` applied
    survey: Survey
    tracks: list[Track]
    hints: list[Track]  # groups that are too small for an object
    candidates: list[Merge]  # arcs that may be of one object
    excess: Floats  # `chance.excess_log_densities`
    errors: StationErrors
    doubtful: dict[int, list[Group]]  # the satellites of which a tracklet may be


class Stored(NamedTuple):
    """What an update starts from: the earlier objects, the forecasts that can be trusted, and what is beyond doubt."""

    tracks: list[Track]
    forecasts: list[Forecast]
    settled: list[Group]  # the tracklets that keep their objects whatever the search finds


def link(
    tracklets: Tracklets,
    stored: Stored,
    inside: Flags,
    ages: Ages,
    rules: Rules,
    errors: StationErrors,
    pool: Pool,
    checkpoints: Checkpoints,
) -> Linked:
    """Run the passes from the `stored` tracks on. `errors` are those of the stations, as far as they are known.

    The slot filter searches the tracklets `inside` the region, and the passes those that it leaves near a new one.
    Stored objects that the new night leaves in no doubt are only followed, unless the stations' errors have changed.

    Stations understate their errors, so the passes tolerate a bias in each tracklet. If the tracks' residuals show more
    than that, the passes run again with the estimated errors. The arcs of each object are then merged.
    """
    least = rules.least if rules.min_log_odds is None else max(rules.least, _SAFE_TRACKLETS)
    known = stored.tracks
    earlier = errors
    fresh = _near_in_time(tracklets, ages.new)
    noisy: list[Track] = []
    corrected = lru_cache(maxsize=1)(StationErrors.applied)  # in an update, neither argument changes as a rule
    for number in range(_ROUNDS):
        survey = _survey(corrected(errors, tracklets), errors, rules, ages, _TOLERATED)
        kept = station_kept_satellites(survey, inside, [] if number else stored.settled, least, pool)
        taken = kept.tracklets
        usable = inside & ~np.isin(np.arange(len(survey)), [*range(ages.past), *taken])
        followed: dict[Group, Track] = {}
        if stored.forecasts and not number:
            sharp = _survey(corrected(errors, tracklets), errors, rules, ages, _UNKNOWN)
            followed = followed_tracks(sharp, stored.forecasts, taken, pool)
        held = np.isin(np.arange(len(survey)), [k for track in followed.values() for k in track.members])
        linker = Linker(survey, least, usable & fresh & ~held, pool)
        known = [track for track in known if track.members not in followed]
        known = [arc for track in known for arc in coasting_arcs(survey, track)]
        known = [track for track in known if 2 * len(taken.intersection(track.members)) < len(track.members)]
        _run_passes(linker, known, f"linking-{number}", checkpoints)
        known = [*linker.tracks, *followed.values()]
        assumed = errors
        noisy = noisy if number else hidden_by_noise(survey, known, usable, pool)
        noisy = [track for track in noisy if linker.assignment.owner.keys().isdisjoint(track.members)]
        coasts = [*known, *noisy, *long_coasts(survey, kept.tracks, least)]
        orbits = [(track.members, partial(segment_states, survey.forces, track.path)) for track in coasts]
        tracklets = with_slow_errors_shown(tracklets, orbits)
        arcs = with_mistimed(corrected(errors, tracklets), errors.stations, coasts, survey.forces)
        if followed and _errors_hold(tracklets, survey, errors, arcs, pool):
            break
        errors = estimate_station_errors(tracklets, errors.stations, arcs, rules.prior, survey.forces, pool)
        if ages.old.any():
            errors = errors.with_nights_of(earlier, tracklets.attributables.epoch_s[: ages.past + 1].max() + _EDGE_S)
        if errors.retimed(assumed, tracklets).any() or errors.site_errors_km.keys() - assumed.site_errors_km.keys():
            known = stored.tracks  # the wrong night or site has bent or split the tracks that were found
        elif _tolerable(tracklets, errors, assumed):
            break
        elif followed:
            known = stored.tracks  # a followed track may share tracklets with the others
        ages = ages._replace(examined=frozenset())  # What earlier updates decided rested on the wrong errors.
    hints = list(linker.hints.values())
    linker = linker.sharpened(_survey(corrected(errors, tracklets), errors, rules, ages, _UNKNOWN))
    survey = replace(linker.survey, false_rejection=Survey.false_rejection)
    excess = excess_log_densities(survey, [*kept.tracks, *linker.tracks, *followed.values()])
    if rules.min_log_odds is not None and rules.least < least:
        free = [hint for hint in hints if linker.assignment.owner.keys().isdisjoint(hint.members)]
        triples = [hint for hint in free if len(hint.members) == 3]
        linker.admit(convincing(survey, excess, triples, rules.min_log_odds, pool))
    found = linker.joined_by([*followed.values()])
    found = with_sparse_objects(survey, excess, found, usable, rules.least, pool)
    satellites, others, rests = reconciled(survey, kept, found, least, pool)
    hints += rests
    tracks = restore_objects(survey, stored.tracks, [*satellites, *others], pool)
    tracks = [track for track in tracks if track.kinds is not None or len(track.members) >= rules.least]
    tracks, candidates = merge_arcs(survey, excess, tracks, hints, least, pool)
    tracks = completed(survey, tracks, set(np.flatnonzero(inside & fresh).tolist()) - kept.doubtful.keys(), pool)
    return Linked(
        tracklets, corrected(errors, tracklets), survey, tracks, hints, candidates, excess, errors, kept.doubtful
    )


def unsearched(tracklets: Tracklets, arcs: Sequence[Track], ages: Ages, rules: Rules, errors: StationErrors) -> Linked:
    """What the final fits need, if the `arcs` and the stations' `errors` are taken as they are."""
    orbits = [(arc.members, partial(segment_states, rules.forces, arc.path)) for arc in arcs]
    tracklets = with_slow_errors_shown(tracklets, orbits)
    corrected = errors.applied(tracklets)
    survey = _survey(corrected, errors, rules, ages, _UNKNOWN)
    return Linked(tracklets, corrected, survey, list(arcs), [], [], excess_log_densities(survey, arcs), errors, {})


def _run_passes(linker: Linker, known: Sequence[Track], name: str, checkpoints: Checkpoints) -> None:
    """Run the passes that no checkpoint holds yet, and save each as it ends."""
    searches = passes(linker.survey.prior)
    done = 0
    if saved := checkpoints.load(name):
        done = int(saved[0]["passes"])
        standing, reserve, hints = ([_track(row) for row in saved[1:] if row["place"] == k] for k in range(3))
        linker.assignment.restore(standing, reserve)
        linker.hints = {track.members: track for track in hints}
    else:
        linker.adopt(known)
    for number in range(done, len(searches)):
        linker.pool.report("Linking", number, len(searches))
        linker.run(searches[number])
        places = linker.assignment.standing, linker.assignment.reserve, linker.hints
        rows = [_record(track, k) for k, tracks in enumerate(places) for track in tracks.values()]
        checkpoints.save(name, [{"passes": number + 1}, *rows])
    linker.pool.report("Linking", len(searches), len(searches))


def _survey(corrected: Tracklets, errors: StationErrors, rules: Rules, ages: Ages, unknown: float) -> Survey:
    """An object is seldom seen more than twice a night, so to the linker a night's error is one of each tracklet."""
    applied = errors.relocated(corrected).for_search()
    codes, names = applied.stations
    nights = np.array([errors.scatter(name).night_sigma_arcsec for name in names])[codes] * ARCSEC
    shared = np.hypot(unknown, nights / point_sigmas(applied))
    return Survey.build(applied, rules.prior, rules.forces, shared, ages)


def _near_in_time(tracklets: Tracklets, new: Flags) -> Flags:
    """Which tracklets could make a seed with a new one."""
    clock = observing_clock(tracklets.attributables.epoch_s)
    times = clock[new]
    return np.searchsorted(times, clock - REACH_DAYS) < np.searchsorted(times, clock + REACH_DAYS, "right")


def _errors_hold(tracklets: Tracklets, survey: Survey, stored: StationErrors, arcs: Arcs, pool: Pool) -> bool:
    """Whether an old catalogue's station errors hold for the new night, by a sample of the arcs that reach it.

    The sample must show no wrong clock, no wrong site, and about the same noise and biases.
    """
    new = survey.ages.new
    names = tracklets.table["station"]
    if not survey.ages.old.any() or not stored.estimates.keys() >= set(names) or stored.leaves_a_bias:
        return False
    sample: set[int] = set()
    for station in np.unique(survey.stations[new]):
        tonight = new & (survey.stations == station)
        seen = [number for number, (group, _) in enumerate(arcs) if tonight[list(group)].any()]
        if len(seen) < _SAMPLED_ARCS:
            return False
        steadiest = sorted(seen, key=lambda number: (len(arcs[number][1]) > 1, -len(arcs[number][0])))
        sample.update(steadiest[:_SAMPLED_ARCS])
    first, last = np.flatnonzero(new)[[0, -1]]
    latest = [
        ([k for k in group if k <= last][-_SAMPLED_TRACKLETS:], path)
        for group, path in (arcs[n] for n in sorted(sample))
    ]
    found = estimate_station_errors(tracklets, stored.stations, latest, survey.prior, survey.forces, pool)
    first_s = tracklets.attributables.epoch_s[first]
    clocks = (*found.night_clocks, *stored.night_clocks)  # a stored one may be of a file that is now replaced
    if found.leaves_a_bias or any(clock.night >= night_of(stored.stations[clock.station], first_s) for clock in clocks):
        return False
    return _tolerable(tracklets, found, stored) and _tolerable(tracklets, stored, found)


def _tolerable(tracklets: Tracklets, found: StationErrors, assumed: StationErrors) -> bool:
    """Whether what the stations were found to have beyond the assumed errors lies within the passes' tolerance."""
    speeds = np.linalg.norm(tracklets.attributables.rate, axis=1) / ARCSEC
    sigmas = point_sigmas(tracklets) / ARCSEC
    for name, own in tracklets.table.groupby("station").indices.items():
        new, old = (errors.scatter(name) for errors in (found, assumed))
        bias = found.biases_of([name])[0] - assumed.biases_of([name])[0]
        shared = [item.tracklet_sigma_arcsec**2 + item.night_sigma_arcsec**2 for item in (new, old)]
        variance = shared[0] - shared[1] + ((bias[CLOCK] * np.median(speeds[own])) ** 2 + sum(bias[POINTING] ** 2)) / 2
        tolerance = _TOLERATED * np.median(sigmas[own]) * old.noise_factor
        if variance > tolerance**2 or new.noise_factor > _NOISIER * old.noise_factor:
            return False
    return True


def _record(track: Track, place: int) -> Record:
    return {name: value for name, value in track._asdict().items() if value is not None} | {"place": place}


def _track(record: Record) -> Track:
    figures = float(record["score"]), float(record["p_value"])
    return Track(tuple(record["members"].astype(int).tolist()), record["orbit"], *figures, record.get("segments"))
