"""Pairs of tracklets worth growing: found through an index on plane and phase, and ranked by likelihood."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.core.angles import normalised
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.parallel import Pool
from orekit_iod.fitting.models import LIGHT_M2_KG
from orekit_iod.fitting.priors import Prior
from orekit_iod.kernels import pairing
from orekit_iod.kernels.attributables import EPOCH, RATE_SIGMA
from orekit_iod.kernels.layout import ROW_SIZE, orbit_rows
from orekit_iod.kernels.pairing import MEAN_MOTION, PERTURBATION, RANGE, STATE, PairPrior
from orekit_iod.linking.survey import LONG_GAP_S, Survey

PARTNERS = 3  # seeds kept for each tracklet, looking forwards, and as many looking back
FREE = -1
WITHHELD = -2
_SLAB_DAYS = 0.25  # tracklets are looked up a slab at a time, short enough for one common epoch to serve it
_SLAB_TRACKLETS = 256  # and small enough to share among workers
_SIGMAS = 2.5  # for each tracklet of a pair
_MOST_START_COST = 16.0  # four sigmas from the prior
# What a relative error of the rates, and an unknown eccentricity, do to the plane and to the phase a radian later.
_NOISE_LEVER = 1.3
_E_LEVER = 2.3
_TYPICAL = 0.9  # the quantile of the errors that scales the tree's axes
_START_PAIRS = 3  # of the 25 that two eccentric orbits' starts make
_FURTHEST_STARTS = 0.8  # starts lie 0.4 apart in eccentricity, so a true pair has some that are nearer than this
_ECCENTRIC = 0.2  # above this sigma, a search starts from rising and falling orbits too


@dataclass(frozen=True, eq=False)
class Seeds:
    """Pairs (n, 2) with the earlier tracklet first, their first orbits, and their scores."""

    pairs: Ints
    orbits: Floats
    scores: Floats

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, which: slice | Ints | Flags) -> "Seeds":
        return Seeds(self.pairs[which], self.orbits[which], self.scores[which])

    def best(self, ends: tuple[int, ...]) -> "Seeds":
        """In order of score, those that are among the best few of the tracklet at any of the given ends."""
        ranked = self[np.lexsort((*self.pairs.T, -self.scores))]
        ranked = ranked[np.sort(np.unique(ranked.pairs, axis=0, return_index=True)[1])]
        kept = np.zeros(len(ranked), dtype=bool)
        for end in ends:
            order = np.argsort(ranked.pairs[:, end], kind="stable")
            kept[order] |= _ranks(ranked.pairs[order, end]) < PARTNERS
        return ranked[kept]


def find_seeds(survey: Survey, prior: Prior, gaps_days: tuple[float, float], owners: Ints, pool: Pool) -> Seeds:
    """The likeliest pairs that lie `gaps_days` apart on the survey's clock, and have a new tracklet.

    `owners` is WITHHELD or FREE for each tracklet, or else a number that those of one track share.
    """
    usable = np.flatnonzero(owners >= FREE)
    clock = survey.clock[usable]
    edges = np.flatnonzero(np.diff(np.floor(clock / _SLAB_DAYS), prepend=-1))
    edges = np.union1d(edges, np.arange(0, len(usable), _SLAB_TRACKLETS))
    new = survey.ages.new
    tasks = []
    for start, stop in zip(edges, np.append(edges, len(usable))[1:], strict=True):
        low, high = np.searchsorted(clock, [clock[start] + gaps_days[0], clock[stop - 1] + gaps_days[1]], "right")
        firsts = usable[start:stop]
        seconds = usable[low:high] if new[firsts].any() else usable[low:high][new[usable[low:high]]]
        if len(seconds):
            tasks.append((firsts, seconds))
    parts = [_NONE, *pool.map(partial(_pair_up, survey, prior, gaps_days, owners), tasks)]
    return Seeds(*map(np.concatenate, zip(*((p.pairs, p.orbits, p.scores) for p in parts), strict=True))).best((0, 1))


_NONE = Seeds(np.empty((0, 2), int), np.empty((0, ROW_SIZE)), np.empty(0))


def _pair_up(
    survey: Survey, prior: Prior, gaps_days: tuple[float, float], owners: Ints, task: tuple[Ints, Ints]
) -> Seeds:
    a_min, a_max, e_max, _, _ = prior.region.bounds_si
    pair_prior = PairPrior(a_min, a_max, e_max, prior.e_spread, prior.amr_m2_kg + prior.amr_sigma_m2_kg)
    radial = pair_prior.e_sigma * math.sqrt(2 * MU / (a_min + a_max))
    radial_velocities = np.array(
        [0.0, -radial, radial, -2 * radial, 2 * radial] if pair_prior.e_sigma > _ECCENTRIC else [0.0]
    )
    tracklets = np.concatenate(task).repeat(len(radial_velocities))
    later = np.arange(len(tracklets)) >= len(task[0]) * len(radial_velocities)
    starts = pairing.likeliest_starts(
        survey.attributables[tracklets], np.resize(radial_velocities, len(tracklets)), pair_prior
    )
    inside = starts[:, pairing.COST] < _MOST_START_COST
    tracklets = tracklets[inside]
    starts = starts[inside]
    split = int(np.sum(inside & ~later))
    if split in (0, len(starts)):
        return _NONE
    attributables = survey.attributables[tracklets]

    first, second = _neighbours(*_features(attributables, starts, split, pair_prior.e_sigma), split)
    one = tracklets[first]
    two = tracklets[second]
    gap = survey.clock[two] - survey.clock[one]
    wanted = (gap > gaps_days[0]) & (gap <= gaps_days[1]) & ((owners[one] != owners[two]) | (owners[one] == FREE))
    wanted &= survey.ages.new[one] | survey.ages.new[two]
    if prior.amr_sigma_m2_kg > LIGHT_M2_KG or prior.e_spread > _ECCENTRIC:
        # Across a long gap, so many light or eccentric orbits join any two tracklets that a pair says nothing.
        wanted &= attributables[second, EPOCH] - attributables[first, EPOCH] < LONG_GAP_S
    first = first[wanted]
    second = second[wanted]
    if len(radial_velocities) > 1:
        first, second = _likeliest_starts(starts, tracklets, first, second)
    scores, states = pairing.score_pairs(attributables, starts, first, second, pair_prior)
    good = np.isfinite(scores)
    first = first[good]
    second = second[good]
    orbits = orbit_rows(attributables[first, EPOCH], states[good], prior.amr_m2_kg)
    return Seeds(np.column_stack([tracklets[first], tracklets[second]]), orbits, scores[good]).best((0, 1))


def _likeliest_starts(starts: Floats, tracklets: Ints, first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Of the pairs of starts of each two tracklets, the few that are nearest in angular momentum and eccentricity."""
    position = starts[:, STATE : STATE + 3]
    velocity = starts[:, STATE + 3 :]
    momentum = np.cross(position, velocity)
    shape = np.hstack([normalised(momentum), np.cross(velocity, momentum) / MU - normalised(position)])
    invariants = np.column_stack([shape, np.log(np.linalg.norm(momentum, axis=1))])
    distances = np.linalg.norm(invariants[first] - invariants[second], axis=1)
    pairs = tracklets[first] * (tracklets.max() + 1) + tracklets[second]
    order = np.lexsort((distances, pairs))
    order = order[(_ranks(pairs[order]) < _START_PAIRS) & (distances[order] < _FURTHEST_STARTS)]
    return first[order], second[order]


def _ranks(keys: Ints) -> Ints:
    """The place of each of the ascending keys among its equals."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)


def _features(attributables: Floats, starts: Floats, split: int, e_sigma: float) -> tuple[Floats, Floats]:
    """Each orbit's pole and its place at one common time, scaled by their typical errors; and its own error."""
    position = starts[:, STATE : STATE + 3]
    velocity = starts[:, STATE + 3 :]
    pole = normalised(np.cross(position, velocity))
    up = normalised(position)
    epochs = attributables[:, EPOCH]
    turn = starts[:, MEAN_MOTION] * ((epochs[:split].mean() + epochs[split:].mean()) / 2 - epochs)
    place = up * np.cos(turn)[:, None] + np.cross(pole, up) * np.sin(turn)[:, None]
    noise = attributables[:, RATE_SIGMA] * starts[:, RANGE] / np.linalg.norm(velocity, axis=1)
    parallax = EARTH_RADIUS / starts[:, RANGE]
    tilt = np.hypot(_NOISE_LEVER * noise, parallax * e_sigma) + pairing.TILT_DRIFT * starts[:, PERTURBATION] * (
        1 + np.abs(turn)
    )
    phase = tilt + np.abs(turn) * (
        np.hypot(_NOISE_LEVER * noise, _E_LEVER * e_sigma) + pairing.PHASE_DRIFT * starts[:, PERTURBATION]
    )
    units = np.quantile(tilt, _TYPICAL), np.quantile(phase, _TYPICAL)
    radii = _SIGMAS * np.hypot(tilt / units[0], phase / units[1])
    return np.hstack([pole / units[0], place / units[1]]), radii


def _neighbours(points: Floats, radii: Floats, split: int) -> tuple[Ints, Ints]:
    """The pairs of a point before `split` and one after it that are nearer than the sum of their radii."""
    halves = np.arange(split), np.arange(split, len(points))
    found = []
    for near, far in (halves, halves[::-1]):
        lists = KDTree(points[far]).query_ball_point(points[near], 2 * radii[near], return_sorted=False)
        asking = near.repeat([*map(len, lists)])
        answer = far[np.fromiter(chain.from_iterable(lists), int)]
        # The point with the larger radius finds the pair.
        mine = radii[asking] >= radii[answer] if near is halves[0] else radii[asking] > radii[answer]
        found.append(np.sort([asking[mine], answer[mine]], axis=0))
    first, second = np.hstack(found)
    close = np.linalg.norm(points[first] - points[second], axis=1) < radii[first] + radii[second]
    return first[close], second[close]
