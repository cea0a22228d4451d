"""One iteration of the smoother: the angles are linearised about the orbit's segments, and a filter bank solves them.

The bank has one Kalman filter for each variant of a motion model. The filters run side by side in SIMD lanes. Constant
unknowns, such as the initial elements, the mean SRP and the biases, are the "columns" of `kernels.kalman`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from orekit_iod.constants import DAY, TURN
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.force_history import AXIS_SHARES, SEGMENT_S, segment_numbers
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.parallel import slices
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.srp_models import CANNONBALL, FINE, Models
from orekit_iod.kernels.columns import Solved, scan_models, solve_columns
from orekit_iod.kernels.elements import EX, EY, HX, HY, MOTION
from orekit_iod.kernels.kalman import (
    DATA,
    FIRST_BIAS,
    FIRST_SRP,
    NIGHTS,
    Filtered,
    System,
    run_filters,
)
from orekit_iod.kernels.lanes import WIDTH
from orekit_iod.kernels.layout import AMR, CHANGES, POSITION, ROW_EPOCH, ROW_STATE, SEGMENT_SRP, SIZE, SRP, STATE_SIZE
from orekit_iod.kernels.least_squares import MOTION_SPREAD
from orekit_iod.kernels.segments import element_differences, elements_at
from orekit_iod.propagation.segments import Linearised

_NO_IMPULSES = np.empty((0, STATE_SIZE, STATE_SIZE, WIDTH))
_UNKNOWN = np.empty((0, 0, WIDTH))
_NO_FORCE = np.empty((0, WIDTH))
_SRP_COLUMNS = slice(FIRST_SRP, FIRST_BIAS)
_SIDEWAYS = range(SRP.start + 1, SRP.stop)
_FINE_BANKS = [FINE[part] for part in slices(len(FINE), WIDTH)]
_FINE_LANES = np.array([models.lanes for models in _FINE_BANKS])
Propagate: TypeAlias = Callable[[Floats, Floats, Ints], Linearised]
"""Takes segments, times, and the segment from which each time is reached."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The residuals and partials of n points about an orbit in k `segments`. `numbers` has each point's segment.

    After the CHANGES of a segment, `slopes` and `transitions` may have columns for the coefficients of a further force.
    See the manual (equations.md, eqs. 6 and 19).
    """

    segments: Floats
    numbers: Ints
    misses: Floats  # (n, 2): observed minus computed
    slopes: Floats  # (n, 2, CHANGES): of the computed angles, by their segment
    defects: Floats  # (k - 1, 6): the elements that each segment ends with, less those that the next starts with
    transitions: Floats  # (k - 1, 6, CHANGES)
    at_prior: Linearised | None  # at the epoch of the prior orbit

    @classmethod
    def about(cls, segments: Floats, angles: Angles, propagate: Propagate, earlier: Orbit | None = None) -> Self | None:
        """The linearisation, or None if a segment cannot be propagated. `earlier` is the prior orbit."""
        numbers = segment_numbers(segments, angles.middles_s)
        count = len(numbers)
        epochs = np.array([earlier.epoch_s] if earlier else [])
        times = np.concatenate([angles.times_s, epochs, segments[1:, ROW_EPOCH]])
        origins = np.concatenate([numbers, segment_numbers(segments, epochs), np.arange(len(segments) - 1)])
        propagated = propagate(segments, times, origins)
        if not (np.isfinite(propagated.element_partials).all() and np.isfinite(propagated.states).all()):
            return None
        misses, by_position = angles.misses(propagated.states[:count])
        slopes = by_position @ propagated.state_partials[:count, POSITION]
        ends = slice(count + len(epochs), None)
        defects = element_differences(propagated.states[ends], np.ascontiguousarray(segments[1:, ROW_STATE]))
        at_prior = Linearised(*(part[count] for part in propagated)) if earlier else None
        return cls(segments, numbers, misses, slopes, defects, propagated.element_partials[ends], at_prior)

    def with_force_columns(self, basis: Floats, excess: Floats) -> Self:
        """A copy with partials by the columns of a `basis` (k, c), in place of those by each segment's coefficient.

        With all columns at zero, the coefficients equal the propagated ones minus `excess` (k,).
        """
        by_force = self.slopes[..., CHANGES:]
        onward = self.transitions[..., CHANGES:]
        return replace(
            self,
            misses=self.misses + by_force[..., 0] * excess[self.numbers, None],
            slopes=np.dstack([self.slopes[..., :CHANGES], by_force * basis[self.numbers, None]]),
            defects=self.defects - onward[..., 0] * excess[:-1, None],
            transitions=np.dstack([self.transitions[..., :CHANGES], onward * basis[:-1, None]]),
        )


@dataclass(frozen=True, eq=False)
class Bank:
    """The best orbit under each of sixteen variants of a motion model. Arrays have a row for each.

    `solutions` are the values of the filters' columns, and `roots` the square roots of their covariances. The mean SRP
    among them is a correction to `mean_srp`. `log_evidence` omits the terms that all fits to these points share. The
    resulting orbit is the variants' weighted mean, or the variant `reported` if that is set.
    """

    system: System
    filtered: Filtered
    mean_srp: Floats
    solutions: Floats
    roots: Floats
    costs: Floats
    log_evidence: Floats
    log_priors: Floats
    reported: int | None = None

    @classmethod
    def of(cls, system: System, filtered: Filtered, mean_srp: Floats, solved: Solved, log_priors: Floats) -> Self:
        values, roots, costs, log_evidence = solved
        return cls(system, filtered, mean_srp, values.T, roots.transpose(2, 0, 1), costs, log_evidence, log_priors)

    @cached_property
    def weights(self) -> Floats:
        """The probability of each variant (equations.md, eq. 38)."""
        return np.exp(self.log_evidence + self.log_priors - self.mean_log_evidence)

    @cached_property
    def mean_log_evidence(self) -> float:
        """The log of the marginal likelihood, averaged over the variants (equations.md, eq. 38)."""
        return float(np.logaddexp.reduce(self.log_evidence + self.log_priors))

    @property
    def centre(self) -> Floats:
        """The weight of each variant in the resulting orbit."""
        return self.weights if self.reported is None else np.eye(WIDTH)[self.reported]

    def covariance(self, columns: slice) -> Floats:
        """The covariance of some columns about their reported values, over all variants."""
        solutions = self.solutions[:, columns]
        spreads = np.dstack([self.roots[:, columns], solutions - self.centre @ solutions])
        return np.tensordot(self.weights, spreads @ spreads.mT, 1)

    def at_least(self, column: int, least: float) -> Self:
        """A copy in which a column below `least` is raised to it at the least cost. The covariance is unchanged."""
        covariances = (self.roots @ self.roots[:, column, :, None])[..., 0]
        lack = np.maximum(least - self.solutions[:, column], 0)
        costs = lack**2 / covariances[:, column]
        solutions = self.solutions + covariances * (lack / covariances[:, column])[:, None]
        return replace(self, solutions=solutions, costs=self.costs + costs, log_evidence=self.log_evidence - costs / 2)


def solve_bank(
    linear: Linearisation,
    angles: Angles,
    prior: Prior,
    models: Models,
    scale_m2_kg: float,
    *,
    remember: bool = True,
    bounded: bool = True,
    impulse_noise: Floats = _NO_IMPULSES,
    force_sigmas: Floats = _NO_FORCE,
) -> Bank | None:
    """Filter under every model, with process sigmas that are shares of `scale_m2_kg`. None on numerical failure.

    Unless it is `bounded`, the AMR may come out negative, which keeps the problem linear. `impulse_noise` is as in
    `System`, and `force_sigmas` (c, WIDTH) are the priors of a further force's columns.
    See the manual (equations.md, eqs. 29 to 33).
    """
    mean_srp = linear.segments[:, SEGMENT_SRP].mean(axis=0)
    system = linear_system(linear, angles, prior, mean_srp, models, scale_m2_kg, impulse_noise)
    columns = _ColumnPriors.about(linear.segments[0], mean_srp, prior, angles.systematics.bias_root, bounded=bounded)
    filtered = run_filters(system, remember)
    means, spreads = columns.in_lanes(models.sideways(prior) * scale_m2_kg, force_sigmas)
    solved = solve_columns(filtered, means, spreads, columns.least_amr)
    if not np.isfinite(solved.log_evidence).all():
        return None
    solved.log_evidence[:] += columns.log_orientation_density
    return Bank.of(system, filtered, mean_srp, solved, models.log_priors(scale_m2_kg, prior))


def likeliest_models(linear: Linearisation, angles: Angles, prior: Prior, scale_m2_kg: float) -> Models:
    """The cannonball, and as many of the likeliest models of the fine set as one bank holds."""
    mean_srp = linear.segments[:, SEGMENT_SRP].mean(axis=0)
    system = linear_system(linear, angles, prior, mean_srp, _FINE_BANKS[0], scale_m2_kg)
    drift, noise, steady = np.empty_like(_FINE_LANES[0])
    system = system._replace(drift=drift, noise=noise, steady=steady)
    columns = _ColumnPriors.about(linear.segments[0], mean_srp, prior, angles.systematics.bias_root, bounded=True)
    sideways = FINE.sideways(prior).reshape(-1, WIDTH) * scale_m2_kg
    means, spreads = columns.in_lanes(sideways[0], _NO_FORCE)
    log_evidence = scan_models(system, _FINE_LANES, means, spreads, sideways, columns.least_amr)
    scores = FINE.log_priors(scale_m2_kg, prior) + log_evidence.ravel()
    scores[CANNONBALL] = np.inf
    return FINE[np.argsort(-scores, kind="stable")[:WIDTH]]  # NaN comes last


def linear_system(
    linear: Linearisation,
    angles: Angles,
    prior: Prior,
    mean_srp: Floats,
    models: Models,
    scale_m2_kg: float,
    impulse_noise: Floats = _NO_IMPULSES,
) -> System:
    """The linear system for the filters (equations.md, eq. 28).

    Their SRP is the mean plus a process, so each segment's departure from the mean is removed from the data.
    """
    segments = linear.segments
    errors = angles.systematics
    states = NIGHTS + 2 * len(errors.longitudes)
    first_force = FIRST_BIAS + len(errors.bias_root)
    columns = first_force + linear.slopes.shape[2] - CHANGES
    beyond = (segments[:, SEGMENT_SRP] - mean_srp)[..., None]

    def measured(misses: Floats, slopes: Floats, numbers: Ints) -> Floats:
        """Rows (n, m, states + columns) for the misses (n, m) of measurements in some segments."""
        rows = np.zeros((*misses.shape, states + columns))
        rows[..., :CHANGES] = slopes[..., :CHANGES]
        rows[..., states + DATA] = misses + (slopes[..., SRP] @ beyond[numbers])[..., 0]
        rows[..., states:][..., _SRP_COLUMNS] = -slopes[..., SRP]
        return rows

    rows = measured(linear.misses, linear.slopes, linear.numbers)
    for axis in range(2):
        rows[:, axis, NIGHTS + axis : states : 2] = errors.night_sigmas
    rows[..., states + FIRST_BIAS : states + first_force] = -errors.shifts
    rows[..., states + first_force :] = -linear.slopes[..., CHANGES:]
    rows = angles.whitened(rows).reshape(-1, states + columns)
    numbers = linear.numbers.repeat(2)
    if prior.orbit and linear.at_prior:
        # The prior orbit is one more measurement: of the state at its epoch, and of the mean AMR.
        number = segment_numbers(segments, [prior.orbit.epoch_s])
        misses = np.append(prior.orbit.state_si - linear.at_prior.states, prior.orbit.amr_m2_kg - mean_srp[0])
        own = measured(misses[None], np.pad(linear.at_prior.state_partials, ((0, 1), (0, 0)))[None], number)[0]
        own[AMR, states + FIRST_SRP] = -1
        rows = np.vstack([rows, prior.orbit_whitening @ own])
        numbers = np.append(numbers, number.repeat(SIZE))
    order = np.argsort(numbers, kind="stable")

    inputs = np.zeros((len(segments) - 1, STATE_SIZE, columns))
    inputs[..., DATA] = linear.defects - (linear.transitions[..., SRP] @ beyond[:-1])[..., 0]
    inputs[..., _SRP_COLUMNS] = linear.transitions[..., SRP]
    inputs[..., first_force:] = linear.transitions[..., CHANGES:]
    middles_s = segments[:, ROW_EPOCH, None] + SEGMENT_S / 2
    nights = np.floor(middles_s / DAY + errors.longitudes / TURN)  # J2000 is a noon
    return System(
        np.ascontiguousarray(linear.transitions[..., :CHANGES]),
        inputs,
        impulse_noise,
        1.0 * (np.diff(nights, axis=0) == 0).repeat(2, axis=1),
        np.searchsorted(numbers[order], np.arange(len(segments) + 1)),
        np.ascontiguousarray(rows[order, :states]),
        np.ascontiguousarray(rows[order, states:]),
        *models.lanes,
        AXIS_SHARES * scale_m2_kg**2,
        _UNKNOWN,
        _UNKNOWN,
    )


class _ColumnPriors(NamedTuple):
    """The prior means and covariance root of all columns but the data's.

    The priors are those of `kernels.least_squares`. Plane and phase have none, for which a sigma of one radian stands.
    See the manual (equations.md, eq. 25).
    """

    means: Floats
    root: Floats
    least_amr: float  # as a change from the mean SRP
    log_orientation_density: float  # of (hx, hy), for planes that are oriented uniformly (equations.md, eq. 37)

    @classmethod
    def about(cls, first: Floats, mean_srp: Floats, prior: Prior, bias_root: Floats, *, bounded: bool) -> Self:
        elements = elements_at(first)
        a_min, a_max, *_ = prior.region.bounds_si
        size = CHANGES + len(bias_root)
        means = np.zeros(size)
        means[EX], means[EY] = -elements[EX], -elements[EY]
        means[SRP] = np.array([prior.amr_m2_kg, 0, 0]) - mean_srp
        sigmas = np.ones(size)
        sigmas[MOTION] = MOTION_SPREAD * elements[MOTION] * (a_max - a_min) / a_max
        sigmas[EX] = sigmas[EY] = prior.e_spread
        sigmas[SRP.start] = prior.amr_sigma_m2_kg
        root = np.diag(sigmas)
        root[CHANGES:, CHANGES:] = bias_root
        least_amr = -float(mean_srp[0]) if bounded and prior.amr_sigma_m2_kg else -np.inf
        return cls(means, root, least_amr, 2 * math.log(2 / (1 + elements[HX] ** 2 + elements[HY] ** 2)))

    def in_lanes(self, sideways_m2_kg: Floats, force_sigmas: Floats) -> tuple[Floats, Floats]:
        """The means and each lane's root, with the SRP across the Sun line and the columns of a further force."""
        own = len(self.means)
        means = np.concatenate([self.means, np.zeros(len(force_sigmas))])
        spreads = np.zeros((len(means), len(means), WIDTH))
        spreads[:own, :own] = self.root[..., None]
        for column, sigmas in (*enumerate(force_sigmas, own), *((column, sideways_m2_kg) for column in _SIDEWAYS)):
            spreads[column, column] = sigmas
        return means, spreads
