"""The tracklets that growth has passed over, because the radiation pressure varied more than the track had shown."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.core.parallel import Pool
from orekit_iod.kernels.attribution import GAIN
from orekit_iod.kernels.layout import SIZE, STATE_SIZE
from orekit_iod.linking.growth import REACH_DAYS, follow
from orekit_iod.linking.matching import match
from orekit_iod.linking.merging.proposals import is_intact
from orekit_iod.linking.survey import Survey, Track, orbits_of
from orekit_iod.linking.tasks import in_chunks

# How far a slowly tumbling object may be from its orbit of constant AMR: 20" at GEO, and a drift of as much in a day.
_STRAYING = np.diag(np.pad(np.repeat([4e3, 0.02], 3), (0, SIZE - STATE_SIZE))) ** 2
# A fragment whose spin has changed suddenly lies far outside the gate of its forecast, until a fit has seen the change.
_FRAGMENT_STRAYING = 4.0  # times as far as an intact object; a still vaguer forecast would not beat the clutter
_FRAGMENT_WIDENING = 4.0  # of the sigmas: such tracklets were seen up to eight sigmas out, where the gate holds five


def completed(survey: Survey, tracks: Sequence[Track], usable: set[int], pool: Pool) -> list[Track]:
    """The tracks, each with those of the `usable` tracklets that it explains and no other track does."""
    free = usable.difference(*(track.members for track in tracks))
    taken = np.where(np.isin(np.arange(len(survey)), list(free)), 0.0, np.inf)
    passive = [track for track in tracks if track.kinds is None]
    if not free:
        return sorted(tracks, key=lambda track: track.members)
    longer: list[Track] = in_chunks(pool, partial(_followed, survey.searching(np.array(sorted(free))), taken), passive)
    claims = np.bincount([k for track in longer for k in track.members], minlength=len(survey))
    grown = {
        track.members: other
        for track, other in zip(passive, longer, strict=True)
        if len(other.members) > len(track.members) and claims[list(other.members)].max() == 1
    }
    return sorted((grown.get(track.members, track) for track in tracks), key=lambda track: track.members)


def _followed(survey: Survey, taken: Floats, tracks: Sequence[Track]) -> list[Track]:
    """The smoother is costly, so a track is followed only if a free tracklet lies near its orbit of constant AMR.

    An intact object that is known to tumble is always followed.
    """
    fragments = np.array([not is_intact(track) for track in tracks])
    covariances = np.where(fragments, _FRAGMENT_STRAYING**2, 1.0)[:, None, None] * _STRAYING
    groups = [track.members for track in tracks]
    figures = match(survey, survey.log_clutter + taken, groups, orbits_of(tracks), covariances, REACH_DAYS)[1]
    hopeful = figures[..., GAIN].max(axis=1) > 0
    return [
        follow(survey, taken, REACH_DAYS, track, _FRAGMENT_WIDENING if fragment else 1.0)
        if near or not (fragment or track.segments is None)
        else track
        for track, fragment, near in zip(tracks, fragments, hopeful, strict=True)
    ]
