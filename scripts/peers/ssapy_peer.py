"""SSAPy's two-body track fit and multiple-hypothesis tracker, fed with our attributables."""

import contextlib
import io
import warnings
from collections.abc import Iterator

import numpy as np
from astropy import units
from astropy.table import QTable
from astropy.time import Time
from astropy.utils import data, iers

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import ra_dec
from orekit_iod.core.arrays import Flags, Ints
from orekit_iod.tracklets.attributable import Attributable

iers.conf.auto_download = data.conf.allow_internet = False

from ssapy import correlate_tracks, rvsampler  # noqa: E402

GPS_SECONDS_AT_J2000 = 630763148.816
PRIORS = [rvsampler.EquinoctialExEyPrior(0.15), rvsampler.APrior(42164e3, 1000e3)]


def _table(attributables: Attributable, floor_arcsec: float) -> QTable:
    """The floor is added to the angles' errors, and spread over ten minutes to the rates'."""
    ra, dec = ra_dec(attributables.direction)
    rates = attributables.sky_rates.T
    sigmas = np.sqrt(np.einsum("nii->in", attributables.covariance))
    sigmas = np.hypot(sigmas, floor_arcsec * ARCSEC * np.array([[1], [1], [1 / 600], [1 / 600]]))
    angles = {"ra": ra, "dec": dec, "dra": sigmas[0], "ddec": sigmas[1]}
    motions = {"pmra": rates[0], "pmdec": rates[1], "dpmra": sigmas[2], "dpmdec": sigmas[3]}
    return QTable(
        {
            "satID": np.arange(len(ra)),
            "time": Time(attributables.epoch_s + GPS_SECONDS_AT_J2000, format="gps"),
            "rStation_GCRF": attributables.observer_si[:, :3] * units.m,
            "vStation_GCRF": attributables.observer_si[:, 3:] * units.m / units.s,
            **{name: values * units.rad for name, values in angles.items()},
            **{name: values * units.rad / units.s for name, values in motions.items()},
        }
    )


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        yield


def pairs_found(attributables: Attributable, pairs: Ints) -> Flags:
    """Whether each pair's fit passes a χ² test at 99.9 %, for two degrees of freedom and three priors."""
    found = np.zeros(len(pairs), dtype=bool)
    for index, pair in enumerate(pairs):
        with _quietly(), contextlib.suppress(ValueError, RuntimeError):
            track = correlate_tracks.Track([0, 1], _table(attributables[pair], 0), priors=PRIORS, mode="equinoctial")
            found[index] = track.chi2 < 20.5
    return found


def objects_found(attributables: Attributable) -> list[list[int]]:
    """The tracks of the best hypothesis, as lists of tracklet numbers."""
    with _quietly():
        tracker = correlate_tracks.MHT(_table(attributables, 10), nsat=1000, priors=PRIORS, mode="rv")
        tracker.run(nkeepmax=100)
    return [list(track.satIDs) for track in max(tracker.hypotheses, key=lambda guess: guess.lnprob).tracks]
