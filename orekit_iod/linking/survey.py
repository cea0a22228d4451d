"""A survey's tracklets as the linker sees them, and the evidence for a group of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import DAY, MU
from orekit_iod.core.angles import normalised
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.force_history import ForceHistory
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import conic_shape, keplerian_elements
from orekit_iod.core.region import PRESETS, overlap
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.evidence import log_likelihood, log_likelihoods
from orekit_iod.fitting.fits import Fits
from orekit_iod.fitting.least_squares import Groups, fit_orbits
from orekit_iod.fitting.motion.coasting import coasting
from orekit_iod.fitting.motion.thrust import thrusting
from orekit_iod.fitting.priors import CIRCULAR_E, Prior, weak_prior
from orekit_iod.fitting.smoother import ROUGH, Estimate, Guess
from orekit_iod.fitting.srp_models import HIGH_AMR_M2_KG
from orekit_iod.kernels.attributables import ANGLE_SIGMA, EPOCH, LINE, RATE_SIGMA, STATION_VELOCITY
from orekit_iod.kernels.attribution import Index
from orekit_iod.kernels.layout import (
    AMR,
    ROW_AMR,
    ROW_SIZE,
    ROW_STATE,
)
from orekit_iod.propagation.segments import as_segment
from orekit_iod.tracklets.attributable import attributable_rows
from orekit_iod.tracklets.errors import point_sigmas, with_shared_error
from orekit_iod.tracklets.points import Points
from orekit_iod.tracklets.preparation import Tracklets

Group = tuple[int, ...]
"""Tracklet numbers in ascending order, which is the order of time."""

FALSE_REJECTION = 1e-5  # of each step of a track's growth, of which a survey takes many thousands
_POOR_FIT = 0.01  # a p-value under which a high-AMR track is scored again, with a varying SRP
UNWEIGHED = math.nan  # the score of a track from the slot filter, or of a stored object. A final fit will weigh it.
ESTABLISHED = 8  # tracklets: a stored object with fewer may be a mixture, or may yet show that its SRP varies
ONE_NIGHT_S = DAY / 2  # a shorter arc gives no orbit that could be propagated across a gap
LONG_GAP_S = 10 * DAY  # an object may well be missed for less, in cloud or in daylight
GAP_COST = math.log(100)  # arcs with a longer gap are joined only at these odds, since a wrong join is hard to undo
_WALL_MARGIN = 0.15  # of the region's width: an orbit this near to the edge of the part near GEO may lie beyond it
BIN_S = 2400.0  # Kepler's laws alone carry a prediction across a bin of the index
_LONGEST_PAUSE_DAYS = 30.0  # no seed is tried across a longer one
# Rough densities for the likelihood ratio: of unrelated tracklets, in angles and in rates over the mean motion; and
# of objects, in direction and heading. Only their logarithms matter.
_CLUTTER = 1e4
_LOG_OBJECTS = 10.0


class Track(NamedTuple):
    """A group, its orbit row, and the log of how much likelier it is as one object than as clutter.

    A track with a varying SRP also has its orbit in `segments`. So has one that thrusts, along with the `kinds` of
    `fitting.burns` for its gaps. See the manual (equations.md, eq. 45).
    """

    members: Group
    orbit: Floats
    score: float
    p_value: float = 1.0
    segments: Floats | None = None
    kinds: Ints | None = None

    @property
    def path(self) -> Floats:
        """The orbit as segments, of which a constant AMR needs only one."""
        return as_segment(self.orbit) if self.segments is None else self.segments

    @property
    def guess(self) -> Guess:
        return Guess(self.path, self.kinds)


class Ages(NamedTuple):
    """Which tracklets are `new`, and which belong to an `old` object, one that also has closed tracklets.

    The first `past` tracklets lie before the open nights. They either constrain their objects' orbits, or are unlinked
    and may yet be claimed by a station-kept satellite. The `examined` groups are the stored objects that end before the
    first new tracklet.
    """

    new: Flags
    old: Flags
    past: int
    examined: frozenset[Group] = frozenset()

    def may_continue_another(self, group: Group) -> bool:
        """Whether an arc is worth testing as the later part of a merge, which an earlier update may have ruled out."""
        return not self.old[group[0]] and group not in self.examined


@dataclass(frozen=True, eq=False)
class Survey:
    """What every task of the linker needs. `prior` is the weak one of the whole region.

    `attributables` has the columns of `kernels.attributables`. `clock` is the `observing_clock`.
    """

    points: Points
    attributables: Floats
    stations: Ints
    index: Index
    clock: Floats
    prior: Prior
    forces: ForceModel
    ages: Ages
    false_rejection: float = FALSE_REJECTION

    @classmethod
    def build(
        cls, tracklets: Tracklets, prior: Prior, forces: ForceModel, shared: float | Floats, ages: Ages | None = None
    ) -> "Survey":
        """`shared` is a further error common to each tracklet, in units of the noise of one of its points."""
        attributables = tracklets.attributables
        rows = attributable_rows(attributables)
        shared_rad = shared * point_sigmas(tracklets)
        rows[:, ANGLE_SIGMA] = np.sqrt(attributables.covariance[:, 0, 0] + shared_rad**2)
        ages = ages or Ages(np.ones(len(rows), dtype=bool), np.zeros(len(rows), dtype=bool), 0)
        stations = tracklets.stations[0]
        index = _index(rows, stations, np.arange(ages.past, len(rows)))
        clock = observing_clock(attributables.epoch_s)
        return cls(with_shared_error(tracklets.normal, shared_rad), rows, stations, index, clock, prior, forces, ages)

    def __len__(self) -> int:
        return len(self.attributables)

    def searching(self, numbers: Ints) -> "Survey":
        """The survey in which a forecast is matched only with these tracklets."""
        return replace(self, index=_index(self.attributables, self.stations, numbers))

    @cached_property
    def near_geo(self) -> Prior | None:
        """The weak prior of the part of the region that is near GEO. It constrains the fit of one night's arc there."""
        region = overlap(self.prior.region, PRESETS["geo"])
        return weak_prior(region, self.prior.assumptions) if region else None

    @property
    def lenient(self) -> "Survey":
        """The survey without its χ² test, for tracks that have passed one and can fail only by having no orbit."""
        return replace(self, false_rejection=0.0)

    @property
    def log_clutter(self) -> float:
        """The log of the density of unrelated tracklets, per rad² and (rad/s)²."""
        a_min, a_max, *_ = (self.near_geo or self.prior).region.bounds_si
        return math.log(_CLUTTER * ((a_min + a_max) / 2) ** 3 / MU)

    def fit(self, groups: Groups, seeds: Floats, prior: Prior, hopeless: float = math.inf) -> Fits:
        return fit_orbits(self.points, groups, seeds, prior, self.forces, hopeless=hopeless)

    def tracks(self, groups: Sequence[Group], fits: Fits, prior: Prior) -> list[Track]:
        """The groups with their scores, which are minus infinity where the fit fails the acceptance test."""
        scores = np.full(len(groups), -math.inf)
        good = np.flatnonzero(fits.accepted(self.false_rejection) & np.isfinite(fits.chi2))
        if passed := [groups[k] for k in good.tolist()]:
            scores[good] = log_likelihoods(fits[good], prior) + self.worth(passed)
        scores[np.isnan(scores)] = -math.inf
        return [Track(*row) for row in zip(groups, fits.orbits, scores.tolist(), fits.p_value.tolist(), strict=True)]

    def smoothed(self, track: Track) -> tuple[Track, ForceHistory | None]:
        """The track fitted and scored with a radiation pressure that may vary, and its orbit if it has one."""
        found = coasting(Angles.of(self.points, track.members), track.path, self.prior, self.forces, ROUGH)
        scored = self._scored(track, found)
        return scored, found.history if found and scored.score > -math.inf else None

    def thrusting(self, track: Track) -> Track:
        """The track fitted and scored with the likeliest burns, for which the search starts from its `kinds`."""
        angles = Angles.of(self.points, track.members)
        return self._scored(track, thrusting(angles, track.guess, by_prior(self, [track])[0][0], self.forces))

    def _scored(self, track: Track, found: Estimate | None) -> Track:
        if found is None or not found.p_value >= self.false_rejection:
            return track._replace(score=-math.inf, p_value=0.0)
        score = log_likelihood(found) + self.worth([track.members])[0]
        segments = found.guess.segments
        return Track(track.members, segments[-1, :ROW_SIZE], float(score), found.p_value, segments, found.kinds)

    def worth(self, groups: Sequence[Group]) -> Floats:
        """The term that turns the log-likelihood of each group's whitened angles into a ratio against clutter.

        See the manual (equations.md, eq. 45).
        """
        members = np.concatenate(groups)
        starts = np.cumsum([0, *map(len, groups[:-1])])
        sigmas = self.attributables[members, ANGLE_SIGMA] * self.attributables[members, RATE_SIGMA]
        # Each normal point beyond two adds 2 to χ² on average, whatever the orbit.
        spare = self.points.starts[members + 1] - self.points.starts[members] - 2
        worth = spare - self.log_clutter - 2 * np.log(math.tau * sigmas)
        return np.add.reduceat(worth, starts) + _LOG_OBJECTS - self.gap_costs(groups)

    def gap_costs(self, groups: Sequence[Group]) -> Floats:
        """The penalty on each group's score for its long gaps: a margin of safety, and no part of the evidence."""
        epochs = self.attributables[:, EPOCH]
        long = [epochs[group[-1]] - epochs[group[0]] > LONG_GAP_S for group in groups]
        gaps = [
            np.sum(np.diff(epochs[list(group)]) > LONG_GAP_S) if any_ else 0
            for group, any_ in zip(groups, long, strict=True)
        ]
        return GAP_COST * np.array(gaps)


def by_prior(survey: Survey, tracks: Sequence[Track]) -> list[tuple[Prior, list[Track]]]:
    """Tracks, sorted by the weak prior to fit them under: that near GEO, or the whole region's."""
    near = np.zeros(len(tracks), dtype=bool)
    if survey.near_geo and survey.near_geo != survey.prior:
        a_min, a_max, e_max, i_min, i_max = survey.near_geo.region.bounds_si
        orbits = orbits_of(tracks)
        a, e, i = keplerian_elements(orbits[:, ROW_STATE]).T[:3]
        places = np.abs([(2 * a - a_min - a_max) / (a_max - a_min), e / e_max, (i - i_min) / (i_max - i_min)])
        near = (places.max(axis=0) < 1 - _WALL_MARGIN) & (orbits[:, ROW_AMR] < 2 * survey.near_geo.amr_sigma_m2_kg)
    parts = (survey.near_geo or survey.prior, near), (survey.prior, ~near)
    return [(prior, list(compress(tracks, chosen))) for prior, chosen in parts if chosen.any()]


def has_high_amr(orbits: Floats, covariances: Floats, sigmas: float = 1.0) -> Flags:
    """Which orbit rows have an AMR above `HIGH_AMR_M2_KG` by more than so many sigmas."""
    return orbits[:, ROW_AMR] > HIGH_AMR_M2_KG + sigmas * np.sqrt(np.abs(covariances[:, AMR, AMR]))


def may_have_high_amr(fits: Fits) -> Flags:
    """Which fits are worth trying with a varying SRP. A circular one is far likelier a mixture of slot neighbours."""
    eccentric = np.hypot(*conic_shape(fits.orbits[:, ROW_STATE])[1:]) > CIRCULAR_E
    return np.isfinite(fits.chi2) & has_high_amr(fits.orbits, fits.covariances) & eccentric


def weigh(survey: Survey, tracks: Sequence[Track]) -> list[Track]:
    """The tracks with their orbits fitted afresh, and their scores."""
    weighed = {track.members: survey.smoothed(track)[0] for track in tracks if track.segments is not None}
    for prior, some in by_prior(survey, [track for track in tracks if track.segments is None]):
        groups = [track.members for track in some]
        fits = survey.fit(groups, orbits_of(some), prior)
        for track, high_amr in zip(survey.tracks(groups, fits, prior), may_have_high_amr(fits), strict=True):
            rivals = [survey.smoothed(track)[0]] if high_amr and track.p_value < _POOR_FIT else []
            weighed[track.members] = max([track, *rivals], key=lambda item: item.score)
    return [weighed[track.members] for track in tracks]


def orbits_of(tracks: Sequence[Track]) -> Floats:
    return np.array([track.orbit for track in tracks]).reshape(-1, ROW_SIZE)


def observing_clock(epochs_s: Floats) -> Floats:
    """Days since the first of ascending epochs, less the days without any, so that a cloudy week is like one day."""
    pauses = np.diff(epochs_s, prepend=epochs_s[:1]) / DAY
    return np.cumsum(pauses - np.where(pauses < _LONGEST_PAUSE_DAYS, np.maximum(np.ceil(pauses - 1.5), 0), 0))


def _index(attributables: Floats, stations: Ints, numbers: Ints) -> Index:
    attributables = attributables[numbers]
    stations = stations[numbers]
    epochs = attributables[:, EPOCH]
    cells = np.floor(epochs / BIN_S).astype(int) * (stations.max(initial=0) + 1) + stations
    _, cell, counts = np.unique(cells, return_inverse=True, return_counts=True)
    pivots = np.argsort(cell, kind="stable")[np.cumsum(counts) - (counts + 1) // 2]
    east = normalised(attributables[:, STATION_VELOCITY : STATION_VELOCITY + 3])
    keys = np.sum(attributables[:, LINE : LINE + 3] * east, axis=1)
    order = np.lexsort((keys, pivots[cell]))
    pivots, starts = np.unique(pivots[cell][order], return_index=True)
    half_spans = np.maximum.reduceat(
        np.abs(epochs[order] - epochs[pivots].repeat(np.diff([*starts, len(order)]))), starts
    )
    return Index(numbers[order], keys[order], np.append(starts, len(order)), numbers[pivots], half_spans)
