"""Knowing a kept satellite again by its slot, after more unseen burns than its orbit could be followed through."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress

import numpy as np

from orekit_iod.constants import DAY, TURN
from orekit_iod.core.parallel import Pool
from orekit_iod.fitting.burns import ELECTRIC, LARGE, NORTH_SOUTH, keeps_slot
from orekit_iod.kernels.layout import ROW_STATE
from orekit_iod.linking.burn_joins import across_burn, is_intact, spans_of
from orekit_iod.linking.joins import Join, make_joins, sort_joins
from orekit_iod.linking.slots import THRUST_ODDS, slot_longitude
from orekit_iod.linking.survey import GAP_COST, LONG_GAP_S, Survey, Track
from orekit_iod.linking.tasks import in_chunks

_SAME_SLOT = math.radians(0.15)  # between the mean longitudes of two arcs: a box is 0.1° or 0.2° wide
_TENURE_S = 20 * 365.25 * DAY  # until another satellite takes a slot: a design life of 15 years is mostly outlasted


def joined_in_slots(survey: Survey, tracks: Sequence[Track], pool: Pool) -> tuple[list[Track], list[Join]]:
    """The tracks once each satellite that has its slot to itself is joined across long gaps; and the candidates."""
    arcs = {track.members: track for track in tracks}
    while True:
        standing = [arcs[group] for group in sorted(arcs)]
        sure, candidates = sort_joins(list(_returns(survey, standing)))
        if not (made := in_chunks(pool, partial(_borne_out, survey), sure)):
            return standing, [*_among_rivals(candidates), *sure]
        make_joins(arcs, made)


def _returns(survey: Survey, tracks: Sequence[Track]) -> Iterator[Join]:
    """Each satellite with those that appear in its slot long after it, at the odds that it has not been replaced."""
    kept = [track for track in tracks if is_intact(track) and keeps_slot(track.orbit[ROW_STATE])]
    if not kept:
        return
    starts, ends = spans_of(survey, kept)
    longitudes = np.array([slot_longitude(survey, track.members) for track in kept])
    young = ~survey.ages.old[[track.members[0] for track in kept]]
    for track, end, longitude in zip(kept, ends, longitudes, strict=True):
        near = np.abs((longitudes - longitude + math.pi) % TURN - math.pi) < _SAME_SLOT
        for later, start in compress(zip(kept, starts, strict=True), near & young & (starts > end + LONG_GAP_S)):
            odds = _TENURE_S / (start - end) / (1.0 if _is_electric(track) == _is_electric(later) else THRUST_ODDS)
            joined = across_burn(survey, track, later, NORTH_SOUTH)
            yield Join(track.members, later.members, joined, math.log(odds) - GAP_COST)


def _is_electric(track: Track) -> bool:
    return track.kinds is not None and bool((track.kinds == ELECTRIC).all())


def _borne_out(survey: Survey, joins: Sequence[Join]) -> list[Join]:
    """Those whose arcs fit one orbit, with no more thrust between them than keeping a slot takes."""
    made = []
    for join in joins:
        joined = survey.thrusting(join.joined)
        assert joined.kinds is not None
        if math.isfinite(joined.score) and joined.kinds[len(join.earlier) - 1] != LARGE:
            made.append(join._replace(joined=joined))
    return made


def _among_rivals(joins: Sequence[Join]) -> Iterator[Join]:
    """In a shared slot, a candidate's odds are also against those of its neighbours."""
    for join in joins:
        rivals = [
            other.log_odds
            for other in joins
            if other.later == join.later and other is not join and other.earlier[-1] > join.earlier[0]
        ]
        yield join._replace(gain=join.gain - float(np.logaddexp.reduce([0.0, *rivals])))
