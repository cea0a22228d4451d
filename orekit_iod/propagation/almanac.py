"""Sun, Moon and Earth orientation at any number of times, interpolated between Orekit's values every half day.

The interpolation places a station within a centimetre of where Orekit does, and costs no call into Java.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from orekit_iod.constants import DAY, EARTH_RATE
from orekit_iod.core.arrays import Floats
from orekit_iod.core.station import Station
from orekit_iod.core.time import format_date

SPACING_S = DAY / 2
_OFFSETS = np.arange(-3, 4)
_TO_POWERS = np.linalg.inv(np.vander(_OFFSETS.astype(float), increasing=True))
_SUN = slice(0, 3)
_MOON = slice(3, 6)
_EARTH = slice(6, 11)
_ANGLE = 8


@cache
def _sample(index: int) -> Floats:
    from orekit_iod.orekit import samples

    sun, moon, to_gcrf, wobble = samples.sample(index * SPACING_S)
    pole = to_gcrf[:2, 2]
    spin = _tilt(pole).T @ to_gcrf
    return np.array([*sun, *moon, *pole, np.arctan2(spin[1, 0], spin[0, 0]), *wobble])


@cache
def polynomials(index: int) -> Floats:
    """Coefficients (11, 7) in powers of `time_s / SPACING_S - index`, good for a day either way.

    The rows are Sun (3), Moon (3), the pole's x and y in the GCRF, Earth's rotation angle, and polar motion (2).
    """
    values = np.array([_sample(index + int(offset)) for offset in _OFFSETS])
    steady = values[3, _ANGLE] + EARTH_RATE * SPACING_S * _OFFSETS
    values[:, _ANGLE] = steady + (values[:, _ANGLE] - steady + np.pi) % (2 * np.pi) - np.pi
    return (_TO_POWERS @ values).T


def check_coverage(first_s: float, last_s: float) -> None:
    """Refuse times outside the ephemeris, and warn of those outside the Earth orientation table."""
    from orekit_iod.orekit import samples

    start, end = samples.earth_orientation_span()
    for time_s in (first_s, last_s):
        polynomials(round(time_s / SPACING_S))
        if not start <= time_s <= end:
            samples.warn_beyond_earth_orientation(format_date(time_s))


def _interpolate(times_s: ArrayLike, rows: slice) -> Floats:
    scaled = np.asarray(times_s, dtype=float)[..., None] / SPACING_S
    indices, which = np.unique(np.rint(scaled[..., 0]), return_inverse=True)
    tables = np.array([polynomials(int(index)) for index in indices]).reshape(-1, 11, len(_OFFSETS))[:, rows]
    offset = scaled - np.rint(scaled)
    values = tables[which, :, -1]
    for power in reversed(range(len(_OFFSETS) - 1)):
        values = values * offset + tables[which, :, power]
    return values


def _tilt(pole: Floats) -> Floats:
    """The shortest rotation that takes the z axis to the pole (x, y)."""
    x, y = np.moveaxis(pole, -1, 0)
    z = np.sqrt(1 - x * x - y * y)
    k = 1 / (1 + z)
    rows = [[1 - k * x * x, -k * x * y, x], [-k * x * y, 1 - k * y * y, y], [-x, -y, z]]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def sun_positions(times_s: ArrayLike) -> Floats:
    return _interpolate(times_s, _SUN)


def moon_positions(times_s: ArrayLike) -> Floats:
    return _interpolate(times_s, _MOON)


def itrf_to_gcrf(times_s: ArrayLike) -> Floats:
    """Rotation matrices (..., 3, 3) that take Earth-fixed vectors to the GCRF."""
    values = _interpolate(times_s, _EARTH)
    cos = np.cos(values[..., 2])
    sin = np.sin(values[..., 2])
    zero = np.zeros_like(cos)
    spin = np.moveaxis(np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1]]), (0, 1), (-2, -1))
    return _tilt(values[..., :2]) @ spin @ _tilt(values[..., 3:] * [-1, 1])


def station_states(station: Station, times_s: ArrayLike) -> Floats:
    """GCRF position and velocity (..., 6) of a station."""
    rotation = itrf_to_gcrf(times_s)
    position = rotation @ station.itrf_position_m
    return np.concatenate([position, EARTH_RATE * np.cross(rotation[..., 2], position)], axis=-1)


def horizon_axes(station: Station, times_s: ArrayLike) -> Floats:
    """Rows east, north and zenith (..., 3, 3) of a station, in the GCRF."""
    return station.itrf_axes @ np.swapaxes(itrf_to_gcrf(times_s), -1, -2)
