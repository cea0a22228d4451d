"""The numbers from which a page draws the push on each tumbling object, beside its residuals."""

import math
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod.core.arrays import Floats
from orekit_iod.fitting.residuals import ANGLES
from orekit_iod.kernels.layout import PUSH_COLUMNS

MOST_TIMES = 300  # of one object: a few pixels apart, so more would only make the page larger
_LEAST_STEPS = 100  # of rounding, over the height of a panel: as many as it has pixels


def push_series(forces: pd.DataFrame, residuals: pd.DataFrame) -> list[dict[str, Any]]:
    """For each object of a table like `forces.csv`, its pushes and the mean residuals of its tracklets.

    Times are minutes from the object's `start`, which is in minutes from 1970.
    """
    if forces.empty:
        return []
    used = residuals[residuals["object"].isin(forces["object"])]
    if "outlier" in used:
        used = used[~used["outlier"]]
    means = used.assign(minute=_minutes(used)).groupby(["object", "tracklet"])[["minute", *ANGLES]].mean()
    tracklets = {name: means.to_numpy()[own] for name, own in means.groupby("object").indices.items()}
    minutes = _minutes(forces)
    values = forces[PUSH_COLUMNS].to_numpy(float)
    sigmas = forces[[name.replace("_m2_kg", "_sigma_m2_kg") for name in PUSH_COLUMNS]].to_numpy(float)
    series = []
    for name, own in forces.groupby("object", sort=False).indices.items():
        shown = own[np.linspace(0, len(own) - 1, min(len(own), MOST_TIMES)).round().astype(int)]
        start = minutes[own[0]]
        times, *misses = tracklets.get(name, np.empty((0, 3))).T
        series.append(
            {
                "name": name,
                "start": int(start),
                "times": _whole(minutes[shown] - start),
                "pushes": [_rounded(*pair) for pair in zip(values[shown].T, sigmas[shown].T, strict=True)],
                "tracklets": _whole(times - start),
                "residuals": np.round(misses, 2).tolist(),
            }
        )
    return series


def _minutes(table: pd.DataFrame) -> Floats:
    """The seconds are dropped, since a leap second is no date to NumPy."""
    return table["time_utc"].str[:16].to_numpy(str).astype("datetime64[m]").astype(float)


def _rounded(values: Floats, sigmas: Floats) -> dict[str, Any]:
    """As small whole numbers of a `unit`, with the values counted from `base`."""
    height = np.ptp([values - sigmas, values + sigmas]) or 1.0
    unit = 10.0 ** math.floor(math.log10(height / _LEAST_STEPS))
    base = float(values.min())
    return {"base": base, "unit": unit, "values": _whole((values - base) / unit), "sigmas": _whole(sigmas / unit)}


def _whole(values: Floats) -> list[int]:
    return values.round().astype(int).tolist()
