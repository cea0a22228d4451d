"""Proposes arcs of an intact object on either side of a burn: one ends, another begins, and their orbits meet."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.fitting.burns import FEWEST_FOR_BURN, LARGE, keeps_slot, log_priors
from orekit_iod.kernels.attributables import EPOCH
from orekit_iod.kernels.layout import POSITION, ROW_STATE, VELOCITY
from orekit_iod.linking.merging.proposals import (
    Proposal,
    crowding,
    is_intact,
    nearest,
    residuals_from,
    spans_of,
    start_with_burn,
)
from orekit_iod.linking.survey import LONG_GAP_S, ONE_NIGHT_S, Survey, Track
from orekit_iod.propagation.segments import segment_states

_STEP_S = 1800.0  # at which two orbits are compared through a gap
# Two orbits that one burn connects pass this near, and this slowly: a step at that speed, and the errors of short arcs.
_NEAR_M = 100e3
_SLOW_M_S = 40.0
_LIKE_MOMENTUM = 0.05  # of the angular momentum: twice what those two can make of it, in a transfer orbit too
_NEAR_ANGLE = math.radians(1.0)  # as far as a burn of a few metres a second takes an object in a few days

_Pair = tuple[Track, Track, Floats | None]
"""An earlier arc, a later one, and the orbit from which both start if one of them is too short to have its own."""


def across_burns(survey: Survey, excess: Floats, hints: Sequence[Track], arcs: Sequence[Track]) -> Iterator[Proposal]:
    """One side of a burn may be one of the `hints`. Only one side need seem intact: a short arc leaves its AMR open.

    Where objects crowd, another is the likelier to turn up just where a burn would have taken this one.
    """
    tracks = [track for track in (*arcs, *_free(hints, arcs)) if is_intact(track) or track.segments is None]
    one_night = np.ptp(spans_of(survey, tracks), axis=0) <= ONE_NIGHT_S
    short = list(compress(tracks, one_night))
    long = list(compress(tracks, ~one_night))
    if not (intact := [track for track in long if is_intact(track)]):
        return
    meeting = [pair for pair in _meeting(survey, long) if is_intact(pair[0]) or is_intact(pair[1])]
    for earlier, later, path in (*meeting, *_passing(survey, intact, short)):
        if len(earlier.members + later.members) >= FEWEST_FOR_BURN:
            start = partial(start_with_burn, earlier, later, LARGE, path=path)
            pair = earlier, later
            yield Proposal(pair, start, -crowding(excess, pair), _known_burn(survey, earlier, later))


def _free(hints: Sequence[Track], arcs: Sequence[Track]) -> Iterator[Track]:
    """The best hints that share no tracklet with an arc or with each other."""
    taken = {k for arc in arcs for k in arc.members}
    for hint in sorted(hints, key=lambda hint: (-hint.score, hint.members)):
        if hint.score > 0 and taken.isdisjoint(hint.members):
            taken.update(hint.members)
            yield hint


def _meeting(survey: Survey, arcs: Sequence[Track]) -> Iterator[_Pair]:
    """Each arc with the later ones whose orbits come nearest to its own in the gap."""
    starts, ends = spans_of(survey, arcs)
    later = np.flatnonzero((starts > ends.min()) & _may_continue(survey, arcs))
    steps = np.arange(int(LONG_GAP_S / _STEP_S))
    firsts = np.ceil(starts[later] / _STEP_S).astype(int)
    pasts = np.array([_states(survey, arcs[k], first - steps) for k, first in zip(later.tolist(), firsts, strict=True)])
    for arc, end in zip(arcs, ends, strict=True):
        last = int(end // _STEP_S)
        near = np.flatnonzero((starts[later] > end) & (firsts - last < len(steps)))
        if not len(near):
            continue
        future = _states(survey, arc, np.arange(last, firsts[near].max() + 1))
        near = near[_alike(pasts[near, 0], future[firsts[near] - last])]
        places = (firsts[near] - last)[:, None] - steps
        misses = pasts[near] - future[np.maximum(places, 0)]
        distances = np.linalg.norm(misses / np.repeat([_NEAR_M, _SLOW_M_S], 3), axis=-1)
        least = np.where((places >= 0) & np.isfinite(distances), distances, np.inf).min(axis=1)
        yield from ((arc, arcs[k], None) for k in later[near[nearest(least)]].tolist())


def _may_continue(survey: Survey, arcs: Sequence[Track]) -> Flags:
    return np.array([survey.ages.may_continue_another(arc.members) for arc in arcs], dtype=bool)


def _states(survey: Survey, arc: Track, steps: Ints) -> Floats:
    return segment_states(survey.forces, arc.path, steps * _STEP_S)


def _alike(states: Floats, others: Floats) -> Flags:
    momentum, other = (np.cross(own[:, POSITION], own[:, VELOCITY]) for own in (states, others))
    return ~(np.linalg.norm(momentum - other, axis=1) > _LIKE_MOMENTUM * np.linalg.norm(momentum, axis=1))


def _passing(survey: Survey, arcs: Sequence[Track], short: Sequence[Track]) -> Iterator[_Pair]:
    """Each arc with the `short` ones, before or after it, that are seen nearest to its orbit."""
    firsts, lasts = spans_of(survey, short)
    outer_tracklets = np.array([(arc.members[0], arc.members[-1]) for arc in short])
    open_after = _may_continue(survey, short)
    for arc, open_before, start, end in zip(arcs, _may_continue(survey, arcs), *spans_of(survey, arcs), strict=True):
        gaps = np.maximum((firsts - end) * open_after, (start - lasts) * open_before)
        if not len(near := np.flatnonzero((gaps > 0) & (gaps < LONG_GAP_S))):
            continue
        angles = np.linalg.norm(residuals_from(survey, arc, outer_tracklets[near].ravel()), axis=1)
        for k in near[nearest(angles.reshape(-1, 2).max(axis=1) / _NEAR_ANGLE)]:
            yield (arc, short[k], arc.path) if firsts[k] > end else (short[k], arc, arc.path)


def _known_burn(survey: Survey, earlier: Track, later: Track) -> float:
    """A satellite that leaves a watched slot, or turns up in one, has made a large burn, whichever object it is.

    So that burn's rarity is no argument against the merge, as far as missing the satellite so long would be rarer.
    """
    clock = survey.clock
    missed = 0.0
    for track, unseen in ((earlier, clock[-1] - clock[earlier.members[-1]]), (later, clock[later.members[0]])):
        if keeps_slot(track.orbit[ROW_STATE]):
            days = np.ptp(clock[list(track.members)]) + 1
            missed = max(missed, len(track.members) * math.log1p(unseen / days))  # Poisson's law, at an uncertain rate
    gap_s = np.ptp(survey.attributables[[earlier.members[-1], later.members[0]], EPOCH])
    return float(np.clip(-log_priors(np.array([LARGE]), np.array([gap_s / DAY]), survey.prior.assumptions), 0, missed))
