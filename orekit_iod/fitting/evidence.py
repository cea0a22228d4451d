"""How likely a fit's angles are if its object is drawn from the real population."""

import math

import numpy as np
from scipy.special import logsumexp

from orekit_iod.constants import MU
from orekit_iod.core.arrays import Floats
from orekit_iod.fitting.least_squares import Fits
from orekit_iod.fitting.priors import Prior

# A rough population for ranking: share, sigma of each component of the eccentricity vector, and sigma of the AMR.
# The last, with what share is left, is the fit's own weak prior.
_POPULATION = ((0.45, 0.0006, 0.03), (0.4, 0.005, 0.05), (0.1, 0.04, 3.0))


def _shape(states: Floats) -> Floats:
    """e·cos and e·sin of the true anomaly, and the semimajor axis."""
    position = states[..., :3]
    velocity = states[..., 3:]
    radius = np.linalg.norm(position, axis=-1)
    momentum = np.linalg.norm(np.cross(position, velocity), axis=-1)
    e_sin = momentum * np.sum(position * velocity, axis=-1) / (MU * radius)
    return np.stack([momentum**2 / (MU * radius) - 1, e_sin, 1 / (2 / radius - np.sum(velocity**2, -1) / MU)], axis=-1)


def shape_and_amr(fits: Fits) -> tuple[Floats, Floats]:
    """`_shape` followed by the AMR (n, 4), and the covariance of those."""
    states = fits.orbits[:, 1:7]
    steps = np.repeat([10.0, 1e-3], 3)
    values = _shape(states)
    partials = np.zeros((len(fits), 4, 7))
    partials[:, :3, :6] = (_shape(states[:, None] + np.diag(steps)) - values[:, None]).mT / steps
    partials[:, 3, 6] = 1
    return np.column_stack([values, fits.orbits[:, 7]]), partials @ fits.covariances @ partials.mT


def log_likelihoods(fits: Fits, prior: Prior) -> Floats:
    """The log-likelihood of each fit's angles if its object is drawn from the population, up to one constant.

    Most real orbits are nearly circular, whereas two unrelated coplanar objects fit only some eccentric one. Each
    part of the population multiplies the fit's evidence by the posterior mean of its prior over the weak prior.
    """
    values, covariances = shape_and_amr(fits)
    used = [0, 1, 3] if prior.amr_sigma_m2_kg else [0, 1]
    mean = (values - [0, 0, 0, prior.amr_m2_kg])[:, used]
    covariance = covariances[:, used][:, :, used]
    weak = np.array([prior.e_sigma or prior.region.e_max / 2] * 2 + [prior.amr_sigma_m2_kg])[: len(used)]
    terms = [np.full(len(fits), math.log(1 - sum(share for share, _, _ in _POPULATION)))]
    for share, e_sigma, amr_sigma in _POPULATION:
        tight = np.minimum([e_sigma, e_sigma, amr_sigma][: len(used)], 0.9 * weak)
        extra = 1 / (tight**-2 - weak**-2)
        spread = covariance + np.diag(extra)
        distance = np.sum(mean * np.linalg.solve(spread, mean[..., None])[..., 0], axis=-1)
        gain = np.log(weak / tight).sum() + (np.log(extra).sum() - np.linalg.slogdet(spread)[1] - distance) / 2
        terms.append(math.log(share) + gain)
    return fits.log_evidence + logsumexp(terms, axis=0)
