"""Proposes arcs on either side of a long gap, where the forecast of one agrees with the orbit of the other."""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.force_history import ForceHistory, segment_numbers
from orekit_iod.core.parallel import Pool
from orekit_iod.kernels.attributables import EPOCH
from orekit_iod.kernels.elements import HX, HY, LONGITUDE, MOTION
from orekit_iod.kernels.layout import ROW_AMR, ROW_EPOCH, ROW_STATE, STATE
from orekit_iod.kernels.segments import element_differences, elements_at
from orekit_iod.linking.merging.proposals import Proposal, nearest, residuals_from, spans_of
from orekit_iod.linking.survey import ESTABLISHED, LONG_GAP_S, ONE_NIGHT_S, Group, Survey, Track, weigh
from orekit_iod.linking.tasks import in_chunks
from orekit_iod.propagation.segments import forecast, segment_states

LONGEST_GAP_S = 70 * DAY  # two spells of moonlight with the run between them lost
SHORTEST_GAP_S = 1.5 * DAY  # arcs on successive nights need no forecast, and are left to `overlaps`
_MOST_CHI2 = 100.0  # of six elements: generous, since a short arc may understate how its radiation pressure varies
# On the sky, for each m²/kg: over ten times what a radiation pressure that is wholly wrong would do.
_DAILY_STRAYING = np.radians(0.5)
# Of that, as a sigma of the other elements. At `_MOST_CHI2` it allows twice what all of the radiation pressure does to
# the eccentricity of a GEO.
_SLOW_SHARE = 0.005
# These many m²/kg are added to the AMR of an established arc and of a shorter one, for the errors of its fit.
_UNSURE_AMR = 1.0
_SHORT_ARC_AMR = 10.0
_SECOND_ORDER = 1e-3  # what a radian along the track does to the other elements: the largest perturbation ratio


class _Onset(NamedTuple):
    """An arc as the smoother fits it, and the covariance of the elements of its first segment."""

    arc: Track
    covariance: Floats


class AcrossGaps:
    """The proposer. A forecast is costly, so an arc gets another only when one of its partners has been merged."""

    def __init__(self, survey: Survey, pool: Pool) -> None:
        self._survey = survey
        self._pool = pool
        self._onsets: dict[Group, _Onset | None] = {}
        self._partners: dict[Group, set[Group]] = {}

    def __call__(self, arcs: Sequence[Track]) -> list[Proposal]:
        survey = self._survey
        arcs = [arc for arc in arcs if arc.kinds is None]
        starts, ends = spans_of(survey, arcs)
        earlier = compress(arcs, ends < starts.max(initial=-np.inf) - SHORTEST_GAP_S)
        later = compress(arcs, starts > ends.min(initial=np.inf) + SHORTEST_GAP_S)
        young = {arc.members: arc for arc in later if survey.ages.may_continue_another(arc.members)}
        new = {group: arc for group, arc in young.items() if group not in self._onsets}
        self._onsets.update(zip(new, in_chunks(self._pool, partial(_onsets, survey), [*new.values()]), strict=True))
        if not (onsets := [onset for group in young if (onset := self._onsets[group])]):
            return []
        self._partners = {group: own for group, own in self._partners.items() if own <= young.keys()}
        waiting = [arc for arc in earlier if arc.members not in self._partners]
        self._partners |= {arc.members: set() for arc in waiting}
        proposals: list[Proposal] = in_chunks(self._pool, partial(_proposals, survey, onsets), waiting)
        for proposal in proposals:
            self._partners[proposal.groups[0]].add(proposal.groups[1])
        return proposals


def cut_at_weak_gaps(survey: Survey, tracks: Sequence[Track], least: int, pool: Pool) -> list[Track]:
    """The tracks, with those cut in two that cross a long gap from a single night.

    Growth takes the first arc that fits beyond a gap. Once cut, a track has to win its other half against any rival.
    """
    whole = []
    halves = []
    for track in tracks:
        epochs = survey.attributables[list(track.members), EPOCH]
        for k in np.flatnonzero(np.diff(epochs) > LONG_GAP_S) + 1:
            weak = min(np.ptp(epochs[:k]), np.ptp(epochs[k:])) < ONE_NIGHT_S
            untested = track.members not in survey.ages.examined
            if weak and untested and track.kinds is None and least <= k <= len(epochs) - least:
                halves += [track._replace(members=part) for part in (track.members[:k], track.members[k:])]
                break
        else:
            whole.append(track)
    return whole + in_chunks(pool, partial(weigh, survey), halves)


def _onsets(survey: Survey, arcs: Sequence[Track]) -> list[_Onset | None]:
    fits = map(survey.smoothed, arcs)
    return [_Onset(arc, history.covariances[0, STATE, STATE].copy()) if history else None for arc, history in fits]


def _proposals(survey: Survey, onsets: Sequence[_Onset], arcs: Sequence[Track]) -> list[Proposal]:
    firsts = np.array([onset.arc.path[0] for onset in onsets])
    covariances = np.array([onset.covariance for onset in onsets])
    openers = np.array([onset.arc.members[0] for onset in onsets])
    proposals = []
    for arc in arcs:
        gaps = firsts[:, ROW_EPOCH] - survey.attributables[arc.members[-1], EPOCH]
        near = np.flatnonzero((gaps > SHORTEST_GAP_S) & (gaps < LONGEST_GAP_S))
        hopeful = len(near) and _may_reach(survey, arc, openers[near], firsts[near], covariances[near])
        arc, history = survey.smoothed(arc) if hopeful else (arc, None)
        if history is None:
            continue
        history = forecast(survey.forces, history, history.times_s[0], firsts[near, ROW_EPOCH].max())
        for k in near[nearest(_misfits(history, firsts[near], covariances[near]) / _MOST_CHI2)]:
            later = onsets[k].arc
            path = np.vstack([history.segments[history.times_s < later.path[0, ROW_EPOCH]], later.path])
            proposals.append(Proposal((arc, later), arc._replace(members=arc.members + later.members, segments=path)))
    return proposals


def _may_reach(survey: Survey, arc: Track, openers: Ints, firsts: Floats, covariances: Floats) -> bool:
    """Whether an arc is worth a forecast to the later arcs that have these first tracklets and first segments.

    A stored object of several nights must pass near such a tracklet, on an orbit like its arc's.
    """
    first_s, last_s = spans_of(survey, [arc])[:, 0]
    if arc.members not in survey.ages.examined or last_s - first_s < SHORTEST_GAP_S:
        return True
    amr = abs(arc.orbit[ROW_AMR]) + (_UNSURE_AMR if len(arc.members) >= ESTABLISHED else _SHORT_ARC_AMR)
    straying = _DAILY_STRAYING * amr * (firsts[:, ROW_EPOCH] - last_s) / DAY
    states = segment_states(survey.forces, arc.path, firsts[:, ROW_EPOCH])
    misses = element_differences(firsts[:, ROW_STATE].copy(), states)[:, :LONGITUDE]
    elements = elements_at(arc.path[-1])
    units = np.ones(LONGITUDE)
    units[MOTION] = elements[MOTION]
    units[[HX, HY]] = 1 + elements[HX] ** 2 + elements[HY] ** 2
    allowances = (_SLOW_SHARE * straying[:, None, None]) ** 2 * np.eye(LONGITUDE)
    spreads = covariances[:, :LONGITUDE, :LONGITUDE] / np.outer(units, units) + allowances
    if not (alike := ~(_chi2(misses / units, spreads) > _MOST_CHI2)).any():
        return False
    return not (np.linalg.norm(residuals_from(survey, arc, openers[alike]), axis=1) > straying[alike]).all()


def _misfits(history: ForceHistory, firsts: Floats, covariances: Floats) -> Floats:
    """The χ² between a forecast and the first segments of other arcs, with errors of second order as noise."""
    numbers = segment_numbers(history.segments, firsts[:, ROW_EPOCH])
    misses = element_differences(firsts[:, ROW_STATE].copy(), history.segments[numbers, ROW_STATE])
    units = np.where(np.arange(6) == MOTION, elements_at(history.segments[0])[MOTION], 1.0)
    spreads = (history.covariances[numbers, STATE, STATE] + covariances) / np.outer(units, units)
    second_order = _SECOND_ORDER**2 * spreads[:, LONGITUDE, LONGITUDE, None, None] * np.eye(6)
    return _chi2(misses / units, spreads + second_order)


def _chi2(misses: Floats, covariances: Floats) -> Floats:
    """It is infinite where the covariance is not finite."""
    usable = np.isfinite(covariances).all(axis=(1, 2))
    columns = misses[usable, :, None]
    chi2 = np.full(len(misses), np.inf)
    chi2[usable] = np.sum(columns * np.linalg.solve(covariances[usable], columns), axis=(1, 2))
    return chi2
