"""One object's points as a least-squares problem: residuals, outlier editing, priors and the covariance.

The compiled propagator brings the orbit close and sorts out the outliers in milliseconds. That leaves Orekit's
estimator, which has neither priors nor a cheap way to change its mind about a point, only the last few steps.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC, MU
from orekit_iod.core.angles import from_sky, normalised, on_sky, sky_residuals
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.station import Station
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.residuals import robust_scale
from orekit_iod.kernels.layout import (
    AMR,
    POSITION,
    SIZE,
    STATE,
    STEPS,
    VELOCITY,
)
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.tracklets.points import shares
from orekit_iod.tracklets.sightlines import Sites, observed_directions, observed_rates

# Priors far wider than any real bias, which only keep a bias that the data do not show from running away.
BIAS_SIGMAS = dict.fromkeys(("ra", "dec", "azimuth", "elevation"), 100 * ARCSEC) | {"clock": 10.0}
_STATE_SIGMAS = np.repeat([1e8, 1e4], 3)  # no knowledge, but the normal equations can always be solved
_SETTLED = 1e-3  # of one point's share of the cost
_ITERATIONS = 25
_HALVINGS = 12
_EDITS = 10


@dataclass(frozen=True, eq=False)
class Solution:
    """`values` are the state at `epoch_s`, the area-to-mass ratio, and then the biases; `kept` the points in use."""

    epoch_s: float
    values: Floats
    kept: Flags

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.epoch_s, self.values[STATE], float(self.values[AMR]))


@dataclass(frozen=True, eq=False)
class Arc:
    """The rows of one object, the compiled `propagator`, and what to solve for. `biases` are (station, kind)."""

    rows: pd.DataFrame
    stations: Mapping[str, Station]
    propagator: Propagator
    prior: Prior
    biases: tuple[tuple[str, str], ...]
    use_rates: bool
    outlier_sigma: float

    @cached_property
    def times_s(self) -> Floats:
        return np.asarray(self.rows["time_s"], dtype=float)

    @cached_property
    def sites(self) -> Sites:
        return Sites.of(self.rows, self.stations)

    @cached_property
    def observed(self) -> Floats:
        return observed_directions(self.rows)

    @cached_property
    def rates(self) -> Floats:
        return observed_rates(self.rows)

    @cached_property
    def _shared_sigmas(self) -> Floats:
        return np.array([self.stations[name].tracklet_sigma_arcsec for name in self.rows["station"]]) * ARCSEC

    @cached_property
    def sigmas(self) -> Floats:
        """Of the two angles and the two rates (n, 4); infinite for a rate that is absent or not to be used."""
        angle = np.hypot(self.rows["sigma_arcsec"].to_numpy() * ARCSEC, self._shared_sigmas)
        rate = self.rows.reindex(columns=["rate_sigma_arcsec_s"]).to_numpy(float)[:, 0] * ARCSEC
        rate = np.where(self.use_rates & (rate > 0) & np.isfinite(self.rates).all(axis=1), rate, np.inf)
        return np.column_stack([angle, angle, rate, rate])

    @cached_property
    def owners(self) -> Ints:
        """The number of each row's tracklet."""
        return np.asarray(pd.factorize(self.rows["tracklet"])[0])

    def whitened(self, values: Floats, kept: Flags) -> Floats:
        """Residuals (n, 4), or their derivatives (n, 4, k), of the points in use, as independent unit errors."""
        owners = pd.factorize(self.owners[kept])[0]
        weights = 1 / self.sigmas[kept]
        weights[:, :2] = 1 / (self.rows["sigma_arcsec"].to_numpy()[kept, None] * ARCSEC)
        shared = self._shared_sigmas[kept][np.unique(owners, return_index=True)[1]]
        own = values[kept].T.copy()
        common = np.zeros((len(shared), *own.shape[:-2], 2))
        np.add.at(common, owners, np.moveaxis(own[..., :2, :] * shares(owners, weights[:, 0], shared), -1, 0))
        own[..., :2, :] -= np.moveaxis(common[owners], 0, -1)
        return (own * weights.T).T

    def shared_offsets(self, residuals: Floats, kept: Flags) -> Floats:
        """For each row, the likeliest error (n, 2) that it shares with its tracklet."""
        weights = kept * (self._shared_sigmas / (self.rows["sigma_arcsec"].to_numpy() * ARCSEC)) ** 2
        sums = np.column_stack([np.bincount(self.owners, weights * axis) for axis in residuals.T[:2]])
        return (sums / (1 + np.bincount(self.owners, weights))[:, None])[self.owners]

    @cached_property
    def prior_sigmas(self) -> Floats:
        return np.array([*_STATE_SIGMAS, self.prior.amr_sigma_m2_kg, *(BIAS_SIGMAS[kind] for _, kind in self.biases)])

    def start(self, orbit: Orbit) -> Solution:
        """An orbit moved to the last point, where a prediction will start from."""
        amr = max(orbit.amr_m2_kg, 0.0) if self.prior.amr_sigma_m2_kg else self.prior.amr_m2_kg
        epoch = round(float(self.times_s.max()), 3)
        state = self.propagator.propagate(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, epoch)[0, 0]
        return Solution(epoch, np.array([*state, amr, *[0.0] * len(self.biases)]), np.ones(len(self.rows), bool))

    def states(self, solution: Solution, propagator: Propagator | None = None) -> Floats:
        values = solution.values
        return (propagator or self.propagator).propagate(solution.epoch_s, values[STATE], values[AMR], self.times_s)[0]

    def computed(self, solution: Solution, states: Floats) -> tuple[Floats, Floats]:
        """The directions and rates that the stations would report, biases included."""
        directions, rates = self.sites.sight(states)
        for value, shift in zip(solution.values[SIZE:], self._bias_shifts(directions, rates), strict=True):
            directions = directions + value * shift
        return normalised(directions), rates

    def residuals(self, solution: Solution, states: Floats) -> Floats:
        """Observed minus computed (..., n, 4), with zero for the rates that are not used."""
        directions, rates = self.computed(solution, states)
        of_rates = np.where(np.isfinite(self.sigmas[:, 2:]), self.rates - on_sky(self.observed, rates), 0.0)
        return np.concatenate([sky_residuals(self.observed, directions), of_rates], axis=-1)

    def _bias_shifts(self, directions: Floats, rates: Floats) -> list[Floats]:
        """How one unit of each bias moves each direction. A bias in RA or azimuth is in that angle, not on the sky."""
        shifts = []
        for station, kind in self.biases:
            horizontal = kind in ("azimuth", "elevation")
            vectors = self.sites.to_horizon(directions) if horizontal else directions
            shift = np.cross([0, 0, 1], vectors) if kind in ("ra", "azimuth") else from_sky(vectors, np.array([0, 1]))
            shift = -rates if kind == "clock" else self.sites.from_horizon(shift) if horizontal else shift
            shifts.append(shift * (self.rows["station"] == station).to_numpy()[:, None])
        return shifts

    def inliers(self, residuals: Floats, *, by_tracklet: bool = False) -> Flags:
        """The points within the limit, by the stated noise or the apparent one if that is larger.

        `by_tracklet` spares a tracklet that is out as a whole, as it may be before an orbit has been fitted to it.
        """
        kept = np.ones(len(residuals), bool)
        for pair in (slice(0, 2), slice(2, 4)):
            if (used := np.isfinite(self.sigmas[:, pair.start])).any():
                misses = np.linalg.norm(residuals[:, pair] / self.sigmas[:, pair], axis=1)
                scale = np.full(len(misses), max(robust_scale(misses[used]), 1.0))
                if by_tracklet:
                    own = pd.Series(misses).groupby(self.rows["tracklet"].to_numpy()).transform("median")
                    scale = np.maximum(scale, own.to_numpy())
                kept &= misses <= self.outlier_sigma * scale
        return kept

    def improved(self, solution: Solution, *, by_tracklet: bool) -> Solution:
        """Edit and fit in turn until the outliers stay the same."""
        for round_number in range(_EDITS):
            residuals = self.residuals(solution, self.states(solution))
            kept = self.inliers(residuals, by_tracklet=by_tracklet and not round_number)
            if not kept.any() or (round_number and (kept == solution.kept).all()):
                return replace(solution, kept=kept)
            solution = self._minimised(replace(solution, kept=kept))
        return solution

    def covariance(self, solution: Solution, noise_factor: float = 1.0) -> Floats:
        """Of all the values, by the priors and the stated noise times a factor; zero for a ratio that is fixed."""
        design = self._design(solution)
        design[: -len(solution.values)] /= noise_factor
        root = np.linalg.pinv(design, rcond=0.0) * self.prior_sigmas[:, None]
        return root @ root.T

    def _misfit(self, solution: Solution) -> Floats:
        """Weighted residuals of the points in use, and then of the priors."""
        points = self.whitened(self.residuals(solution, self.states(solution)), solution.kept)
        expected = np.array([*solution.values[STATE], self.prior.amr_m2_kg, *[0.0] * len(self.biases)])
        sigmas = np.where(self.prior_sigmas > 0, self.prior_sigmas, 1.0)
        return np.concatenate([points.ravel(), (expected - solution.values) / sigmas])

    def _design(self, solution: Solution) -> Floats:
        """How `_misfit` falls with each value, counted in sigmas of its prior."""
        values = solution.values
        states, partials = self.propagator.partials(solution.epoch_s, values[STATE], values[AMR], self.times_s)
        nudged = self.residuals(solution, states + np.diag(STEPS[STATE])[:, None])
        by_state = np.moveaxis(self.residuals(solution, states[0]) - nudged, 0, -1) / STEPS[STATE]
        shifts = self._bias_shifts(*self.sites.sight(states[0]))
        by_bias = [np.pad(on_sky(self.observed, shift), ((0, 0), (0, 2))) for shift in shifts]
        design = self.whitened(np.nan_to_num(np.dstack([by_state @ partials[0], *by_bias])), solution.kept)
        return np.vstack([design.reshape(-1, len(values)) * self.prior_sigmas, np.eye(len(values))])

    def _minimised(self, solution: Solution) -> Solution:
        """Gauss-Newton, halving each step until it helps. The ratio stops at zero."""
        misfit = self._misfit(solution)
        for _ in range(_ITERATIONS):
            design = self._design(solution)
            step = np.linalg.lstsq(design, misfit, rcond=1e-15)[0]
            if solution.values[AMR] + step[AMR] * self.prior_sigmas[AMR] < 0:
                to_zero = -solution.values[AMR] / self.prior_sigmas[AMR]
                rest = np.linalg.lstsq(np.delete(design, AMR, 1), misfit - design[:, AMR] * to_zero, rcond=1e-15)[0]
                step = np.insert(rest, AMR, to_zero)
            if np.sum((design @ step) ** 2) < _SETTLED * max(float(np.mean(misfit**2)), 1.0):
                break
            for halvings in range(_HALVINGS):
                trial = replace(solution, values=_moved(solution.values, step * self.prior_sigmas / 2**halvings))
                if np.sum((trial_misfit := self._misfit(trial)) ** 2) < np.sum(misfit**2):
                    solution = trial
                    misfit = trial_misfit
                    break
            else:
                break
        return solution


def _moved(values: Floats, step: Floats) -> Floats:
    """Values plus a step, with the speed set so that the energy changes only to first order.

    The second order of a Cartesian step would change the period, which a long arc knows best of all.
    """
    position = values[POSITION]
    velocity = values[VELOCITY]
    moved = values + step
    radius = np.linalg.norm(position)
    energy = velocity @ (velocity / 2 + step[VELOCITY]) - MU / radius * (1 - position @ step[POSITION] / radius**2)
    moved[VELOCITY] = normalised(moved[VELOCITY]) * np.sqrt(
        max(2 * (energy + MU / np.linalg.norm(moved[POSITION])), 1.0)
    )
    moved[AMR] = max(moved[AMR], 0.0)
    return moved
