"""From the refined orbits of pairs to rows of a table: counting revolutions, ranking, and merging duplicates."""

import math

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.constants import ARCSEC, MU
from orekit_iod.core.orbit import keplerian_elements, orbit_table
from orekit_iod.iod.refinement import Fits, Prior

# A rough population for ranking: share, sigma of each component of the eccentricity vector, and sigma of the AMR.
# The last, with what share is left, is the fit's own weak prior.
_POPULATION = ((0.45, 0.0006, 0.03), (0.4, 0.005, 0.05), (0.1, 0.04, 3.0))
POOR_POSITION = 0.003  # of the distance from Earth's centre: about 130 km at GEO
_SAME_ORBIT_CHI2 = 16.0


def revolutions(fits: Fits, last_s: Floats) -> Ints:
    """The whole orbital periods between each orbit's epoch and `last_s`."""
    motion = np.sqrt(MU / keplerian_elements(fits.orbits[:, 1:7])[:, 0] ** 3)
    return (motion * (last_s - fits.orbits[:, 0]) // math.tau).astype(int)


def _shape(states: Floats) -> Floats:
    """e·cos and e·sin of the true anomaly, and the semimajor axis."""
    position, velocity = states[..., :3], states[..., 3:]
    radius, momentum = np.linalg.norm(position, axis=-1), np.linalg.norm(np.cross(position, velocity), axis=-1)
    e_sin = momentum * np.sum(position * velocity, axis=-1) / (MU * radius)
    return np.stack([momentum**2 / (MU * radius) - 1, e_sin, 1 / (2 / radius - np.sum(velocity**2, -1) / MU)], axis=-1)


def _shape_and_amr(fits: Fits) -> tuple[Floats, Floats]:
    """`_shape` followed by the AMR (n, 4), and the covariance of those."""
    states, steps = fits.orbits[:, 1:7], np.repeat([10.0, 1e-3], 3)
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
    values, covariances = _shape_and_amr(fits)
    used = [0, 1, 3] if prior.amr_sigma_m2_kg else [0, 1]
    mean, covariance = (values - [0, 0, 0, prior.amr_m2_kg])[:, used], covariances[:, used][:, :, used]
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


def distinct(owners: Ints, fits: Fits, scores: Floats) -> Ints:
    """The fits to keep, by owner and best first: those that lie outside the uncertainty of every better one."""
    values, covariances = _shape_and_amr(fits)
    kept: list[int] = []
    start = 0
    for index in np.lexsort((-scores, owners)):
        if kept and owners[kept[-1]] != owners[index]:
            start = len(kept)
        gaps = values[kept[start:], :3] - values[index, :3]
        variances = np.einsum("nii->ni", covariances[kept[start:], :3, :3] + covariances[index, :3, :3])
        if not (gaps**2 <= _SAME_ORBIT_CHI2 * variances).all(axis=1).any():
            kept.append(index)
    return np.array(kept, dtype=int)


def weaknesses(fits: Fits) -> list[str]:
    """For each fit, which of `orbit` and `amr` the angles determine poorly."""
    sigmas = np.sqrt(np.abs(np.einsum("nii->ni", fits.covariances)))
    orbit = np.linalg.norm(sigmas[:, :3], axis=1) > POOR_POSITION * np.linalg.norm(fits.orbits[:, 1:4], axis=1)
    amr = sigmas[:, 6] > np.maximum(0.3 * fits.orbits[:, 7], 0.02)
    return [("", "orbit", "amr", "orbit amr")[code] for code in orbit + 2 * amr]


def fits_table(fits: Fits) -> pd.DataFrame:
    """The orbit columns of a result table."""
    return orbit_table([fits.orbit(index) for index in range(len(fits))], fits.rms_rad / ARCSEC)
