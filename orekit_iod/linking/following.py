"""The stored objects that an update need not search for, because the new night agrees with their forecasts."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import chdtri

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats
from orekit_iod.core.orbit import Orbit, rows_of
from orekit_iod.core.parallel import Pool
from orekit_iod.fitting.fits import FALSE_REJECTION
from orekit_iod.kernels.attributables import EPOCH
from orekit_iod.kernels.attribution import CHI2, GAIN
from orekit_iod.linking.carrying import DOUBT
from orekit_iod.linking.growth import FARTHEST_DAYS, SURE_GAIN
from orekit_iod.linking.matching import match, match_tumbling
from orekit_iod.linking.survey import ESTABLISHED, UNWEIGHED, Group, Survey, Track, weigh
from orekit_iod.linking.tasks import in_chunks

_LONGEST_UPDATE_S = 1.5 * DAY  # the tracklets of several nights are better taken one by one, each fit finding the next
_USUAL_CHI2 = chdtri(4, DOUBT)  # of a tracklet's angles and rates

Forecast = tuple[Track, Orbit]
"""A stored object whose orbit fits its tracklets, as a track and as the orbit with its covariance."""


def followed_tracks(survey: Survey, forecasts: Sequence[Forecast], taken: set[int], pool: Pool) -> dict[Group, Track]:
    """The passive objects that are in no doubt, with their new tracklets, under their members before the update.

    Every new tracklet in such an object's gate is a sure match, lies in no other's gate, and fits its orbit. An object
    with an empty gate is not fitted at all. None has a tracklet that is `taken` by the satellites in their slots.
    """
    new = np.flatnonzero(survey.ages.new)
    if not len(new) or np.ptp(survey.attributables[new, EPOCH]) > _LONGEST_UPDATE_S:
        return {}
    established = [
        (track, orbit)
        for track, orbit in forecasts
        if track.kinds is None and len(track.members) >= ESTABLISHED and track.members[-1] < new[0]
    ]
    if not established:
        return {}
    gated = in_chunks(pool, partial(_gated, survey.searching(new)), established)
    claims = Counter(k for track, _ in gated for k in track.members)
    clear = {}
    unchecked = {}
    for (stored, _), (track, figures) in zip(established, gated, strict=True):
        alone = taken.isdisjoint(track.members) and all(claims[k] == 1 for k in track.members)
        if alone and (figures[:, GAIN] > SURE_GAIN).all():
            clear[stored.members] = track
            # A fit under a varying SRP is costly, and has no better test of the new tracklets than the forecast had.
            if len(figures) and (track.segments is None or figures[:, CHI2].max() > _USUAL_CHI2):
                unchecked[stored.members] = track
    clear.update(zip(unchecked, in_chunks(pool, partial(weigh, survey), [*unchecked.values()]), strict=True))
    return {group: track for group, track in clear.items() if track.p_value > FALSE_REJECTION}


def _gated(survey: Survey, forecasts: Sequence[Forecast]) -> list[tuple[Track, Floats]]:
    """Each track with all the tracklets in the gate of its forecast, and their figures from `match`."""
    clutter = np.full(len(survey), survey.log_clutter)
    matches = {}
    if steady := {track.members: orbit for track, orbit in forecasts if not orbit.wander}:
        covariances = np.array([orbit.covariance_si for orbit in steady.values()])
        together = match(survey, clutter, [*steady], rows_of([*steady.values()]), covariances, FARTHEST_DAYS)
        matches = dict(zip(steady, zip(*together, strict=True), strict=True))
    gated = []
    for track, orbit in forecasts:
        if orbit.wander:
            found, figures, segments = match_tumbling(survey, clutter, track.members, orbit.wander, FARTHEST_DAYS)
            track = track if track.segments is None or (found < 0).all() else track._replace(segments=segments)
        else:
            found, figures = matches[track.members]
        members = (*track.members, *sorted(found[found >= 0].tolist()))
        gated.append((track._replace(members=members, score=UNWEIGHED), figures[found >= 0]))
    return gated
