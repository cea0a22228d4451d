"""Where an object is at any time, from a table of its positions or states."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.core.arrays import Flags, Floats

_ROUNDING_S = 1e-5  # a time that went through text still counts as the table's first or last
_HERMITE_STATES = 6  # degree 11
_LAGRANGE_POSITIONS = 10  # degree 9, as is usual for CPF and SP3


@dataclass(frozen=True, eq=False)
class EphemerisTable:
    """GCRF positions (n, 3) or states (n, 6) at rising times without a gap, of use from `start_s` to `stop_s`."""

    times_s: Floats
    values_si: Floats
    start_s: float
    stop_s: float

    def covers(self, times_s: Floats) -> Flags:
        return (times_s >= self.start_s - _ROUNDING_S) & (times_s <= self.stop_s + _ROUNDING_S)

    def interpolate(self, times_s: Floats) -> Floats:
        """States from the polynomial through the nearest ten positions (Lagrange) or six states (Hermite)."""
        has_velocity = self.values_si.shape[1] == 6
        count = min(_HERMITE_STATES if has_velocity else _LAGRANGE_POSITIONS, len(self.times_s))
        firsts = np.clip(np.searchsorted(self.times_s, times_s) - count // 2, 0, len(self.times_s) - count)
        firsts, which = np.unique(firsts, return_inverse=True)
        nodes = firsts[:, None] + np.arange(count)
        ends = self.times_s[nodes[:, [0, -1]]]
        middle = ends.mean(axis=1, keepdims=True)
        half = np.diff(ends) / 2
        terms = count * (1 + has_velocity)

        def basis(x: Floats) -> tuple[Floats, Floats]:
            powers = polynomial.polyvander(x, terms - 1)
            return powers, np.roll(powers, 1, axis=-1) * np.arange(terms)

        design, slopes = basis((self.times_s[nodes] - middle) / half)
        known = self.values_si[nodes, :3]
        if has_velocity:
            design = np.concatenate([design, slopes], axis=1)
            known = np.concatenate([known, self.values_si[nodes, 3:] * half[..., None]], axis=1)
        coefficients = np.linalg.solve(design, known)[which]
        value, slope = basis((times_s[:, None] - middle[which]) / half[which])
        return np.hstack([(value @ coefficients)[:, 0], (slope @ coefficients)[:, 0] / half[which]])


def gapless_tables(
    times_s: Floats, values_si: Floats, start_s: float = -np.inf, stop_s: float = np.inf
) -> Iterator[EphemerisTable]:
    """The stretches of an ephemeris dense enough to interpolate. Of two rows for one time, the first counts."""
    radii = np.linalg.norm(values_si[:, :3], axis=1)
    rows = np.flatnonzero((radii > EARTH_RADIUS / 2) & np.isfinite(values_si).all(axis=1))  # SP3 writes 0 for unknown
    rows = rows[np.unique(times_s[rows].round(3), return_index=True)[1]]
    per_revolution, least_rows = (7, 2) if values_si.shape[1] == 6 else (11, 6)
    periods = 2 * np.pi * np.sqrt(np.minimum(radii[rows[1:]], radii[rows[:-1]]) ** 3 / MU)
    for part in np.split(rows, np.flatnonzero(np.diff(times_s[rows]) > periods / per_revolution) + 1):
        if len(part) >= least_rows:
            start = max(start_s, times_s[part[0]])
            stop = min(stop_s, times_s[part[-1]])
            if start < stop:
                yield EphemerisTable(times_s[part], values_si[part], float(start), float(stop))
