"""A survey's tracklets as the linker sees them, and the evidence for a group of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import DAY, MU
from orekit_iod.core.angles import normalised
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.fitting.estimates import Estimates
from orekit_iod.fitting.evidence import log_likelihoods
from orekit_iod.fitting.least_squares import Groups, fit_orbits
from orekit_iod.fitting.priors import Prior
from orekit_iod.kernels.attributables import ANGLE_SIGMA, EPOCH, LINE, RATE_SIGMA, STATION_VELOCITY
from orekit_iod.kernels.attribution import Index
from orekit_iod.kernels.layout import (
    ROW_SIZE,
)
from orekit_iod.tracklets.attributable import attributable_rows
from orekit_iod.tracklets.errors import point_sigmas, with_shared_error
from orekit_iod.tracklets.points import Points
from orekit_iod.tracklets.preparation import Tracklets

Group = tuple[int, ...]
"""Tracklet numbers in ascending order, which is the order of time."""

FALSE_REJECTION = 1e-5  # of each step of a track's growth, of which a survey takes many thousands
_BIN_S = 2400.0  # Kepler's laws alone carry a prediction across a bin of the index
_LONGEST_PAUSE_DAYS = 30.0  # no seed is tried across a longer one
# Rough densities for the likelihood ratio: of unrelated tracklets, in angles and in rates over the mean motion; and
# of objects, in direction and heading. Only their logarithms matter.
_CLUTTER = 1e4
_LOG_OBJECTS = 10.0


class Track(NamedTuple):
    """A group, its orbit row, and the log of how much likelier it is as one object than as clutter."""

    members: Group
    orbit: Floats
    score: float
    p_value: float = 1.0


@dataclass(frozen=True, eq=False)
class Survey:
    """What every task of the linker needs. `prior` is the weak one, under which all tracks are compared.

    `attributables` has the columns of `kernels.attributables`. `clock` is the `observing_clock`.
    """

    points: Points
    attributables: Floats
    index: Index
    clock: Floats
    prior: Prior
    forces: ForceModel
    false_rejection: float = FALSE_REJECTION

    @classmethod
    def build(cls, tracklets: Tracklets, prior: Prior, forces: ForceModel, shared: float) -> "Survey":
        """`shared` is a further error common to each tracklet, in units of the noise of one of its points."""
        attributables = tracklets.attributables
        rows = attributable_rows(attributables)
        rows[:, ANGLE_SIGMA] = np.sqrt(attributables.covariance[:, 0, 0] + (shared * point_sigmas(tracklets)) ** 2)
        index = _index(rows, tracklets.table["station"].factorize()[0])
        clock = observing_clock(attributables.epoch_s)
        return cls(with_shared_error(tracklets, shared).normal, rows, index, clock, prior, forces)

    def __len__(self) -> int:
        return len(self.attributables)

    @property
    def log_clutter(self) -> float:
        """The log of the density of unrelated tracklets, per rad² and (rad/s)²."""
        a_min, a_max, *_ = self.prior.region.bounds_si
        return math.log(_CLUTTER * ((a_min + a_max) / 2) ** 3 / MU)

    def fit(self, groups: Groups, seeds: Floats, prior: Prior, hopeless: float = math.inf) -> Estimates:
        return fit_orbits(self.points, groups, seeds, prior, self.forces, hopeless=hopeless)

    def tracks(self, groups: Sequence[Group], fits: Estimates, prior: Prior) -> list[Track]:
        """The groups with their scores, which are minus infinity where the fit fails the acceptance test."""
        scores = np.full(len(groups), -math.inf)
        good = np.flatnonzero(fits.accepted(self.false_rejection) & np.isfinite(fits.chi2))
        if passed := [groups[k] for k in good.tolist()]:
            members = np.concatenate(passed)
            sigmas = self.attributables[members, ANGLE_SIGMA] * self.attributables[members, RATE_SIGMA]
            # Each normal point beyond two adds 2 to χ² on average, whatever the orbit.
            spare = self.points.starts[members + 1] - self.points.starts[members] - 2
            worth = spare - self.log_clutter - 2 * np.log(math.tau * sigmas)
            starts = np.cumsum([0, *map(len, passed[:-1])])
            scores[good] = log_likelihoods(fits[good], prior) + np.add.reduceat(worth, starts) + _LOG_OBJECTS
        scores[np.isnan(scores)] = -math.inf
        return [Track(*row) for row in zip(groups, fits.orbits, scores.tolist(), fits.p_value.tolist(), strict=True)]


def weigh(survey: Survey, tracks: Sequence[Track]) -> list[Track]:
    """The tracks with their orbits fitted afresh, and their scores."""
    groups = [track.members for track in tracks]
    return survey.tracks(groups, survey.fit(groups, orbits_of(tracks), survey.prior), survey.prior)


def orbits_of(tracks: Sequence[Track]) -> Floats:
    return np.array([track.orbit for track in tracks]).reshape(-1, ROW_SIZE)


def observing_clock(epochs_s: Floats) -> Floats:
    """Days since the first of ascending epochs, less the days without any, so that a cloudy week is like one day."""
    pauses = np.diff(epochs_s, prepend=epochs_s[:1]) / DAY
    return np.cumsum(pauses - np.where(pauses < _LONGEST_PAUSE_DAYS, np.maximum(np.ceil(pauses - 1.5), 0), 0))


def _index(attributables: Floats, stations: Ints) -> Index:
    epochs = attributables[:, EPOCH]
    cells = np.floor(epochs / _BIN_S).astype(int) * (stations.max(initial=0) + 1) + stations
    _, cell, counts = np.unique(cells, return_inverse=True, return_counts=True)
    pivots = np.argsort(cell, kind="stable")[np.cumsum(counts) - (counts + 1) // 2]
    east = normalised(attributables[:, STATION_VELOCITY : STATION_VELOCITY + 3])
    keys = np.sum(attributables[:, LINE : LINE + 3] * east, axis=1)
    order = np.lexsort((keys, pivots[cell]))
    pivots, starts = np.unique(pivots[cell][order], return_index=True)
    half_spans = np.maximum.reduceat(
        np.abs(epochs[order] - epochs[pivots].repeat(np.diff([*starts, len(order)]))), starts
    )
    return Index(order, keys[order], np.append(starts, len(order)), pivots, half_spans)
