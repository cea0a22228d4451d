"""The verdict on a fit, which every command shares."""

import numpy as np
from numpy.typing import ArrayLike

from orekit_iod.core.arrays import Flags
from orekit_iod.fitting.estimates import Estimates
from orekit_iod.kernels.layout import AMR, POSITION, ROW_AMR, ROW_POSITION

_POOR_POSITION = 0.003  # of the distance from Earth's centre: ten minutes of arc, where a narrow field loses an object
_POOR_AMR = 0.3  # of its value: the AMR then lies less than about three sigmas from zero
_INTACT_AMR = 0.02  # m²/kg: a sigma under this still tells an intact object from a fragment

BIASED = "biased angles suspected"


def poor_position(sigma: ArrayLike, radius: ArrayLike) -> Flags:
    """Whether an orbit is poorly determined, from the sigma of its position and its radius in the same unit."""
    return np.greater(sigma, _POOR_POSITION * np.asarray(radius))


def poor_amr(sigma_m2_kg: ArrayLike, amr_m2_kg: ArrayLike) -> Flags:
    return np.greater(sigma_m2_kg, np.maximum(_POOR_AMR * np.asarray(amr_m2_kg), _INTACT_AMR))


def weaknesses(fits: Estimates) -> list[str]:
    """For each fit, which of `orbit` and `amr` the angles determine poorly."""
    sigmas = np.sqrt(np.abs(np.einsum("nii->ni", fits.covariances)))
    radii = np.linalg.norm(fits.orbits[:, ROW_POSITION], axis=1)
    orbit = poor_position(np.linalg.norm(sigmas[:, POSITION], axis=1), radii)
    amr = poor_amr(sigmas[:, AMR], fits.orbits[:, ROW_AMR])
    return [("", "orbit", "amr", "orbit amr")[code] for code in orbit + 2 * amr]
