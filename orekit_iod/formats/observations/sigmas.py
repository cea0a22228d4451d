"""From the errors that a file states to the one sigma of a point."""

import math

import numpy as np
import pandas as pd

from orekit_iod.core.angles import unit_vectors
from orekit_iod.core.arrays import Floats
from orekit_iod.core.station import Station
from orekit_iod.formats.text.notes import Notes

SIGMA_LIMITS_ARCSEC = (1e-6, 36000.0)
_GEOSTATIONARY_ARCSEC_S = 15.04
_TELLING_SHARE = 0.5  # an error below this share of another adds under 12 % to it


def mean_sigma(*sigmas: float) -> float:
    """The sigma of the circle with the variance of an ellipse, from those of its axes that are given."""
    given = [sigma for sigma in sigmas if sigma > 0]
    if len(set(given)) > 1:
        return math.hypot(*given) / math.sqrt(len(given))
    return given[0] if given else math.nan


def with_time_errors(points: pd.DataFrame, sigmas: Floats, notes: Notes) -> Floats:
    """`sigmas` with each point's error of time, as the arc that its tracklet covers in it. Rows are in order."""
    if "time_sigma_s" not in points:
        return sigmas
    seconds = points["time_sigma_s"].fillna(0.0).to_numpy()
    directions = unit_vectors(*np.radians(points[["ra_deg", "dec_deg"]].to_numpy().T))
    names = points["tracklet"].to_numpy()
    steps_s = np.diff(points["time_s"]) * (names[1:] == names[:-1])
    arcs = 3600 * np.degrees(np.linalg.norm(np.diff(directions, axis=0), axis=1)) * (steps_s > 0)
    spans_s, lengths = (np.append(steps, 0) + np.append(0, steps) for steps in (steps_s, arcs))
    moving = (spans_s > 0) & (seconds > 0)
    floor = np.where(np.isnan(sigmas), Station.sigma_arcsec, sigmas)
    if (lone := ~moving & (seconds * _GEOSTATIONARY_ARCSEC_S > _TELLING_SHARE * floor)).any():
        row = int(np.argmax(lone))
        text = (
            f"the time sigma of {seconds[row]:g} s is not in sigma_arcsec, since a lone point shows no motion. "
            f"It is {seconds[row] * _GEOSTATIONARY_ARCSEC_S:.2g}″ for a geostationary object."
        )
        notes.warn(text, points["file"].iat[row], points["line"].iat[row])
    smear = seconds * lengths / np.where(moving, spans_s, np.inf)
    return np.where(moving, np.minimum(np.hypot(floor, smear), SIGMA_LIMITS_ARCSEC[1]), sigmas)
