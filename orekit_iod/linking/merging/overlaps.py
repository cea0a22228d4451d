"""Proposes arcs that overlap, interleave or abut in time, and lie along one path on the sky.

A force that the search does not model, such as a small impulse or a varying radiation pressure, leaves such arcs: each
takes the tracklets that a constant AMR can still fit.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from orekit_iod.constants import ARCSEC, DAY
from orekit_iod.core.arrays import Floats
from orekit_iod.core.force_history import segment_numbers
from orekit_iod.fitting.burns import keeps_slot
from orekit_iod.kernels.attributables import ANGLE_SIGMA, EPOCH
from orekit_iod.kernels.layout import POSITION, ROW_STATE
from orekit_iod.linking.merging.gaps import SHORTEST_GAP_S
from orekit_iod.linking.merging.proposals import Proposal, burns_among, crowding, nearest, residuals_from, spans_of
from orekit_iod.linking.survey import Group, Survey, Track
from orekit_iod.propagation.segments import segment_states

_NEAR_M = 500e3  # between the two orbits on some day: an arc of one tracklet a night has a poor range
_NEAR_ANGLE = 120 * ARCSEC  # of one arc's tracklets from the other's orbit: a day's forecast of a tumbling fragment
_SIMULTANEOUS_S = 300.0  # in this time no unmodelled force moves an object by as much as the noise
_APART_SIGMAS = 5.0  # two tracklets of one object differ by more a few times in a million


class Overlapping:
    """The proposer. It keeps the daily positions of each arc, and looks only at the pairs that hold a new arc."""

    def __init__(self, survey: Survey, excess: Floats) -> None:
        self._survey = survey
        self._excess = excess
        self._places: dict[Group, Floats] = {}

    def __call__(self, arcs: Sequence[Track]) -> Iterator[Proposal]:
        survey = self._survey
        if not (new := _daily_places(survey, [arc for arc in arcs if arc.members not in self._places])):
            return
        self._places |= new
        places = [self._places[arc.members] for arc in arcs]
        owners = np.repeat(np.arange(len(arcs)), [len(own) for own in places])
        close = owners[KDTree(np.vstack(places)).query_pairs(1.0, output_type="ndarray")]
        neighbours = defaultdict[int, list[Track]](list)
        for first, second in np.unique(close, axis=0).tolist():
            if (arcs[first].members in new or arcs[second].members in new) and _open(survey, arcs[first], arcs[second]):
                neighbours[first].append(arcs[second])
        for first, others in neighbours.items():
            separations = np.array([_separation(survey, arcs[first], other) for other in others])
            for k in nearest(separations / _NEAR_ANGLE):
                pair = arcs[first], others[k]
                yield Proposal(pair, _start(*pair), -crowding(self._excess, pair))


def _daily_places(survey: Survey, arcs: Sequence[Track]) -> dict[Group, Floats]:
    """The day and the position (n, 4) at each midnight in and next to each arc, scaled so that near is under 1."""
    if not arcs:
        return {}
    days = [
        np.arange(first_s // DAY, (last_s + SHORTEST_GAP_S) // DAY + 1)
        for first_s, last_s in zip(*spans_of(survey, arcs), strict=True)
    ]
    paths = [arc.path for arc in arcs]
    offsets = np.cumsum([0, *map(len, paths[:-1])])
    numbers = [
        offset + segment_numbers(path, own * DAY) for offset, path, own in zip(offsets, paths, days, strict=True)
    ]
    all_days = np.concatenate(days)
    states = segment_states(survey.forces, np.concatenate(paths), all_days * DAY, np.concatenate(numbers))
    places = np.split(np.column_stack([2 * all_days, states[:, POSITION] / _NEAR_M]), np.cumsum([*map(len, days)])[:-1])
    return {arc.members: own[np.isfinite(own).all(axis=1)] for arc, own in zip(arcs, places, strict=True)}


def _open(survey: Survey, first: Track, second: Track) -> bool:
    """Whether neither an earlier update nor the slot filter, which sees a whole cluster, has told the arcs apart."""
    colocated = all(arc.kinds is not None and keeps_slot(arc.orbit[ROW_STATE]) for arc in (first, second))
    examined = {first.members, second.members} <= survey.ages.examined
    return not (colocated or examined or survey.ages.old[second.members[0]])


def _separation(survey: Survey, first: Track, second: Track) -> float:
    """The median jump in the residuals from a tracklet of one arc to the next, if that is of the other arc.

    It is infinite if the two are ever seen in different places at once.
    """
    start = _start(first, second)
    members = np.array(start.members)
    epochs, sigmas = survey.attributables[members][:, [EPOCH, ANGLE_SIGMA]].T
    steps = np.flatnonzero(np.diff(np.isin(members, first.members)))
    jumps = np.linalg.norm(np.diff(residuals_from(survey, start, members), axis=0)[steps], axis=1)
    apart = jumps > _APART_SIGMAS * np.hypot(sigmas[steps], sigmas[steps + 1])
    return math.inf if (apart & (np.diff(epochs)[steps] < _SIMULTANEOUS_S)).any() else float(np.median(jumps))


def _start(first: Track, second: Track) -> Track:
    """Both arcs on the orbit of the one with more tracklets, and with the burns of both."""
    members = tuple(sorted(first.members + second.members))
    kinds = None if first.kinds is None and second.kinds is None else burns_among(members, [first, second])
    return max(first, second, key=lambda arc: len(arc.members))._replace(members=members, kinds=kinds)
