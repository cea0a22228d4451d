"""One step of the estimator: an object's angles linearised about an orbit in pieces, and solved under every model."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from orekit_iod.constants import DAY, TURN
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.parallel import slices
from orekit_iod.core.wander import AXIS_SHARES, PIECE_S, piece_numbers
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.models import CANNONBALL, FINE, Models
from orekit_iod.fitting.priors import Prior
from orekit_iod.kernels.elements import EX, EY, HX, HY, MOTION
from orekit_iod.kernels.kalman import (
    DATA,
    FIRST_BIAS,
    FIRST_ELEMENTS,
    FIRST_PUSH,
    NIGHTS,
    Filtered,
    System,
    run_filters,
)
from orekit_iod.kernels.lanes import WIDTH
from orekit_iod.kernels.layout import CHANGES, PIECE_PUSH, POSITION, PUSH, ROW_EPOCH, ROW_STATE, STATE_SIZE
from orekit_iod.kernels.least_squares import MOTION_SPREAD
from orekit_iod.kernels.pieces import element_differences, elements_at
from orekit_iod.propagation.pieces import linearise

_NO_KICKS = np.empty((0, STATE_SIZE, STATE_SIZE, WIDTH))
_PUSH_COLUMNS = slice(FIRST_PUSH, FIRST_BIAS)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """How an orbit in `pieces` meets some angles, whatever their errors. `numbers` has the piece of each point."""

    pieces: Floats
    numbers: Ints
    misses: Floats  # (n, 2): observed minus computed
    slopes: Floats  # (n, 2, CHANGES): of the computed angles, by their piece
    defects: Floats  # (k - 1, 6): the elements that each piece ends with, less those that the next starts with
    transitions: Floats  # (k - 1, 6, CHANGES)

    @classmethod
    def about(cls, pieces: Floats, angles: Angles, forces: ForceModel) -> "Linearisation | None":
        """None if a piece is no orbit."""
        numbers = piece_numbers(pieces, angles.middles_s)
        count = len(numbers)
        times = np.concatenate([angles.times_s, pieces[1:, ROW_EPOCH]])
        flown = linearise(forces, pieces, times, np.concatenate([numbers, np.arange(len(pieces) - 1)]))
        if not np.isfinite(flown.element_partials).all():
            return None
        misses, by_position = angles.misses(flown.states[:count])
        slopes = by_position @ flown.state_partials[:count, POSITION]
        defects = element_differences(flown.states[count:], np.ascontiguousarray(pieces[1:, ROW_STATE]))
        return cls(pieces, numbers, misses, slopes, defects, flown.element_partials[count:])


@dataclass(frozen=True, eq=False)
class Bank:
    """The best orbit under each of sixteen models. Arrays have a row for each.

    `solutions` are the values of the filters' columns, and `roots` the roots of their covariances. The mean push among
    them is a change from `mean_push`. `log_evidence` leaves out what is the same for any fit to these points.
    """

    models: Models
    system: System
    filtered: Filtered
    mean_push: Floats
    solutions: Floats
    roots: Floats
    costs: Floats
    log_evidence: Floats
    log_priors: Floats

    @property
    def weights(self) -> Floats:
        """The probability of each model."""
        return softmax(self.log_evidence + self.log_priors)


def solve_bank(
    linear: Linearisation,
    angles: Angles,
    prior: Prior,
    models: Models,
    scale_m2_kg: float,
    *,
    remember: bool = True,
    bounded: bool = True,
    kicks: Floats = _NO_KICKS,
) -> Bank | None:
    """Filter under every model, with swings that are shares of `scale_m2_kg`. None if the numbers break down.

    Unless it is `bounded`, the AMR may come out negative, which keeps the problem linear. `kicks` are as in `System`.
    """
    mean_push = linear.pieces[:, PIECE_PUSH].mean(axis=0)
    system = _system(linear, angles, mean_push, models, scale_m2_kg, kicks)
    filtered = run_filters(system, remember)
    if not (filtered.variances > 0).all():
        return None

    # The columns are solved for in sigmas of their priors, from those priors' means.
    means, spreads = _column_priors(
        linear.pieces[0], mean_push, prior, models.sideways * scale_m2_kg, angles.systematics.bias_root
    )
    innovations = np.moveaxis(filtered.innovations / np.sqrt(filtered.variances)[:, None], 2, 0)
    design = innovations[..., FIRST_ELEMENTS:] @ spreads
    misfit = innovations[..., DATA] + innovations[..., FIRST_ELEMENTS:] @ means
    try:
        factors = np.linalg.cholesky(design.mT @ design + np.eye(len(means)))
    except np.linalg.LinAlgError:
        return None
    inverses = np.linalg.inv(factors)
    sigmas = -inverses.mT @ (inverses @ (design.mT @ misfit[..., None]))
    roots = spreads @ inverses.mT

    # A negative AMR is moved to zero, along the line of least cost. Its covariance stays.
    amr = FIRST_PUSH - FIRST_ELEMENTS
    lack = np.minimum(mean_push[0] + means[amr] + (spreads @ sigmas)[:, amr, 0], 0.0)
    if bounded and lack.any() and prior.amr_sigma_m2_kg:
        sigmas -= inverses.mT @ (roots[:, amr] * (lack / np.sum(roots[:, amr] ** 2, axis=1))[:, None])[..., None]
    costs = np.sum((misfit + (design @ sigmas)[..., 0]) ** 2, axis=1) + np.sum(sigmas**2, axis=(1, 2))
    volumes = np.log(np.einsum("lii->li", factors)).sum(axis=1) + np.log(filtered.variances).sum(axis=0) / 2
    solutions = means + (spreads @ sigmas)[..., 0]
    log_evidence = _log_orientation_density(linear.pieces[0]) - costs / 2 - volumes
    return Bank(
        models, system, filtered, mean_push, solutions, roots, costs, log_evidence, models.log_priors(scale_m2_kg)
    )


def likeliest_models(linear: Linearisation, angles: Angles, prior: Prior, scale_m2_kg: float) -> Models:
    """The cannonball, and as many of the likeliest in the fine set as fill the lanes."""
    scores = FINE.log_priors(scale_m2_kg)
    for part in slices(len(FINE), WIDTH):
        bank = solve_bank(linear, angles, prior, FINE[part], scale_m2_kg, remember=False)
        scores[part] += bank.log_evidence if bank else -np.inf
    scores[CANNONBALL] = np.inf
    return FINE[np.argsort(-scores, kind="stable")[:WIDTH]]


def _system(
    linear: Linearisation, angles: Angles, mean_push: Floats, models: Models, scale_m2_kg: float, kicks: Floats
) -> System:
    """The filters' push is the mean plus its wandering, so what each piece has beyond the mean is taken out again."""
    pieces = linear.pieces
    errors = angles.systematics
    count = len(linear.misses)
    states = NIGHTS + 2 * len(errors.longitudes)
    beyond = (pieces[:, PIECE_PUSH] - mean_push)[..., None]

    rows: Floats = np.zeros((count, 2, states + FIRST_BIAS + len(errors.bias_root)))
    design = rows[..., :states]
    observed = rows[..., states:]
    design[..., :CHANGES] = linear.slopes
    for axis in range(2):
        design[:, axis, NIGHTS + axis :: 2] = errors.night_sigmas
    observed[..., DATA] = linear.misses + (linear.slopes[..., PUSH] @ beyond[linear.numbers])[..., 0]
    observed[..., _PUSH_COLUMNS] = -linear.slopes[..., PUSH]
    observed[..., FIRST_BIAS:] = -errors.shifts
    order = np.argsort(linear.numbers, kind="stable")
    rows = angles.whitened(rows)[order].reshape(2 * count, -1)

    inputs = np.zeros((len(pieces) - 1, STATE_SIZE, observed.shape[2]))
    inputs[..., DATA] = linear.defects - (linear.transitions[..., PUSH] @ beyond[:-1])[..., 0]
    inputs[..., _PUSH_COLUMNS] = linear.transitions[..., PUSH]
    nights = np.floor((pieces[:, ROW_EPOCH, None] + PIECE_S / 2) / DAY + errors.longitudes / TURN)  # J2000 is a noon
    return System(
        linear.transitions,
        inputs,
        kicks,
        1.0 * (np.diff(nights, axis=0) == 0).repeat(2, axis=1),
        2 * np.searchsorted(linear.numbers[order], np.arange(len(pieces) + 1)),
        np.ascontiguousarray(rows[:, :states]),
        np.ascontiguousarray(rows[:, states:]),
        *models.lanes,
        AXIS_SHARES * scale_m2_kg**2,
    )


def _column_priors(
    first: Floats, mean_push: Floats, prior: Prior, sideways_m2_kg: Floats, bias_root: Floats
) -> tuple[Floats, Floats]:
    """The means of the columns after the data's, and for each model a root of their covariance.

    They are the priors of `kernels.least_squares`: none on plane and phase, where a radian stands for that.
    """
    elements = elements_at(first)
    a_min, a_max, *_ = prior.region.bounds_si
    size = CHANGES + len(bias_root)
    means = np.zeros(size)
    means[[EX, EY]] = -elements[EX], -elements[EY]
    means[PUSH] = np.array([prior.amr_m2_kg, 0, 0]) - mean_push
    sigmas = np.ones((len(sideways_m2_kg), size))
    sigmas[:, MOTION] = MOTION_SPREAD * elements[MOTION] * (a_max - a_min) / a_max
    sigmas[:, [EX, EY]] = prior.e_spread
    sigmas[:, PUSH] = sideways_m2_kg[:, None]
    sigmas[:, PUSH.start] = prior.amr_sigma_m2_kg
    spreads = sigmas[..., None] * np.eye(size)
    spreads[:, CHANGES:, CHANGES:] = bias_root
    return means, spreads


def _log_orientation_density(first: Floats) -> float:
    """Orbits are spread evenly in direction and heading, of which a unit of the tilt vector holds this much."""
    elements = elements_at(first)
    return float(2 * np.log(2 / (1 + elements[HX] ** 2 + elements[HY] ** 2)))
