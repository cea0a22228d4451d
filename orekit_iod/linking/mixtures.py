"""Which objects may hold the tracklets of several satellites."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from orekit_iod.core.arrays import Flags
from orekit_iod.fitting.fits import FALSE_REJECTION
from orekit_iod.linking.chance import earth_fixed_places
from orekit_iod.linking.continuity import LinkedObject
from orekit_iod.linking.survey import LONG_GAP_S, Survey
from orekit_iod.tracklets.preparation import Tracklets

_NEAR = math.radians(0.15)  # across a slot's box: thrust can take a satellite to a neighbour that is this near
_NEAR_RATE = 0.05  # of Earth's spin: above the noise of a short tracklet, and below the motion of a passer-by
_SURE_LOG_ODDS = math.log(100)  # for an average tracklet, against its being a neighbour's


def possible_mixtures(tracklets: Tracklets, survey: Survey, objects: Sequence[LinkedObject]) -> Flags:
    """Which objects were seen twice at once by one station, or are in doubt among close neighbours.

    Burns can bend one orbit through the tracklets of several neighbours. Such an orbit fits badly, or else it needs so
    much freedom that it predicts its own tracklets little better than the density of the crowd does. Over a
    long gap, routine burns alone can take a satellite to where any of its neighbours is.
    """
    stations = survey.stations
    spans_s = tracklets.table[["first_s", "last_s"]].to_numpy(float)
    places = earth_fixed_places(survey) / [_NEAR, _NEAR, _NEAR_RATE, _NEAR_RATE]
    tree = KDTree(places)

    def is_seen_twice(members: list[int]) -> bool:
        own = np.array(members)[np.lexsort((spans_s[members, 0], stations[members]))]
        return bool(np.any((np.diff(stations[own]) == 0) & (spans_s[own[1:], 0] < spans_s[own[:-1], 1])))

    def longest_gap_s(item: LinkedObject) -> float:
        return float(np.diff(spans_s[list(item.members), 0]).max(initial=0))

    def is_in_doubt(item: LinkedObject) -> bool:
        history = item.orbit.wander
        burns_unseen = history is not None and history.has_engine and longest_gap_s(item) > LONG_GAP_S
        weak = item.log_odds < _SURE_LOG_ODDS * (len(item.members) - 1)
        return item.p_value < FALSE_REJECTION or weak or burns_unseen

    def is_crowded(members: list[int]) -> bool:
        neighbours = [set(near).difference(members) for near in tree.query_ball_point(places[members], 1.0)]
        return 2 * sum(map(bool, neighbours)) >= len(members)

    return np.array(
        [
            is_seen_twice(list(item.members)) or (is_in_doubt(item) and is_crowded(list(item.members)))
            for item in objects
        ],
        dtype=bool,
    )
