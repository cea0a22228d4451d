"""Observations of made-up orbits, for tests."""

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC, MU
from orekit_iod.core.angles import apparent_directions, normalised, ra_dec, sky_axes
from orekit_iod.core.observations import Observations
from orekit_iod.core.orbit import Orbit, cartesian_states, keplerian_elements
from orekit_iod.core.station import Station
from orekit_iod.core.time import parse_utc
from orekit_iod.propagation import almanac, make_propagator

SITE = Station("ZIMMERWALD", 46.8772, 7.4652, 951.0)
EQUINOX = parse_utc("2024-03-20T22:00:00")
SOLSTICE = parse_utc("2024-06-21T22:00:00")


def overhead(epoch_s, a_km=42164.0, e=0.0, i_deg=5.0, anomaly=1.0, amr=0.02, latitude=0.6):
    """An orbit whose object crosses the site's meridian at the epoch, at that mean anomaly and argument of latitude."""
    i = np.radians(i_deg)
    x, y, _ = cartesian_states(np.array([1.0, e, 0, 0, 0, anomaly]))[:3]
    here = almanac.station_states(SITE, epoch_s)
    node = np.arctan2(here[1], here[0]) - np.arctan2(np.sin(latitude) * np.cos(i), np.cos(latitude))
    return Orbit(
        epoch_s, cartesian_states(np.array([a_km * 1e3, e, i, node, latitude - np.arctan2(y, x), anomaly])), amr
    )


def period(orbit):
    return 2 * np.pi * np.sqrt(keplerian_elements(orbit.state_si)[0] ** 3 / MU)


def track(orbit, name, after_s, *, span_s=150.0, points=7, noise=1.0, seed=0, propagator="numerical"):
    """The rows of one tracklet."""
    times = orbit.epoch_s + after_s + np.linspace(0, span_s, points)
    states = make_propagator(propagator).propagate(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, times)[0]
    directions = apparent_directions(states, almanac.station_states(SITE, times)[:, :3])
    errors = np.random.default_rng([seed, *name.encode()]).normal(0, noise * ARCSEC, (2, points, 1))
    ra, dec = np.degrees(ra_dec(normalised(directions + np.sum(errors * sky_axes(directions), axis=0))))
    columns = {"tracklet": name, "time_s": times, "ra_deg": ra, "dec_deg": dec, "station": SITE.name}
    return pd.DataFrame({**columns, "sigma_arcsec": 1.0, "object": "", "file": "", "line": 0})


def observations(*tracks, site=SITE):
    return Observations(pd.concat(tracks, ignore_index=True), {site.name: site})


def pair(orbit, gap_s, **options):
    return observations(track(orbit, "A", 0, **options), track(orbit, "B", gap_s, **options))
