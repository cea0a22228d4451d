"""Tracklets that the search left because their night's clock was wrong: they lie on known orbits, early or late."""

from collections.abc import Mapping, Sequence

import numpy as np

from orekit_iod.constants import ARCSEC, DAY
from orekit_iod.core.angles import apparent_directions
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.station import Station, night_numbers
from orekit_iod.linking.survey import Group, Track
from orekit_iod.propagation.segments import segment_states
from orekit_iod.tracklets.preparation import Tracklets

_POOR_NIGHT = 0.75  # of the share of tracklets that constant-AMR tracks hold on a good night
_TRACKS = 40  # the longest ones, which are enough to show a night's error
_REACH_S = 5 * DAY  # how far a track's forecast is good to about a second
_ACROSS_RAD = 10 * ARCSEC  # and how far it may then be off across the track
_LARGEST_S = 120.0  # covers a clock on the wrong time scale, which TT is by 69 s
_ALIKE_S = 0.5  # two objects whose delays differ by less agree


def with_mistimed(
    tracklets: Tracklets, stations: Mapping[str, Station], tracks: Sequence[Track], forces: ForceModel
) -> list[tuple[Group, Floats]]:
    """Each track's tracklets and path, with those of poorly linked nights that several tracks miss by one delay.

    These only put the night before the estimator of the stations' errors, which judges it.
    """
    tracks = _distinct(tracks)
    epochs_s = tracklets.attributables.epoch_s
    nights = night_numbers([stations[name] for name in tracklets.table["station"]], epochs_s)
    steady = [number for number, track in enumerate(tracks) if track.segments is None]
    steady.sort(key=lambda number: -len(tracks[number].members))
    held = np.isin(np.arange(len(tracklets)), [k for number in steady for k in tracks[number].members])
    shares = np.bincount(nights, held) / np.bincount(nights)
    owners: dict[int, int] = {}
    for night in np.flatnonzero(shares < _POOR_NIGHT * np.quantile(shares, 0.75)) if steady else ():
        left = np.flatnonzero((nights == night) & ~held)
        near = [n for n in steady if np.abs(epochs_s[list(tracks[n].members)] - epochs_s[left[0]]).min() < _REACH_S]
        near = near[:_TRACKS]
        delays_s = np.reshape([_delays_s(tracklets, left, tracks[n], forces) for n in near], (-1, len(left)))
        owners |= {int(left[place]): near[row] for place, row in _agreeing(delays_s).items()}
    groups = [[k for k in track.members if k not in owners] for track in tracks]
    for k, number in owners.items():
        groups[number].append(k)
    return [(tuple(sorted(group)), track.path) for group, track in zip(groups, tracks, strict=True)]


def _distinct(tracks: Sequence[Track]) -> list[Track]:
    """The tracks without those that lie mostly within longer ones.

    The search makes such a track from an object's mistimed tracklets and the few earlier ones that still fit them.
    """
    held: set[int] = set()
    distinct = set()
    for track in sorted(tracks, key=lambda track: -len(track.members)):
        if 2 * len(held.intersection(track.members)) <= len(track.members):
            held.update(track.members)
            distinct.add(track.members)
    return [track for track in tracks if track.members in distinct]


def _delays_s(tracklets: Tracklets, chosen: Ints, track: Track, forces: ForceModel) -> Floats:
    """The clock error that would put each of the chosen tracklets on the track, or NaN if none would."""
    seen = tracklets.attributables
    states = segment_states(forces, track.path, seen.epoch_s[chosen])
    misses = apparent_directions(states, seen.observer_si[chosen, :3]) - seen.direction[chosen]
    rates = seen.rate[chosen]
    delays_s = np.sum(misses * rates, axis=1) / np.maximum(np.sum(rates**2, axis=1), 1e-30)
    across = np.linalg.norm(misses - rates * delays_s[:, None], axis=1)
    return np.where((across < _ACROSS_RAD) & (np.abs(delays_s) < _LARGEST_S), delays_s, np.nan)


def _agreeing(delays_s: Floats) -> dict[int, int]:
    """The first track (row) of each tracklet (column) that has the delay which most tracks share, if several do."""
    best: dict[int, int] = {}
    for delay_s in delays_s[np.isfinite(delays_s)]:
        alike = np.abs(delays_s - delay_s) < _ALIKE_S
        owners = {int(place): int(alike[:, place].argmax()) for place in np.flatnonzero(alike.any(axis=0))}
        best = max(best, owners, key=lambda found: len(set(found.values())))
    return best if len(set(best.values())) > 1 else {}
