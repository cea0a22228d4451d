"""The one estimator: it fits an object's angles under several motion models, and keeps the most probable model.

`fit`, `catalog`, `initiate` and updates all report what `estimate` gives. The models are compared by their posterior
odds. Most other tests here only save time, by skipping a model that cannot win.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.force_history import BALLISTIC, BURN_CHANGE, BURN_SIGMAS, LOW_THRUST, PERTURBED, segment_numbers
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import keplerian_elements, low_perigee
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.burns import COAST, ELECTRIC, FEWEST_FOR_BURN, NORTH_SOUTH, keeps_slot, manoeuvre_noise_of
from orekit_iod.fitting.evidence import log_likelihood
from orekit_iod.fitting.fits import FALSE_REJECTION
from orekit_iod.fitting.least_squares import fit_orbits
from orekit_iod.fitting.motion.coasting import coasting, held_in_place
from orekit_iod.fitting.motion.drag import DragEstimate, with_drag
from orekit_iod.fitting.motion.extreme import on_orekit
from orekit_iod.fitting.motion.perturbed import near_earth, perturbed
from orekit_iod.fitting.motion.thrust import thrusting
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.smoother import EXACT, ROUGH, Estimate, Guess
from orekit_iod.fitting.srp_models import HIGH_AMR_M2_KG
from orekit_iod.kernels.layout import ROW_AMR, ROW_SIZE, ROW_STATE, SEGMENT_SRP, SRP
from orekit_iod.propagation.orekit import beyond_elements
from orekit_iod.propagation.segments import as_segment

_AIRLESS_LOG_PRIOR = math.log(1e-3)  # a low perigee always has drag, but an arc may be too short to fit it
_OTHER_NOISE_LOG_PRIOR = math.log(1e-2)  # that the noise exceeds the assumed one by an unknown factor
_CLEAR_LOG_ODDS = math.log(50)  # by which thrust must beat every passive cause: a false manoeuvre misleads the most
_HOPELESS_LOG_ODDS = 30.0  # more than priors, or a finer grid of models, can make up for
_MARGIN = 5.0  # of the log evidence: what burns can gain once their size is free too
_GOOD_FIT = 0.01  # a p-value above which no freer model gains enough to make up for its priors
_MOST_PASSIVE_M_S = 0.5  # four days of all the radiation pressure on the lightest intact object
_BUSY = 0.2  # the fraction of gaps with a burn: more than chemical thrusters need, at two tracklets a night
_CONCENTRATED = 0.85  # of the squared delta-v: if so few days do not hold this much, impulses cannot beat low thrust
_FRAGMENT_M2_KG = 0.1  # above nearly all satellites and rocket bodies
_DAMPED_ITERATIONS = 80  # a short arc's minimum lies along a curved valley


def estimate(
    angles: Angles, guess: Guess, prior: Prior, forces: ForceModel, tolerance: float = EXACT
) -> Estimate | None:
    """The orbit under the likeliest motion model, or None if no model converges.

    The tracklets must be in order of time. The `prior` may hold an earlier orbit with its covariance.
    """
    rivals = list(_rivals(angles, guess, prior, forces, tolerance))
    best = rivals[0] if len(rivals) == 1 else max(rivals, key=_merit, default=None)
    if best is None or best.history.has_engine or not (prior.assumptions.manoeuvres and _in_slot(best)):
        return best
    # A satellite in a geostationary slot will manoeuvre, even if no burn has been observed yet.
    noise = manoeuvre_noise_of(best.history.burns, float(np.ptp(angles.times_s)) / DAY, prior.assumptions)
    noise += best.history.manoeuvre_noise
    return replace(best, history=replace(best.history, manoeuvre_noise=noise))


def log_posterior(found: Estimate) -> float:
    """The log of the marginal likelihood times the model's prior odds, up to a term that all models share."""
    return log_likelihood(found) + _log_prior(found)


def _merit(found: Estimate) -> float:
    """The log posterior, less the margin by which thrust must win, and allowing for an unknown scale of the noise.

    Where no model fits, differences in χ² at the assumed noise would overstate the case for one of them.
    See the manual (equations.md, eq. 40).
    """
    freedom = max(found.freedom, 1.0)
    ratio = max(found.chi2 / freedom, 1.0)
    rescaled = max(_OTHER_NOISE_LOG_PRIOR + freedom / 2 * (ratio - 1 - math.log(ratio)), 0.0)
    return log_posterior(found) + rescaled - _CLEAR_LOG_ODDS * found.history.has_engine


def _log_prior(found: Estimate) -> float:
    """The log of the model's prior odds against coasting. The evidence includes those of tumbling and of each burn.

    See the manual (equations.md, eq. 40).
    """
    assumptions = found.prior.assumptions
    odds = 1.0
    if found.kinds is not None:
        odds = 1.0 if _in_slot(found) else assumptions.engine_share
    if found.history.behaviour == LOW_THRUST:
        odds *= assumptions.low_thrust_share / (1 - assumptions.low_thrust_share)
    if found.history.behaviour == PERTURBED and not near_earth(found.history.segments):
        odds = assumptions.perturbed_share / (1 - assumptions.perturbed_share)
    airless = _feels_drag(found.history.segments, found.prior) and not isinstance(found, DragEstimate)
    return (math.log(odds) if odds else -math.inf) + _AIRLESS_LOG_PRIOR * airless


def _rivals(angles: Angles, guess: Guess, prior: Prior, forces: ForceModel, tolerance: float) -> Iterator[Estimate]:
    """The orbit under each model that could win. The guessed model is fitted first, and its orbit starts the others."""
    start = guess.segments
    if beyond_elements(start[0, ROW_STATE]):
        yield from filter(None, [on_orekit(angles, start, prior, forces, tolerance)])
        return
    if forces.extra:
        yield from _rivals_with_extra_forces(angles, guess, prior, forces, tolerance)
        return
    if guess.drag and (dragged := with_drag(angles, guess, prior, forces, tolerance)):
        yield dragged
        if dragged.p_value > FALSE_REJECTION:
            return

    gaps = len(angles.points.counts) - 1
    may_thrust = prior.assumptions.manoeuvres and gaps + 1 >= FEWEST_FOR_BURN
    powered = _powered(angles, guess, prior, forces) if may_thrust and guess.kinds is not None else []
    yield from (found for found in powered if found.history.behaviour != BALLISTIC)
    if best := max(powered, key=_merit, default=None):
        start = best.history.segments
        if _beyond_passive_forces(best):
            return
        # Rough fits tell quickly whether anything but thrust has a chance.
        if best.history.behaviour != BALLISTIC and not (
            perturbed(angles, start, prior, forces, _to_beat(best))
            or coasting(angles, start, prior, forces, ROUGH, _to_beat(best))
        ):
            return

    free = _coasting(angles, start, prior, forces, tolerance)
    if free:
        yield free
        start = free.history.segments
    if not guess.drag and _feels_drag(start, prior):
        yield from filter(None, [with_drag(angles, Guess(start), prior, forces, tolerance)])
    if free and not (_may_be_intact(free) and (free.history.behaviour != BALLISTIC or free.p_value < _GOOD_FIT)):
        return
    if prior.varying_srp:
        yield from filter(None, [perturbed(angles, start, prior, forces, _to_beat(free) if free else -np.inf)])
    if may_thrust and not powered:
        if free and free.p_value > FALSE_REJECTION:  # burns must then be few to win, so the search starts from none
            powered = _powered(angles, Guess(start, np.full(gaps, COAST)), prior, forces, free.log_evidence - _MARGIN)
        else:
            powered = _powered(angles, Guess(start, _any_burns(gaps)), prior, forces)
        yield from (found for found in powered if found.history.behaviour != BALLISTIC)


def _rivals_with_extra_forces(
    angles: Angles, guess: Guess, prior: Prior, forces: ForceModel, tolerance: float
) -> Iterator[Estimate]:
    """A constant AMR under the user's own forces and, if that fits badly, the other models, which lack those forces.

    Left to Orekit's confirmation, a large force would first pass for tumbling or burns. An orbit with drag, or one on
    which Orekit's segments do not converge, does get the forces only there.
    """
    steady = on_orekit(angles, guess.segments, prior, forces, tolerance)
    if steady:
        yield steady
        if steady.p_value > FALSE_REJECTION and not _feels_drag(steady.guess.segments, prior):
            return
    for found in _rivals(angles, guess, prior, replace(forces, extra=()), tolerance):
        if not steady or found.history.behaviour != BALLISTIC or isinstance(found, DragEstimate):
            yield found


def _beyond_passive_forces(found: Estimate) -> bool:
    """Whether an orbit fits well with a burn that is clearly more than any passive force on an intact object can do."""
    burns = found.history.burns
    least = np.abs(burns[:, BURN_CHANGE]) - 3 * burns[:, BURN_SIGMAS]
    return found.p_value > FALSE_REJECTION and bool((least > _MOST_PASSIVE_M_S).any())


def _to_beat(found: Estimate) -> float:
    """The log evidence under which another model has no chance against this one, whatever the scale of the noise."""
    return found.log_evidence - _HOPELESS_LOG_ODDS - max(found.chi2 - found.freedom, 0) / 2


def _may_be_intact(found: Estimate) -> bool:
    return bool(found.history.mean_srp[0] - 3 * found.amr_sigma_m2_kg < HIGH_AMR_M2_KG)


def _powered(
    angles: Angles, guess: Guess, prior: Prior, forces: ForceModel, to_beat: float | None = None
) -> list[Estimate]:
    """The orbits under the guessed kind of thrust (impulsive or low), and under the other kind if that could win."""
    assert guess.kinds is not None
    if (first := thrusting(angles, guess, prior, forces, to_beat)) is None:
        return []
    assert first.kinds is not None
    if first.history.behaviour == LOW_THRUST:
        squares = np.sort(np.sum(first.history.burns[:, BURN_CHANGE] ** 2, axis=1))[::-1]
        concentrated = squares[: math.ceil(_BUSY * len(squares))].sum() > _CONCENTRATED * squares.sum()
        kinds = _any_burns(len(first.kinds)) if concentrated or first.p_value < FALSE_REJECTION else None
    else:
        doubtful = first.p_value < FALSE_REJECTION or np.mean(first.kinds != COAST) > _BUSY
        kinds = np.full_like(first.kinds, ELECTRIC) if doubtful and _in_slot(first) else None
    second = None if kinds is None else thrusting(angles, Guess(first.history.segments, kinds), prior, forces)
    return [first, second] if second else [first]


def _any_burns(gaps: int) -> Ints:
    """A burn in every gap between tracklets. The search then removes the burns that are not needed."""
    return np.full(gaps, NORTH_SOUTH)


def _coasting(angles: Angles, start: Floats, prior: Prior, forces: ForceModel, tolerance: float) -> Estimate | None:
    """The orbit without thrust or drag.

    If the smoother diverges from a distant start, or leaves the region on a short arc, damped least squares take over.
    """
    found = coasting(angles, start, prior, forces, tolerance)
    if found and _varies_beyond_its_amr(found):
        prior = replace(prior, varying_srp=False)
        found = coasting(angles, start, prior, forces, tolerance)
    if found and (found.history.behaviour != BALLISTIC or prior.orbit or _inside(found, prior)):
        return found
    seed = start[segment_numbers(start, np.median(angles.times_s)), :ROW_SIZE].copy()
    seed[ROW_AMR] = max(start[:, ROW_AMR].mean(), 0.0) if prior.amr_sigma_m2_kg else prior.amr_m2_kg
    everything = [np.arange(len(angles.points.counts))]
    damped = fit_orbits(angles.points, everything, seed, prior.damped, forces, iterations=_DAMPED_ITERATIONS)
    if not np.isfinite(damped.chi2[0]) or (found and damped.p_value[0] <= min(found.p_value, FALSE_REJECTION) / 1e3):
        return found
    start = as_segment(damped.orbits[0])
    found = None if found else coasting(angles, start, prior, forces, tolerance)
    return found if found and _inside(found, prior) else held_in_place(angles, start, prior, forces)


def _varies_beyond_its_amr(found: Estimate) -> bool:
    """Whether the SRP varies as only a fragment's can, though the AMR is not clearly a fragment's.

    The Gaussian process does not know that the SRP points away from the Sun, so it can mimic a bias or a burn.
    """
    srp = found.history.segments[:, SEGMENT_SRP]
    least = srp[:, 0] - 2 * np.sqrt(found.history.covariances[:, SRP.start, SRP.start])
    varied = np.abs(srp - [srp[:, 0].mean(), 0, 0]).max() > HIGH_AMR_M2_KG
    least = max(np.median(least), found.history.mean_srp[0] - 2 * found.amr_sigma_m2_kg)
    return bool(found.history.tumbling and varied and least < _FRAGMENT_M2_KG)


def _inside(found: Estimate, prior: Prior) -> bool:
    a, e, i = keplerian_elements(found.history.segments[0, ROW_STATE])[:3]
    a_min, a_max, e_max, i_min, i_max = prior.region.bounds_si
    return not prior.confined or bool(a_min <= a <= a_max and e <= e_max and i_min <= i <= i_max)


def _in_slot(found: Estimate) -> bool:
    return keeps_slot(found.guess.segments[-1, ROW_STATE])


def _feels_drag(segments: Floats, prior: Prior) -> bool:
    return prior.drag and bool(low_perigee(segments[:, ROW_STATE]).any())
