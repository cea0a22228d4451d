"""Linking a survey in passes, from the tightest prior and the shortest gaps to the loosest and longest."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from orekit_iod.core.arrays import Flags, Ints
from orekit_iod.core.parallel import Pool, slices
from orekit_iod.fitting.angles import Angles
from orekit_iod.kernels.measurement import WEIGHT
from orekit_iod.linking.assignment import Assignment
from orekit_iod.linking.growth import FARTHEST_DAYS, REACH_DAYS, extend, grow_seeds
from orekit_iod.linking.seeds import FREE, WITHHELD, Seeds, find_seeds
from orekit_iod.linking.survey import FALSE_REJECTION, Group, Survey, Track, weigh
from orekit_iod.linking.tasks import in_chunks
from orekit_iod.linking.zones import Pass
from orekit_iod.propagation.segments import segment_states

_FIRM = 6  # a track with fewer tracklets may be a mixture, so they still make seeds under tight priors
_TRUSTED = 1.0  # the least score of a track that is taken on trust: any rival with real evidence beats it
_FIRST_WAVE_DAYS = 0.5  # the seeds of one night
_MANY_FOUND = 4  # objects in one wave
# Tracklets of a poor track to try removing. A mis-tagged one attracts the orbit, so it need not fit worst.
_SUSPECTS = 8
# In an update, each stored track that grows challenges its own past, and one packing hears only so many challengers.
_OFFERED_TOGETHER = 16


class Linker:
    """The state of the search. `fresh` marks the tracklets that may make seeds.

    `hints` has, for each tracklet, the best group with it that was too small for an object.
    """

    def __init__(self, survey: Survey, least: int, fresh: Flags, pool: Pool) -> None:
        self.survey = survey
        self.fresh = fresh
        self.pool = pool
        self.assignment = Assignment(least, partial(in_chunks, pool, partial(weigh, survey)))
        self.hints: dict[Group, Track] = {}

    @property
    def tracks(self) -> list[Track]:
        """The standing tracks, in order of their first tracklets."""
        return [track for _, track in sorted(self.assignment.standing.items())]

    def admit(self, tracks: Sequence[Track]) -> None:
        """Accept tracks of free tracklets, though they are too small to compete, and extend them."""
        settled = set(self.assignment.standing)
        self.assignment.restore([track._replace(score=max(track.score, _TRUSTED)) for track in tracks], [])
        self._complete(settled, REACH_DAYS)

    def adopt(self, known: Sequence[Track]) -> None:
        """Start from the tracks of an earlier catalogue, and give them the first choice of the new tracklets."""
        self._trust(known)
        self._complete(set(), FARTHEST_DAYS, None if self.survey.ages.new.all() else _OFFERED_TOGETHER)

    def joined_by(self, followed: Sequence[Track]) -> list[Track]:
        """The standing tracks and those that were `followed` outside the search. Where they conflict, they compete."""
        owned = set(self.assignment.owner)
        waiting = list(followed)
        while contested := [track for track in waiting if not owned.isdisjoint(track.members)]:
            waiting = [track for track in waiting if owned.isdisjoint(track.members)]
            self.assignment.offer(self.assignment.weigh(contested))
            owned = set(self.assignment.owner)
        return sorted([*self.tracks, *waiting], key=lambda track: track.members)

    def run(self, search: Pass) -> None:
        settled = set(self.assignment.standing)
        prior, gaps_days, reopen = search
        seeds = find_seeds(self.survey, prior, gaps_days, self._owners(reopen), self.pool)
        # Most seeds of an object become needless once one has grown, so the waves stay small while they find many.
        days = _FIRST_WAVE_DAYS
        while len(seeds):
            wave = _disjoint(seeds, self.survey.clock, days)
            work = partial(grow_seeds, self.survey, prior, self._owners(True) == WITHHELD, self.assignment.least)
            tracks: list[Track] = in_chunks(self.pool, work, seeds[wave])
            before = len(self.assignment.standing)
            self.assignment.offer(tracks)
            for track in tracks:
                settled.add(track.members)
                if len(track.members) < self.assignment.least and track.score > -math.inf:
                    self.hints.setdefault(track.members, track)
            owners = self._owners(reopen)[seeds.pairs]
            live = (owners.min(axis=1) >= FREE) & ((owners[:, 0] != owners[:, 1]) | (owners[:, 0] == FREE))
            seeds = seeds[live & ~wave]
            days *= 2 if len(self.assignment.standing) < before + _MANY_FOUND else 1
        self._complete(settled, REACH_DAYS)
        self.hints = {
            group: track for group, track in self.hints.items() if self.assignment.owner.keys().isdisjoint(group)
        }

    def sharpened(self, survey: Survey) -> "Linker":
        """The same tracks, scored under the true noise of `survey`, which is less than the passes assumed.

        A track that then fits badly may lose tracklets, where that adds to the evidence. It is never dropped
        altogether. A stored object that has not changed was judged by an earlier update.
        """
        old = self.assignment
        sharp = Linker(survey.lenient, self.assignment.least, self.fresh, self.pool)
        new = sharp.assignment
        sharp._trust(self.tracks)
        new.offer(new.weigh(old.hopeful(old.reserve)))
        judged = set(survey.ages.examined)
        while tracks := [track for group, track in sorted(new.standing.items()) if group not in judged]:
            judged.update(track.members for track in tracks)
            poor = [track for track in tracks if track.p_value < FALSE_REJECTION]
            parts = [track._replace(members=part) for track in poor for part in _shortened(survey, track)]
            new.offer(new.weigh([part for part in parts if len(part.members) >= new.least]))
        freed = old.owner.keys() - new.owner.keys()
        claimants = {new.owner.get(k) for group in old.reserve if not freed.isdisjoint(group) for k in group}
        sharp._complete(new.standing.keys() - claimants, REACH_DAYS)
        return sharp

    def _trust(self, tracks: Sequence[Track]) -> None:
        """Accept tracks whatever their present score, until better ones take their tracklets."""
        self.assignment.restore(
            [track._replace(score=max(track.score, _TRUSTED)) for track in self.assignment.weigh(tracks)], []
        )

    def _complete(self, settled: set[Group], reach_days: float, together: int | None = None) -> None:
        """Extend the tracks that conflicts have left, which are those that are not `settled`."""
        while True:
            tracks = [track for group, track in sorted(self.assignment.standing.items()) if group not in settled]
            if not tracks:
                return
            longer = in_chunks(
                self.pool, partial(extend, self.survey, self._owners(True) == WITHHELD, reach_days), tracks
            )
            settled.update(track.members for track in (*tracks, *longer))
            for part in slices(len(longer), together or len(longer)):
                self.assignment.offer(longer[part])

    def _owners(self, reopen: bool) -> Ints:
        """The `owners` of `find_seeds`. With `reopen`, only firm tracks withhold their tracklets."""
        owners = np.full(len(self.survey), FREE)
        firm = max(_FIRM, self.assignment.least) if reopen else 0
        held = self.assignment.owner
        owners[list(held)] = [group[0] if len(group) < firm else WITHHELD for group in held.values()]
        return np.where(self.fresh, owners, WITHHELD)


def _disjoint(seeds: Seeds, clock: np.ndarray, days: float) -> Flags:
    """The best seeds that share no tracklet, among those that start within `days` of the earliest."""
    starts = clock[seeds.pairs[:, 0]]
    chosen = np.zeros(len(seeds), dtype=bool)
    used = set[int]()
    early = np.flatnonzero(starts <= starts.min() + days)
    for place, pair in zip(early.tolist(), seeds.pairs[early].tolist(), strict=True):
        if used.isdisjoint(pair):
            chosen[place] = True
            used.update(pair)
    return chosen


def _shortened(survey: Survey, track: Track) -> list[Group]:
    """Subsets of a group without a badly fitting tracklet: all the others if it is mis-tagged, or those on one side.

    The latter is what a burn calls for.
    """
    group = track.members
    angles = Angles.of(survey.points, group)
    misses = np.linalg.norm(angles.misses(segment_states(survey.forces, track.path, angles.times_s))[0], axis=1)
    worst = np.maximum.reduceat(misses * angles.points.rows[:, WEIGHT], angles.points.starts[:-1])
    cuts = np.argsort(-worst, kind="stable")[:_SUSPECTS].tolist()
    return sorted({part for k in cuts for part in (group[:k] + group[k + 1 :], group[:k], group[k + 1 :])})
