"""The data from which a page plots an object's radiation pressure, elements, brightness and residuals over time."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from orekit_iod.core.angles import signed
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.force_history import BURN_WINDOW, IMPULSIVE, ForceHistory
from orekit_iod.core.identity import is_among
from orekit_iod.core.orbit import keplerian_elements
from orekit_iod.core.time import format_utc
from orekit_iod.fitting.residuals import ANGLES
from orekit_iod.kernels.layout import ROW_EPOCH, ROW_STATE, SRP_COLUMNS
from orekit_iod.propagation import almanac

MOST_TIMES = 300  # of one object: a few pixels apart, so more would only make the page larger
_LEAST_STEPS = 100  # of rounding, over the height of a panel: as many as it has pixels


def object_series(
    forces: pd.DataFrame, histories: Mapping[str, ForceHistory], members: pd.DataFrame, residuals: pd.DataFrame
) -> list[dict[str, Any]]:
    """The plot data of each object that tumbles, thrusts or has magnitudes."""
    return _with_magnitudes(srp_plot_data(forces, residuals) + _thrust_series(histories, residuals), members, residuals)


def srp_plot_data(forces: pd.DataFrame, residuals: pd.DataFrame) -> list[dict[str, Any]]:
    """For each object of a table like `forces.csv`, its SRP coefficients and its tracklets' mean residuals.

    Times are minutes from the object's `start`, which is in minutes from 1970.
    """
    if forces.empty:
        return []
    tracklets = _tracklet_means(residuals[is_among(residuals["object"], forces["object"].unique())])
    minutes = _minutes(forces["time_utc"])
    values = forces[SRP_COLUMNS].to_numpy(float)
    sigmas = forces[[name.replace("_m2_kg", "_sigma_m2_kg") for name in SRP_COLUMNS]].to_numpy(float)
    series = []
    for name, own in forces.groupby("object", sort=False).indices.items():
        shown = own[_thinned(len(own))]
        series.append(_series(name, minutes[shown], values[shown], sigmas[shown], tracklets))
    return series


def _thrust_series(histories: Mapping[str, ForceHistory], residuals: pd.DataFrame) -> list[dict[str, Any]]:
    """Like `srp_plot_data` for each object that thrusts, but with curves of its elements and its burns' windows."""
    thrusting = {name: history for name, history in histories.items() if history.has_engine}
    if not thrusting:
        return []
    tracklets = _tracklet_means(residuals[residuals["object"].isin(list(thrusting))])
    series = []
    for name, history in sorted(thrusting.items()):
        segments = history.segments[_thinned(len(history.segments))]
        values = _slot_elements(segments)
        own = _series(name, _minutes(format_utc(segments[:, ROW_EPOCH])), values, 0 * values, tracklets)
        windows = history.burns[:, BURN_WINDOW] if history.behaviour == IMPULSIVE else np.empty(0)
        series.append(own | {"burns": [_whole(_minutes(format_utc(ends)) - own["start"]) for ends in windows]})
    return series


def _with_magnitudes(
    series: list[dict[str, Any]], members: pd.DataFrame, residuals: pd.DataFrame
) -> list[dict[str, Any]]:
    """The `series` with the reduced magnitudes of `members` added, and a new one for any object that had none."""
    if "reduced_mag" not in members or (members := members.dropna(subset="reduced_mag")).empty:
        return series
    residuals = residuals[is_among(residuals["object"], members["object"].unique())]
    tracklets = _tracklet_means(residuals)
    firsts = residuals.drop_duplicates("tracklet")
    minutes = pd.Series(_minutes(firsts["time_utc"]), firsts["tracklet"])
    by_name = {item["name"]: item for item in series}
    for name, own in members.groupby("object"):
        times = minutes[own["tracklet"]].to_numpy()
        none = np.empty((1, 0))
        item = by_name.get(name) or _series(name, times[:1], none, none, tracklets)
        by_name[name] = item | {"lit": _whole(times - item["start"]), "mags": own["reduced_mag"].round(2).tolist()}
    return list(by_name.values())


def _slot_elements(segments: Floats) -> Floats:
    """Osculating mean longitude east of Greenwich, inclination to the true equator, and semimajor axis (n, 3)."""
    rotations = almanac.itrf_to_gcrf(segments[:, ROW_EPOCH])
    states = (segments[:, ROW_STATE].reshape(-1, 2, 3) @ rotations).reshape(-1, 6)
    a, _, inclination, *angles = keplerian_elements(states).T
    longitude = np.unwrap(signed(sum(angles)))
    return np.column_stack([np.degrees(longitude), np.degrees(inclination), a / 1e3])


def _series(name: str, minutes: Floats, values: Floats, sigmas: Floats, means: Mapping[str, Floats]) -> dict[str, Any]:
    start = minutes[0]
    times, *misses = means.get(name, np.empty((0, 3))).T
    return {
        "name": name,
        "start": int(start),
        "times": _whole(minutes - start),
        "curves": [_rounded(*pair) for pair in zip(values.T, sigmas.T, strict=True)],
        "tracklets": _whole(times - start),
        "residuals": np.round(misses, 2).tolist(),
    }


def _tracklet_means(residuals: pd.DataFrame) -> dict[str, Floats]:
    """By object, the minute and the two mean residuals of each tracklet."""
    used = residuals[~residuals["outlier"]] if "outlier" in residuals else residuals
    means = used.assign(minute=_minutes(used["time_utc"])).groupby(["object", "tracklet"])[["minute", *ANGLES]].mean()
    return {name: means.to_numpy()[own] for name, own in means.groupby("object").indices.items()}


def _thinned(count: int) -> Ints:
    return np.linspace(0, count - 1, min(count, MOST_TIMES)).round().astype(int)


def _minutes(times_utc: Iterable[str]) -> Floats:
    """Minutes since 1970. The seconds are dropped, since NumPy cannot parse a leap second."""
    return np.array(list(times_utc), dtype="U16").astype("datetime64[m]").astype(float)


def _rounded(values: Floats, sigmas: Floats) -> dict[str, Any]:
    """A curve and its sigmas as small whole numbers of a `unit`, with the values counted from `base`."""
    height = np.ptp([values - sigmas, values + sigmas]) or 1.0
    unit = 10.0 ** math.floor(math.log10(height / _LEAST_STEPS))
    base = float(values.min())
    return {"base": base, "unit": unit, "values": _whole((values - base) / unit), "sigmas": _whole(sigmas / unit)}


def _whole(values: Floats) -> list[int]:
    return values.round().astype(int).tolist()
