"""The marginal likelihood of a fit's angles, for an object that is drawn from the assumed population."""

import math

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.core.orbit import conic_shape
from orekit_iod.fitting.fits import Fits
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.smoother import Estimate
from orekit_iod.kernels.elements import EX, EY
from orekit_iod.kernels.layout import (
    AMR,
    MEAN_SRP,
    ROW_AMR,
    ROW_STATE,
    SIZE,
    STATE,
    STEPS,
)
from orekit_iod.kernels.segments import elements_at

_NARROWER = 0.9  # each class must be narrower than the weak prior, or the ratio of their densities is improper
SHAPE = slice(0, 3)
_E_COS, _E_SIN, _AXIS, _AMR = range(4)


def _shape(states: Floats) -> Floats:
    inverse_axis, e_cos, e_sin = conic_shape(states)
    return np.stack([e_cos, e_sin, 1 / inverse_axis], axis=-1)


def shape_and_amr(fits: Fits) -> tuple[Floats, Floats]:
    """e·cos and e·sin of the true anomaly, the semimajor axis and the AMR (n, 4), and the covariance of those."""
    states = fits.orbits[:, ROW_STATE]
    values = _shape(states)
    partials = np.zeros((len(fits), 4, SIZE))
    partials[:, SHAPE, STATE] = (_shape(states[:, None] + np.diag(STEPS[STATE])) - values[:, None]).mT / STEPS[STATE]
    partials[:, _AMR, AMR] = 1
    return np.column_stack([values, fits.orbits[:, ROW_AMR]]), partials @ fits.covariances @ partials.mT


def log_likelihoods(fits: Fits, prior: Prior) -> Floats:
    """The log-likelihood of each fit's angles if its object is drawn from the population, up to one constant.

    See the manual (equations.md, eqs. 39 and 42).
    """
    values, covariances = shape_and_amr(fits)
    used = [_E_COS, _E_SIN, _AMR]
    return fits.log_evidence + _population_gains(values[:, used], covariances[:, used][:, :, used], prior)


def log_likelihood(found: Estimate) -> float:
    """`log_likelihoods` for an orbit from the smoother. A prior orbit, if there is one, replaces the population."""
    if found.prior.orbit:
        return found.log_evidence
    history = found.history
    elements = elements_at(history.segments[0])
    values = np.array([[elements[EX], elements[EY], history.mean_srp[0]]])
    used = [EX, EY, MEAN_SRP]
    covariance = history.end_covariance(0)[np.ix_(used, used)]
    return found.log_evidence + float(_population_gains(values, covariance[None], found.prior)[0])


def _population_gains(values: Floats, covariances: Floats, prior: Prior) -> Floats:
    """What the population adds to the log of the evidence, for fitted eccentricity vectors and AMRs (n, 3).

    Most real orbits are nearly circular, whereas two unrelated coplanar objects fit only some eccentric one. Each
    class of the population multiplies the fit's evidence by the posterior mean of its prior over the weak prior.
    See the manual (equations.md, eqs. 26 and 39).
    """
    free = 3 if prior.amr_sigma_m2_kg else 2
    mean = (values - [0, 0, prior.amr_m2_kg])[:, :free]
    weak = np.array([prior.e_spread, prior.e_spread, prior.amr_sigma_m2_kg])[:free]
    shares, e_sigmas, amr_sigmas = np.reshape(prior.assumptions.population, (-1, 3)).T
    tight = np.minimum(np.array([e_sigmas, e_sigmas, amr_sigmas]).T[:, :free], _NARROWER * weak)
    extra = 1 / (tight**-2 - weak**-2)
    spread = covariances[:, None, :free, :free] + extra[..., None] * np.eye(free)  # for each fit and class
    distances = np.sum(mean[:, None] * np.linalg.solve(spread, mean[:, None, :, None])[..., 0], axis=-1)
    volumes = np.log(extra).sum(axis=1) - np.linalg.slogdet(spread)[1]
    gains = np.log(weak / tight).sum(axis=1) + (volumes - distances) / 2
    return np.logaddexp.reduce(np.log(shares) + gains, axis=1, initial=math.log(1 - shares.sum()))
