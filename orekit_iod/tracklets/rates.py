"""Observed angular rates, as the pairs of points that every fit understands."""

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import from_sky, ra_dec, unit_vectors
from orekit_iod.core.arrays import Flags, Floats
from orekit_iod.core.observations import RATE_COLUMNS


def rate_baselines(sigmas: Floats, rate_sigmas: Floats) -> Floats:
    """Two points this long before and after, each √2 noisier, say as much as a direction and its rate."""
    return np.minimum(sigmas / rate_sigmas, 600.0)


def rates_as_points(table: pd.DataFrame, chosen: Flags) -> pd.DataFrame:
    """A table of observations in which each chosen row that has a rate is replaced by two points."""
    rates = table.reindex(columns=RATE_COLUMNS).to_numpy(float)
    chosen = chosen & np.isfinite(rates[:, :2]).all(axis=1)
    if not chosen.any():
        return table.reset_index(drop=True)
    table = table.assign(order=pd.factorize(table["tracklet"])[0]).drop(columns=RATE_COLUMNS, errors="ignore")
    own = table[chosen]
    rates = rates[chosen]
    parts = [table[~chosen]]
    reach = np.nan_to_num(rate_baselines(own["sigma_arcsec"].to_numpy(), rates[:, 2]), nan=1.0)
    directions = unit_vectors(*np.radians(own[["ra_deg", "dec_deg"]].to_numpy().T))
    for offset in (-reach, reach):
        ra, dec = np.degrees(ra_dec(directions + from_sky(directions, rates[:, :2] * ARCSEC) * offset[:, None]))
        sigmas = own["sigma_arcsec"] * np.sqrt(2)
        parts.append(own.assign(time_s=own["time_s"] + offset, ra_deg=ra, dec_deg=dec, sigma_arcsec=sigmas))
    return pd.concat(parts).sort_values(["order", "time_s"], ignore_index=True).drop(columns="order")
