"""Lines of sight from stations: directions, their rates, and both again against the horizon."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC, EARTH_RATE
from orekit_iod.core.angles import directions_and_rates, on_sky, ra_dec, unit_vectors
from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError
from orekit_iod.core.station import Station
from orekit_iod.formats.observations.screening import in_orbit
from orekit_iod.formats.text.files import quoted
from orekit_iod.propagation import almanac


@dataclass(frozen=True, eq=False)
class Sites:
    """For each of n times, in the GCRF: a station's state, its east, north and zenith, and Earth's spin vector."""

    states: Floats
    axes: Floats
    spin: Floats

    @classmethod
    def at(cls, station: Station, times_s: Floats) -> "Sites":
        spin = EARTH_RATE * almanac.itrf_to_gcrf(times_s)[..., 2]
        return cls(almanac.station_states(station, times_s), almanac.horizon_axes(station, times_s), spin)

    @classmethod
    def of(cls, rows: pd.DataFrame, stations: Mapping[str, Station]) -> "Sites":
        """The sites of the rows of an observation table."""
        require_ground_observers(rows)
        times = rows["time_s"].to_numpy()
        sites = cls(np.empty((len(rows), 6)), np.empty((len(rows), 3, 3)), np.empty((len(rows), 3)))
        for name, own in rows.groupby("station").indices.items():
            if name not in stations:
                raise InputError(
                    f"station {quoted(name)} is not on the ground.", "Give observations from stations of the list."
                )
            part = cls.at(stations[name], times[own])
            sites.states[own] = part.states
            sites.axes[own] = part.axes
            sites.spin[own] = part.spin
        return sites

    def sight(self, states: Floats) -> tuple[Floats, Floats]:
        """Unit vectors to objects in these states (..., n, 6), and their change in a second."""
        return directions_and_rates(states, self.states)

    def to_horizon(self, vectors: Floats) -> Floats:
        """North, east and zenith parts, whose "right ascension and declination" are azimuth and elevation."""
        return (self.axes @ vectors[..., None])[..., [1, 0, 2], 0]

    def from_horizon(self, vectors: Floats) -> Floats:
        return (vectors[..., None, [1, 0, 2]] @ self.axes)[..., 0, :]

    def horizon_columns(self, directions: Floats, rates: Floats) -> dict[str, Floats]:
        """Azimuth, elevation and their rates; that of the azimuth is on the sky, so it stays finite at the zenith."""
        local = self.to_horizon(directions)
        azimuth, elevation = np.degrees(ra_dec(local))
        turning = on_sky(local, self.to_horizon(rates - np.cross(self.spin, directions))) / ARCSEC
        return {
            "azimuth_deg": azimuth,
            "elevation_deg": elevation,
            "azimuth_rate_arcsec_s": turning[:, 0],
            "elevation_rate_arcsec_s": turning[:, 1],
        }


def require_ground_observers(rows: pd.DataFrame) -> None:
    """Refuse rows that give an observer's position, whatever station they name: that station's would be used."""
    if (aloft := in_orbit(rows)).any():
        raise InputError(
            f"tracklet {quoted(rows['tracklet'].iat[int(aloft.argmax())])} was observed from orbit (observer_x_km), "
            "and only initiate takes such observations.",
            "Remove these rows, or use initiate. If the station on the ground made them, drop the observer's columns.",
        )


def observed_directions(rows: pd.DataFrame) -> Floats:
    return unit_vectors(np.radians(rows["ra_deg"].to_numpy()), np.radians(rows["dec_deg"].to_numpy()))


def observed_rates(rows: pd.DataFrame) -> Floats:
    """On-sky rates (n, 2) in rad/s; NaN where a row has none."""
    return np.asarray(rows.reindex(columns=["ra_rate_arcsec_s", "dec_rate_arcsec_s"]).to_numpy(float) * ARCSEC)


def equatorial_columns(directions: Floats, rates: Floats) -> dict[str, Floats]:
    ra, dec = np.degrees(ra_dec(directions))
    ra_rate, dec_rate = on_sky(directions, rates).T / ARCSEC
    return {"ra_deg": ra, "dec_deg": dec, "ra_rate_arcsec_s": ra_rate, "dec_rate_arcsec_s": dec_rate}
