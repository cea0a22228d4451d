"""Tracklets that an object would explain if it had manoeuvred."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.core.assumptions import Assumptions
from orekit_iod.core.orbit import Orbit, rows_of
from orekit_iod.core.parallel import Pool
from orekit_iod.fitting.burns import NORTH_SOUTH, variances_of
from orekit_iod.kernels.attributables import EPOCH
from orekit_iod.kernels.attribution import GAIN, MISS
from orekit_iod.kernels.layout import (
    SIZE,
    STATE_SIZE,
)
from orekit_iod.linking.growth import REACH_DAYS
from orekit_iod.linking.matching import match
from orekit_iod.linking.survey import ESTABLISHED, Ages, Group, Survey, has_high_amr
from orekit_iod.linking.tasks import in_chunks

_DELAY_S = 1e4  # a burn at a time that is not known has moved the object by its size times about so long
# Log-likelihood ratios against clutter: worth a mention in unlinked.csv, and worth a flag.
_LEAST_GAIN = 2.0
_LIKELY_GAIN = 6.0
_MISSING_S = 6 * 3600.0  # an object unseen for longer has had time to burn
_MISSING_GAIN = 10.0
_DOUBT = 4.0  # of colocated satellites, all are suspected whose gain is this near the best


class NearMiss(NamedTuple):
    gain: float
    miss_rad: float
    tracklet: int
    track: int


class Manoeuvres(NamedTuple):
    """By track number: which track each new arc `follows`, and those `suspected` from unlinked tracklets alone."""

    follows: dict[int, int]
    suspected: set[int]
    nearest: dict[int, NearMiss]  # by unlinked tracklet
    searched_from: dict[int, int]  # by track, the first tracklet that it was compared with


def find_manoeuvres(
    survey: Survey, groups: Sequence[Group], orbits: Sequence[Orbit], ignored: Sequence[int], pool: Pool
) -> Manoeuvres:
    """Look near each orbit for unlinked tracklets, and for the start of a track that begins after this one ends."""
    if not survey.prior.assumptions.manoeuvres:
        return Manoeuvres({}, set(), {}, {})
    clutter = np.full(len(survey), survey.log_clutter)
    starters = {k: number for number, group in enumerate(groups) if not survey.ages.old[group[0]] for k in group[:2]}
    clutter[[k for group in groups for k in group if k not in starters]] = np.inf
    clutter[list(ignored)] = np.inf
    # Only intact objects are tested: a high-AMR object has no engine, and goes missing because its SRP varies.
    covariances = np.reshape([orbit.covariance_si for orbit in orbits], (-1, SIZE, SIZE))
    intact = [
        (k, (groups[k], orbits[k])) for k in np.flatnonzero(~has_high_amr(rows_of(orbits), covariances, 3.0)).tolist()
    ]
    open_tracklets = survey.ages.past + np.flatnonzero(np.isfinite(clutter[survey.ages.past :]))
    searched_from = {k: _first_searched(survey.ages, groups[k]) for k, _ in intact}
    result = Manoeuvres({}, set(), {}, searched_from)
    if not len(open_tracklets):
        return result
    found = in_chunks(pool, partial(_near_misses, survey.searching(open_tracklets), clutter, searched_from), intact)
    epochs = survey.attributables[:, EPOCH]

    def claim(near: NearMiss) -> float:
        """An object that has been missing for a while is the likelier cause than a neighbour that was just seen."""
        return near.gain + _MISSING_GAIN * (epochs[near.tracklet] - epochs[groups[near.track][-1]] > _MISSING_S)

    for near in sorted(found, key=lambda near: (claim(near), near), reverse=True):
        later = starters.get(near.tracklet)
        last = groups[near.track][-1]
        if later is None:
            best = result.nearest.setdefault(near.tracklet, near)
            if near.tracklet > last and near.gain > _LIKELY_GAIN and claim(near) > claim(best) - _DOUBT:
                result.suspected.add(near.track)
        elif groups[later][0] > last and near.gain > _LIKELY_GAIN and near.track not in result.follows.values():
            result.follows.setdefault(later, near.track)
    return result


def _first_searched(ages: Ages, group: Group) -> int:
    """The tracklet at which the search starts. An earlier update has looked along the arc of an established object."""
    stored = tuple(k for k in group if not ages.new[k])
    established = stored in ages.examined and len(stored) >= ESTABLISHED
    return min(group[-1], int(ages.new.argmax())) if established else 0


def _one_burn(assumptions: Assumptions) -> Floats:
    """The covariance (SIZE, SIZE) that a routine burn adds to an orbit, in any direction."""
    variance = variances_of(np.array([NORTH_SOUTH]), np.ones(1), assumptions).mean()
    return variance * np.diag(np.pad(np.repeat([_DELAY_S**2, 1.0], 3), (0, SIZE - STATE_SIZE)))


def _near_misses(
    survey: Survey, clutter: Floats, searched_from: dict[int, int], tracks: Sequence[tuple[int, tuple[Group, Orbit]]]
) -> list[NearMiss]:
    groups, orbits = zip(*(track for _, track in tracks), strict=True)
    rows = rows_of(orbits)
    covariances = np.array([orbit.covariance_si for orbit in orbits]) + _one_burn(survey.prior.assumptions)
    firsts = [searched_from[number] for number, _ in tracks]
    found, figures = match(survey, clutter, groups, rows, covariances, REACH_DAYS, firsts)
    return [
        NearMiss(figures[n, k, GAIN], figures[n, k, MISS], int(found[n, k]), tracks[n][0])
        for n, k in np.argwhere(figures[..., GAIN] > _LEAST_GAIN)
    ]
