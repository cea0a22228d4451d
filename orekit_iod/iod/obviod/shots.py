"""Shots from the first tracklet of a pair to the second, and their Mahalanobis loss (Mann 2025, section 4.1.1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orekit_iod.constants import MU
from orekit_iod.core.angles import normalised
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.fitting.priors import Prior
from orekit_iod.iod.obviod.bfgs import Trials
from orekit_iod.iod.obviod.brackets import Function
from orekit_iod.iod.search import Candidates, Search
from orekit_iod.kernels.attributables import STATION
from orekit_iod.kernels.shooting import ARRIVAL, LEAD, Legs, element_changes, linearise, shoot
from orekit_iod.tracklets.attributable import Attributable, attributable_rows

Shot = Callable[[Ints, Floats, Floats], Floats]
"""Shoots along the legs with the given numbers, from first ranges and range rates. Returns the kernels' rows."""

THRESHOLD = 50.0  # of the squared Mahalanobis distance: generous, since the shared acceptance test has the last word
NO_BRACKET = "no bracket holds a root"
OVER_THRESHOLD = "loss over threshold"
# Steps in range and range rate: for the gradient of the loss, and for that of the perturbations.
_NUDGES = np.array([100.0, 0.02])
_MEASURED = np.array([5e4, 20.0])
_WALL_E = 0.01


@dataclass(frozen=True, eq=False)
class Shooting:
    """Legs between the tracklets of some pairs, any number a pair. Indexing picks legs.

    `propagations` has an entry for each pair, which counts the calls of the propagator for all its legs.
    """

    search: Search
    pair: Ints
    first: Attributable
    second: Attributable
    box: Floats  # (n, 4): the gates' bounds on the first range and range rate
    legs: Legs
    propagations: Ints

    @classmethod
    def between(cls, search: Search, pairs: Ints) -> "Shooting":
        """One two-body leg for each pair, of less than a revolution."""
        first, second = (search.tracklets.attributables[pairs[:, k]] for k in range(2))
        start, end = (
            ends.states(boxes[:, :2].mean(axis=1), boxes[:, 2:].mean(axis=1))
            for ends, boxes in zip((first, second), search.gates.boxes[pairs.T], strict=True)
        )
        up = normalised(start[:, :3])
        pole = normalised(np.cross(start[:, :3], start[:, 3:]))
        angle = np.arctan2(np.sum(np.cross(pole, up) * end[:, :3], axis=1), np.sum(up * end[:, :3], axis=1))
        rows = (attributable_rows(ends) for ends in (first, second))
        count = len(pairs)
        amr = np.full(count, float(search.prior.amr_m2_kg))
        legs = Legs(next(rows), next(rows), angle % (2 * np.pi), amr, np.zeros((count, 2, 3, 6)))
        return cls(
            search, np.arange(count), first, second, search.gates.boxes[pairs[:, 0]], legs, np.zeros(count, dtype=int)
        )

    def __len__(self) -> int:
        return len(self.pair)

    def __getitem__(self, which: Ints) -> "Shooting":
        legs = Legs(*(part[which] for part in self.legs))
        parts = self.pair[which], self.first[which], self.second[which], self.box[which]
        return Shooting(self.search, *parts, legs, self.propagations)

    @property
    def gap_s(self) -> Floats:
        return self.second.epoch_s - self.first.epoch_s

    def aimed(self, which: Ints, range_m: Floats, range_rate: Floats) -> Floats:
        """Shots that end abreast of the second line of sight, under the perturbations last measured."""
        return shoot(self.legs, *_contiguous(which, range_m, range_rate), True)

    def unaimed(self, which: Ints, range_m: Floats, range_rate: Floats) -> Floats:
        """Shots at the observed angular rates, under the perturbations last measured."""
        return shoot(self.legs, *_contiguous(which, range_m, range_rate), False)

    def propagated(self, which: Ints, range_m: Floats, range_rate: Floats) -> Floats:
        """Shots at the observed angular rates, each flown by the propagator."""
        shots = self.unaimed(which, range_m, range_rate)
        shots[:, ARRIVAL:LEAD] = self._propagate(which, shots[:, :ARRIVAL], self.legs.amr[which])
        return shots

    def second_range(self, which: Ints, shots: Floats) -> Floats:
        line = shots[:, ARRIVAL : ARRIVAL + 3] - self.legs.second[which, STATION : STATION + 3]
        return np.sqrt(np.einsum("mi,mi->m", line, line))

    def range_miss(self, shot: Shot, which: Ints, ranges: Floats) -> Function:
        """The shooting function of each leg (section 4.3.1): by how much a range rate overshoots the second range."""

        def miss(rows: Ints, range_rate: Floats) -> Floats:
            return self.second_range(which[rows], shot(which[rows], ranges[rows, 0], range_rate)) - ranges[rows, 1]

        return miss

    def measure(self, shot: Shot, which: Ints, range_m: Floats, range_rate: Floats) -> None:
        """Have the propagator show how the perturbations change the elements, along these shots and two near each."""
        legs = np.tile(which, 3)
        count = len(which)
        departures = shot(legs, *_with_neighbours(range_m, range_rate, _MEASURED))[:, :ARRIVAL].copy()
        amr = self.legs.amr[legs]
        gaps = self.gap_s[legs]
        total = element_changes(departures, self._propagate(legs, departures, amr), gaps)
        sunlit = np.zeros_like(total)
        if self.search.prior.amr_sigma_m2_kg and self.search.propagator.forces.radiation_pressure:
            sunlit = element_changes(departures, self._propagate(legs, departures, amr + 1), gaps) - total
        changes = np.stack([total - amr[:, None] * sunlit, sunlit]).reshape(2, 3, count, 6).transpose(2, 0, 1, 3)
        changes[:, :, 1:] = np.nan_to_num(changes[:, :, 1:] - changes[:, :, :1]) / _MEASURED[:, None]
        changes[:, :, 0] -= np.einsum("mpsk,sm->mpk", changes[:, :, 1:], np.stack([range_m, range_rate]))
        self.legs.changes[which] = changes

    def trials(self, shot: Shot, which: Ints, range_m: Floats, range_rate: Floats, *, prior: bool = True) -> Trials:
        """The loss of shots as a function of their two ranges, with its derivatives from two neighbouring shots."""
        legs = np.tile(which, 3)
        starts = _with_neighbours(range_m, range_rate, _NUDGES)
        shots = shot(legs, *starts)
        residuals, amr = self._residuals(legs, *linearise(self.legs, legs, *starts, shots), shot == self.aimed)
        if prior:
            residuals = np.hstack([residuals, shape_residuals(shots[:, :ARRIVAL], self.search.prior)])
        count = len(which)
        ranges = np.column_stack([starts[0], self.second_range(legs, shots)]).reshape(3, count, 2)
        seeds = np.column_stack([self.first.epoch_s[which], shots[:count, :ARRIVAL], amr[:count]])
        return Trials.from_residuals(ranges, residuals.reshape(3, count, residuals.shape[1]), range_rate, seeds)

    def candidates(self, found: Trials, no_orbit: str) -> Candidates:
        """From the minimum of each leg, the orbits under the threshold, and the stage at which each pair stopped."""
        reasons = np.full(len(self.propagations), no_orbit, dtype=object)
        reasons[self.pair[np.isfinite(found.loss)]] = OVER_THRESHOLD
        good = found.loss < THRESHOLD
        return Candidates(self.pair[good], found.seeds[good], reasons, self.propagations)

    def _propagate(self, which: Ints, departures: Floats, amr_m2_kg: Floats) -> Floats:
        arrivals = np.full((len(which), 6), np.nan)
        known = np.isfinite(departures.sum(axis=1) + amr_m2_kg)
        legs = which[known]
        arguments = self.first.epoch_s[legs], departures[known], amr_m2_kg[known], self.second.epoch_s[legs, None]
        arrivals[known] = self.search.propagator.propagate(*arguments)[:, 0]
        np.add.at(self.propagations, self.pair[legs], 1)
        return arrivals

    def _residuals(self, which: Ints, misses: Floats, partials: Floats, aimed: bool) -> tuple[Floats, Floats]:
        """The whitened residuals of the discriminator (Mann 2025, eq. 3.2), and the AMR that they suggest.

        The first attributable's covariance and the AMR's prior are carried to the second epoch. So is an aimed shot's
        trim of the first rate, as the error along the track that the observed rate would have left.
        """
        prior = self.search.prior
        offsets = np.column_stack([misses[:, 0], self.legs.amr[which] - prior.amr_m2_kg])
        rows = self._discriminator(aimed)[which]
        miss = rows @ (misses[:, 1, :, None] - partials @ offsets[..., None])
        by_first, by_amr = np.split(rows @ partials * [1, 1, 1, 1, prior.amr_sigma_m2_kg], [4], axis=2)
        covariance = by_first @ self.first.covariance[which] @ by_first.mT
        covariance += rows @ self.second.covariance[which] @ rows.mT
        white, effect = np.moveaxis(whitened(np.concatenate([miss, by_amr], axis=2), covariance), 2, 0)
        information = 1 + np.sum(effect**2, axis=1)
        sigmas = -np.sum(white * effect, axis=1) / information
        if prior.amr_sigma_m2_kg:
            sigmas = np.maximum(sigmas, -prior.amr_m2_kg / prior.amr_sigma_m2_kg)
        residuals = np.column_stack([white + effect * sigmas[:, None], sigmas])
        return residuals, prior.amr_m2_kg + prior.amr_sigma_m2_kg * sigmas

    def _discriminator(self, aimed: bool) -> Floats:
        """For each leg, the rows (n, k, 4) that pick from the second attributable what the loss compares."""
        rows = np.tile(np.eye(4), (len(self), 1, 1))
        if self.search.discriminator == "attributable":
            return rows
        rows[:, 1, :2] = normalised(self.second.sky_rates)
        return rows[:, 1:] if aimed else rows[:, 2:]


def whitened(columns: Floats, covariance: Floats) -> Floats:
    """Columns (m, k, c) divided by the Cholesky factors of covariances (m, k, k). NaN, not an error, if one fails."""
    work = np.concatenate([covariance, columns], axis=2)
    size = covariance.shape[1]
    for k in range(size):
        work[:, k] /= np.sqrt(np.where(work[:, k, k] > 0, work[:, k, k], np.nan))[:, None]
        work[:, k + 1 :] -= work[:, k, k + 1 : size, None] * work[:, k, None]
    return work[:, :, size:]


def orbit_shapes(states: Floats) -> tuple[Floats, Floats, Floats]:
    """The inverse semimajor axis, and e·cos and e·sin of the true anomaly."""
    position = states[..., :3]
    velocity = states[..., 3:6]
    radius = np.linalg.norm(position, axis=-1)
    speed2 = np.sum(velocity**2, -1)
    climb = np.sum(position * velocity, -1)
    momentum = np.sqrt(np.maximum(radius**2 * speed2 - climb**2, 0))
    return 2 / radius - speed2 / MU, momentum**2 / (MU * radius) - 1, momentum * climb / (MU * radius)


def shape_residuals(states: Floats, prior: Prior) -> Floats:
    """The refinement's weak prior on eccentricity and a soft wall at its bound, which hold a flat valley in check."""
    _, e_cos, e_sin = orbit_shapes(states)
    sigma = prior.e_sigma or prior.region.e_max / 2
    beyond = np.hypot(e_cos, e_sin) - prior.region.e_max
    return np.column_stack([e_cos / sigma, e_sin / sigma, np.maximum(beyond, 0) / _WALL_E])


def _contiguous(which: Ints, range_m: Floats, range_rate: Floats) -> tuple[Ints, Floats, Floats]:
    return np.ascontiguousarray(which, np.int64), np.ascontiguousarray(range_m), np.ascontiguousarray(range_rate)


def _with_neighbours(range_m: Floats, range_rate: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The ranges and range rates, then the same with a step in range, and with a step in range rate."""
    return np.add.outer([0, steps[0], 0], range_m).ravel(), np.add.outer([0, 0, steps[1]], range_rate).ravel()
