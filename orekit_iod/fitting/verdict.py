"""The verdict on a fit, which every command shares."""

import numpy as np

from orekit_iod.fitting.least_squares import Fits

POOR_POSITION = 0.003  # of the distance from Earth's centre: about 130 km at GEO


def weaknesses(fits: Fits) -> list[str]:
    """For each fit, which of `orbit` and `amr` the angles determine poorly."""
    sigmas = np.sqrt(np.abs(np.einsum("nii->ni", fits.covariances)))
    orbit = np.linalg.norm(sigmas[:, :3], axis=1) > POOR_POSITION * np.linalg.norm(fits.orbits[:, 1:4], axis=1)
    amr = sigmas[:, 6] > np.maximum(0.3 * fits.orbits[:, 7], 0.02)
    return [("", "orbit", "amr", "orbit amr")[code] for code in orbit + 2 * amr]
