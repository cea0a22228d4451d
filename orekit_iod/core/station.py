"""A telescope's site and conventions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orekit_iod.constants import DAY, EARTH_FLATTENING, EARTH_RADIUS
from orekit_iod.core.arguments import takes_units
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.errors import InputError, require_choice


@takes_units
@dataclass(frozen=True)
class Station:
    """A site on the WGS84 ellipsoid, longitude east positive.

    `sigma_arcsec` is the on-sky noise of one point on each axis; `tracklet_sigma_arcsec` is a further error that all
    points of a tracklet share, and `night_sigma_arcsec` one that all of a night share. `time_bias_s` is how far the
    clock runs ahead of UTC, so it is subtracted from the time tags. `aberration` and `refraction` say whether the
    observatory has `corrected` its angles for them.
    """

    name: str
    lat_deg: float
    lon_deg: float
    alt_m: float
    sigma_arcsec: float = 1.0
    time_bias_s: float = 0.0
    aberration: str = "corrected"
    refraction: str = "corrected"
    tracklet_sigma_arcsec: float = 0.0
    night_sigma_arcsec: float = 0.0

    def __post_init__(self) -> None:
        limits = {
            "lat_deg": (-90, 90),
            "lon_deg": (-180, 360),
            "alt_m": (-500, 9000),
            "sigma_arcsec": (1e-4, 36000),
            "tracklet_sigma_arcsec": (0, 36000),
            "night_sigma_arcsec": (0, 36000),
            "time_bias_s": (-86400, 86400),
        }
        for field, (low, high) in limits.items():
            if not low <= getattr(self, field) <= high:
                raise InputError(
                    f'station "{self.name}" has {field} {getattr(self, field)}.', f"Give a value from {low} to {high}."
                )
        require_choice("aberration setting", self.aberration, ("corrected", "uncorrected"))
        require_choice("refraction setting", self.refraction, ("corrected", "uncorrected"))

    @property
    def itrf_axes(self) -> Floats:
        """Rows east, north and zenith, in the Earth-fixed frame."""
        lat = math.radians(self.lat_deg)
        lon = math.radians(self.lon_deg)
        east = np.array([-math.sin(lon), math.cos(lon), 0.0])
        zenith = np.array([math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)])
        return np.array([east, np.cross(zenith, east), zenith])

    @property
    def itrf_position_m(self) -> Floats:
        zenith = self.itrf_axes[2]
        squash = (1 - EARTH_FLATTENING) ** 2
        normal_radius = EARTH_RADIUS / math.sqrt(1 - (1 - squash) * zenith[2] ** 2)
        return zenith * (normal_radius * np.array([1, 1, squash]) + self.alt_m)


def night_numbers(sites: Sequence[Station], times_s: Floats) -> Ints:
    """A number for each time at its site, which is the same from one local noon to the next at one site."""
    days = np.floor(times_s / DAY + np.array([site.lon_deg for site in sites]) / 360)  # J2000 is a noon
    codes = np.unique([site.name for site in sites], return_inverse=True)[1]
    return np.unique(days * len(sites) + codes, return_inverse=True)[1]
