"""Lone detections of made-up orbits."""

import numpy as np
import pandas as pd
from synthetic import SITE

from orekit_iod import ForceModel, Observations, make_propagator
from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import apparent_directions, normalised, ra_dec, sky_axes, sky_residuals
from orekit_iod.core.observations import OBSERVER_COLUMNS, RATE_COLUMNS
from orekit_iod.propagation.almanac import station_states


def detections(orbit, name, hours, *, observer=None, rates=False, forces=None, noise=1.0, site=SITE):
    """Rows for one object, from the site or from the orbit `observer`. `range_km` and `object` hold the truth."""
    propagator = make_propagator("compiled", forces or ForceModel())
    times = orbit.epoch_s + 3600 * np.asarray(hours, dtype=float)

    def states(body, when):
        return propagator.propagate(body.epoch_s, body.state_si, body.amr_m2_kg, when)[0]

    def lines(when):
        return apparent_directions(states(orbit, when), station_states(site, when)[:, :3])

    places = (station_states(site, times) if observer is None else states(observer, times))[:, :3]
    true = apparent_directions(states(orbit, times), places)
    errors = np.random.default_rng(list(name.encode())).normal(0, noise, (2, 2, len(times), 1))
    ra, dec = np.degrees(ra_dec(normalised(true + ARCSEC * np.sum(errors[0] * sky_axes(true), axis=0))))
    table = pd.DataFrame({"tracklet": [f"{name}.{k}" for k in range(len(times))], "time_s": times, "ra_deg": ra})
    table = table.assign(dec_deg=dec, station=site.name, sigma_arcsec=noise or 1.0, object=name, file="", line=0)
    table["range_km"] = np.linalg.norm(states(orbit, times)[:, :3] - places, axis=1) / 1e3
    if observer is not None:
        table[OBSERVER_COLUMNS], table["station"] = places / 1e3, "ORBITER"
    if rates:
        change = sky_residuals(true, lines(times - 0.5)) - sky_residuals(true, lines(times + 0.5))
        table[RATE_COLUMNS] = np.column_stack(
            [change / ARCSEC + 0.02 * errors[1, :, :, 0].T, np.full(len(times), 0.02)]
        )
    return table


def observed(*tables, sites=(SITE,)):
    return Observations(pd.concat(tables, ignore_index=True), {site.name: site for site in sites})


def top_groups(groups):
    return {frozenset(names) for _, names in groups[groups["rank"] == "more likely"].groupby("group")["tracklet"]}


def true_groups(*tables):
    return {frozenset(table["tracklet"]) for table in tables}
