"""Square fields, on the axes of right ascension and declination, that cover most of a cloud of directions."""

import numpy as np

from orekit_iod.core.arrays import Flags, Floats

_CENTRES = 300  # particles that are tried as the centre of a field


def best_fields(ra: Floats, dec: Floats, width: float, count: int) -> list[tuple[float, float, Flags]]:
    """Up to `count` centres, each with the particles that it adds. Each in turn takes most of those that are left.

    The particles are in random order, and all angles in radians.
    """
    left = np.ones(len(ra), dtype=bool)
    holds = within(ra, dec, ra[:_CENTRES, None], dec[:_CENTRES, None], width)
    gains = holds.sum(axis=1)
    fields: list[tuple[float, float, Flags]] = []
    while len(fields) < count and left.any():
        best = int(gains.argmax()) if gains.any() else int(left.argmax())
        own = within(ra, dec, ra[best], dec[best], width) & left
        # The middle of those leaves the widest margins, unless the sky's curvature then loses some.
        east = _turned(ra[own] - ra[best])
        centre = ra[best] + (east.min() + east.max()) / 2, (dec[own].min() + dec[own].max()) / 2
        if (moved := within(ra, dec, *centre, width) & left).sum() < own.sum():
            centre, moved = (ra[best], dec[best]), own
        fields.append((float(centre[0] % (2 * np.pi)), float(centre[1]), moved))
        left &= ~moved
        gains -= holds[:, moved].sum(axis=1)
    return fields


def best_share(ra: Floats, dec: Floats, width: float, centres: int) -> float:
    """The greatest share of the particles that one field holds, of those about the first few. NaN counts as outside."""
    return float(within(ra, dec, ra[:centres, None], dec[:centres, None], width).mean(axis=1).max())


def within(ra: Floats, dec: Floats, centre_ra: Floats | float, centre_dec: Floats | float, width: float) -> Flags:
    return (np.abs(dec - centre_dec) < width / 2) & (np.abs(_turned(ra - centre_ra) * np.cos(centre_dec)) < width / 2)


def _turned(angles: Floats) -> Floats:
    """As `core.angles.signed`, without its slow remainder."""
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))
