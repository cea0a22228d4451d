"""The stations' systematic errors, as they affect one object's angles."""

from collections.abc import Callable, Sequence

import numpy as np

from orekit_iod.constants import ARCSEC
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.fitting.angles import Angles, Systematics
from orekit_iod.kernels.layout import POSITION
from orekit_iod.kernels.measurement import EAST, OBSERVER, TIME
from orekit_iod.propagation.almanac import horizon_axes
from orekit_iod.tracklets.errors import BIAS_COUNT, CLOCK, POINTING, StationErrors
from orekit_iod.tracklets.points import Points
from orekit_iod.tracklets.preparation import Tracklets

_NEGLIGIBLE = 1e-6  # a variance, in s² or arcsec², that is not worth a parameter


def station_angles(
    errors: StationErrors, tracklets: Tracklets, group: Sequence[int] | Ints, states: Callable[[Floats], Floats]
) -> Angles:
    """The normal points of some tracklets, to which the `errors` have been applied. `states` is a rough orbit."""
    numbers = np.asarray(group)
    points = tracklets.normal.only(numbers)
    codes, stations = tracklets.stations
    names = stations[codes[numbers]].repeat(points.counts)
    rates = tracklets.attributables.rate[numbers].repeat(points.counts, axis=0)
    sky_rates = (_sky_axes(points.rows) @ rates[..., None])[..., 0]
    return Angles(points, systematics(errors, names, points, sky_rates, states))


def systematics(
    errors: StationErrors, names: np.ndarray, points: Points, sky_rates: Floats, states: Callable[[Floats], Floats]
) -> Systematics:
    """The nightly errors, and what is uncertain of biases and sites, for n points with these stations and rates."""
    present = list(dict.fromkeys(names))
    at = names[:, None] == np.array(present, dtype=object)
    nights = np.array([errors.scatter(name).night_sigma_arcsec for name in present]) * ARCSEC
    longitudes = np.radians([errors.stations[name].lon_deg for name in present])
    covariance = errors.bias_covariance_of(present)
    unsure = np.diag(covariance) > _NEGLIGIBLE
    shifts = [at_stations(at, bias_shifts(sky_rates))[..., unsure]]
    sigmas = []
    times_s = points.rows[:, TIME]
    for clock, on in errors.corrected_nights(names, times_s):
        shifts.append(-sky_rates[..., None] * on[:, None, None])
        sigmas.append(clock.sigma_s)
    for name in (name for name in present if name in errors.site_errors_km):
        parallax = site_shifts(points.rows, states(times_s), horizon_axes(errors.stations[name], times_s))
        shifts.append(parallax * (names == name)[:, None, None])
        sigmas += np.linalg.norm(errors.site_errors_km[name], axis=0).tolist()
    count = np.count_nonzero(unsure)
    root = np.diag([0.0] * count + sigmas)
    root[:count, :count] = np.linalg.cholesky(covariance[unsure][:, unsure])
    return Systematics(np.dstack(shifts), root, (at * nights)[:, nights > 0], longitudes[nights > 0])


def bias_shifts(sky_rates: Floats) -> Floats:
    """How far (n, 2, 3) a unit of each of its station's biases moves each point, in radians (equations.md, eq. 22)."""
    shifts = np.empty((len(sky_rates), 2, BIAS_COUNT))
    shifts[..., CLOCK] = -sky_rates
    shifts[..., POINTING] = ARCSEC * np.eye(2)
    return shifts


def site_shifts(rows: Floats, states: Floats, axes: Floats) -> Floats:
    """The parallax (n, 2, 3) of points, in radians, for each kilometre that their station lies along these `axes`.

    See the manual (equations.md, eq. 22).
    """
    ranges_km = np.linalg.norm(states[:, POSITION] - rows[:, OBSERVER : OBSERVER + 3], axis=1) / 1e3
    return np.nan_to_num(-_sky_axes(rows) @ axes.mT / ranges_km[:, None, None])


def at_stations(at: np.ndarray, shifts: Floats) -> Floats:
    """Shifts (n, 2, k) spread into k columns for each of s stations. `at` (n, s) marks each point's station."""
    return (shifts[:, :, None] * at[:, None, :, None]).reshape(len(at), 2, -1)


def _sky_axes(rows: Floats) -> Floats:
    return rows[:, EAST : EAST + 6].reshape(-1, 2, 3)
