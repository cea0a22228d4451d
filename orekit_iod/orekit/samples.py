"""Sun, Moon, Earth orientation and the gravity field, read out of Orekit as plain numbers."""

import logging
import math
from functools import cache
from typing import Any

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError
from orekit_iod.core.time import format_date, parse_utc
from orekit_iod.orekit.context import CONVENTIONS, GCRF, from_date, from_vector, itrf, to_date

# isort: split
from org.orekit.bodies import CelestialBodyFactory
from org.orekit.errors import OrekitException, OrekitIllegalStateException
from org.orekit.forces.gravity.potential import GravityFieldFactory
from org.orekit.frames import FramesFactory

log = logging.getLogger(__name__)
OWN_BUNDLE = "or point --orekit-data to a bundle that has more."


@cache
def sample(time_s: float) -> tuple[Floats, Floats, Floats, tuple[float, float]]:
    """GCRF positions of Sun and Moon, the rotation from TIRF to GCRF, and the pole's offsets in the ITRF."""
    date = to_date(time_s)
    try:
        sun = from_vector(CelestialBodyFactory.getSun().getPosition(date, GCRF))
        moon = from_vector(CelestialBodyFactory.getMoon().getPosition(date, GCRF))
    except (OrekitException, OrekitIllegalStateException):
        raise InputError(
            f"there is no ephemeris of Sun and Moon for {format_date(time_s)}; the bundled one covers 1990 to 2059.",
            f"Check the date, {OWN_BUNDLE}",
        ) from None
    rotation = FramesFactory.getTIRF(CONVENTIONS, True).getStaticTransformTo(GCRF, date).getRotation()
    pole = itrf().getTransformProvider().getEOPHistory().getPoleCorrection(date)
    return sun, moon, np.array([row[:] for row in rotation.getMatrix()]), (pole.getXp(), pole.getYp())


@cache
def body_parameters() -> tuple[float, float]:
    """GM of the Sun and of the Moon."""
    return float(CelestialBodyFactory.getSun().getGM()), float(CelestialBodyFactory.getMoon().getGM())


@cache
def earth_orientation_span() -> tuple[float, float]:
    history = itrf().getTransformProvider().getEOPHistory()
    if history.getEntries().isEmpty():
        return math.inf, -math.inf
    return from_date(history.getStartDate()), from_date(history.getEndDate())


@cache
def warn_beyond_earth_orientation(day: str) -> None:
    """Orekit silently takes UT1-UTC as zero outside its table, which turns the Earth by up to 14 arcseconds."""
    first, last = earth_orientation_span()
    covered = f"{format_date(first)} to {format_date(last)}" if first < last else "no dates"
    log.warning(
        f"Earth orientation covers {covered}, not {day}: stations may be 400 m out. "
        "Update it with: pip install -U astropy-iers-data"
    )


@cache
def gravity_provider(degree: int, order: int) -> Any:
    """The normalised field, with its small variations in time frozen at 2020."""
    try:
        return GravityFieldFactory.getConstantNormalizedProvider(degree, order, to_date(parse_utc("2020-01-01")))
    except OrekitException:
        raise InputError(
            f"the gravity field does not reach degree {degree} and order {order}; the bundled one ends at 70.",
            f"Ask for less, {OWN_BUNDLE}",
        ) from None


@cache
def gravity_coefficients(degree: int, order: int) -> tuple[float, Floats, Floats]:
    """The field's reference radius, and its normalised C and S by degree and order."""
    provider = gravity_provider(degree, order)
    harmonics = provider.onDate(to_date(0.0))
    cosine, sine = np.zeros((2, degree + 1, degree + 1))
    for n in range(2, degree + 1):
        for m in range(min(n, order) + 1):
            cosine[n, m] = harmonics.getNormalizedCnm(n, m)
            sine[n, m] = harmonics.getNormalizedSnm(n, m)
    return float(provider.getAe()), cosine, sine
