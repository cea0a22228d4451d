"""Observations as lone detections: a direction, a time, an observer, and perhaps a rate."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import normalised, sky_axes, unit_vectors
from orekit_iod.core.arrays import Flags, Floats
from orekit_iod.core.observations import OBSERVER_COLUMNS, RATE_COLUMNS, Observations
from orekit_iod.kernels import hypotheses
from orekit_iod.kernels.hypotheses import EAST, LINE, NORTH, OBSERVER, OBSERVER_VELOCITY, RATE_WEIGHT, RATES, WEIGHT
from orekit_iod.propagation.almanac import station_states
from orekit_iod.tracklets.points import Points
from orekit_iod.tracklets.preparation import prepare_tracklets

log = logging.getLogger(__name__)
_LONGEST_TRACKLET_S = 900.0  # over longer, one direction and rate say too little of a track
_RATE_SIGMA_ARCSEC_S = 0.1  # where a rate comes without one
_LONGEST_LEVER_S = 20.0  # further apart the track would bend, so a very precise rate counts for less than it might


@dataclass(frozen=True, eq=False)
class Detections:
    """Detections in order of time: their `names`, `stations`, and `rows` in the columns of `kernels.hypotheses`."""

    names: np.ndarray
    stations: np.ndarray
    rows: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def vectors(self, column: int) -> Floats:
        return self.rows[:, column : column + 3]

    @property
    def times(self) -> Floats:
        return self.rows[:, hypotheses.TIME]

    @property
    def has_rate(self) -> Flags:
        return self.rows[:, RATE_WEIGHT] > 0

    @property
    def rates(self) -> Floats:
        """The derivative of each direction; zero where it is not known."""
        return self.rows[:, [RATES]] * self.vectors(EAST) + self.rows[:, [RATES + 1]] * self.vectors(NORTH)

    @property
    def sky_axes(self) -> Floats:
        return self.rows[:, EAST : NORTH + 3].reshape(-1, 2, 3)

    def clashes(self, number: int, others: tuple[int, ...]) -> bool:
        """Whether one of the others was made by the same station at the same time."""
        times = self.times
        return any(times[k] == times[number] and self.stations[k] == self.stations[number] for k in others)

    def points(self) -> Points:
        """For the shared refinement. A detection with a rate becomes two points that carry its errors."""
        counts = 1 + self.has_rate
        owners = np.arange(len(self)).repeat(counts)
        starts = np.concatenate([[0], np.cumsum(counts)])
        rows = self.rows[owners]
        lever = np.minimum(rows[:, RATE_WEIGHT] / rows[:, WEIGHT], _LONGEST_LEVER_S)
        offsets = np.where(np.arange(len(owners)) == starts[owners], -lever, lever)[:, None]
        observers = self.vectors(OBSERVER)[owners] + offsets * self.vectors(OBSERVER_VELOCITY)[owners]
        lines = normalised(self.vectors(LINE)[owners] + offsets * self.rates[owners])
        weights = rows[:, WEIGHT] / np.sqrt(counts[owners])
        columns = [self.times[owners, None] + offsets, observers, lines, *sky_axes(lines), weights, 0 * weights]
        return Points(np.column_stack(columns), starts)


def detection_rows(
    times_s: Floats, observers_si: Floats, lines: Floats, sigmas: Floats, rates: Floats, rate_sigmas: Floats
) -> Floats:
    """Rows for the kernels. `rates` (n, 2) are on the sky, and NaN where unknown; angles are in radians."""
    known = np.isfinite(rates).all(axis=1)
    weights = np.where(known, 1 / rate_sigmas, 0)
    return np.column_stack([times_s, observers_si, lines, *sky_axes(lines), 1 / sigmas, np.nan_to_num(rates), weights])


def prepare_detections(observations: Observations) -> Detections:
    """Each row is a detection, except that a short, smooth tracklet from the ground counts as one with a rate.

    The rows of any other name that is used more than once are told apart as `name#1`, `name#2` and so on.
    """
    parts, table = _split(observations)
    if len(renamed := table["tracklet"][table["tracklet"] != observations.table["tracklet"][table.index]]):
        log.warning(
            f"{len(renamed):,} rows share a name without forming a short, smooth tracklet. "
            f'Each is a detection of its own, named like "{renamed.iloc[0]}".'
        )
    parts.append(_from_rows(table, observations))
    names, stations, rows = (np.concatenate([getattr(part, field) for part in parts]) for field in vars(parts[0]))
    order = np.lexsort((names.astype(str), rows[:, hypotheses.TIME]))
    return Detections(names[order], stations[order], np.ascontiguousarray(rows[order]))


def named_by_detection(observations: Observations) -> pd.DataFrame:
    """The table of observations, with the name of each row's detection for its tracklet."""
    names = _split(observations)[1]["tracklet"]
    table = observations.table
    return table.assign(tracklet=names.reindex(table.index).fillna(table["tracklet"]).astype(str))


def _split(observations: Observations) -> tuple[list[Detections], pd.DataFrame]:
    """The detections that tracklets make, if any, and the other rows, each with a name of its own."""
    table = observations.table.reindex(
        columns=[*dict.fromkeys([*observations.table, *OBSERVER_COLUMNS, *RATE_COLUMNS])]
    )
    times = table.groupby("tracklet")["time_s"]
    short = (times.transform("max") - times.transform("min")).between(0, _LONGEST_TRACKLET_S, inclusive="right")
    short &= table[OBSERVER_COLUMNS[0]].isna().groupby(table["tracklet"]).transform("all")
    parts = []
    if short.any():
        parts.append(_from_tracklets(Observations(table[short].reset_index(drop=True), observations.stations)))
        table = table[~table["tracklet"].isin(parts[0].names)]
    names = table["tracklet"].to_numpy(object, copy=True)
    taken = set(observations.table["tracklet"])
    numbers = table.groupby("tracklet").cumcount().to_numpy() + 1
    for row in np.flatnonzero(table["tracklet"].duplicated(keep=False)):
        while (name := f"{names[row]}#{numbers[row]}") in taken:
            names[row] += "#"
        names[row] = name
        taken.add(name)
    return parts, table.assign(tracklet=names)


def _from_tracklets(observations: Observations) -> Detections:
    tracklets = prepare_tracklets(observations)
    some = tracklets.attributables
    sigmas = np.sqrt(some.covariance[:, 0, 0])
    rows = detection_rows(some.epoch_s, some.observer_si, some.direction, sigmas, some.sky_rates, some.rate_sigma)
    return Detections(tracklets.names, tracklets.table["station"].to_numpy(object), rows)


def _from_rows(table: pd.DataFrame, observations: Observations) -> Detections:
    names = table["tracklet"].to_numpy(object)
    stations = table["station"].to_numpy(object)
    times = table["time_s"].to_numpy(float)
    sigmas = table["sigma_arcsec"].to_numpy(float, copy=True)
    observers = np.column_stack([table[OBSERVER_COLUMNS].to_numpy(float) * 1e3, np.zeros((len(table), 3))])
    aloft = np.isfinite(observers[:, 0])
    for name in dict.fromkeys(stations[~aloft]):
        here = (stations == name) & ~aloft
        site = observations.stations[name]
        observers[here] = station_states(site, times[here])
        sigmas[here] = np.hypot(sigmas[here], site.tracklet_sigma_arcsec)
    rates = table[RATE_COLUMNS].fillna({RATE_COLUMNS[2]: _RATE_SIGMA_ARCSEC_S}).to_numpy(float) * ARCSEC
    if np.isfinite(rates[aloft, 0]).any():
        log.warning("rates seen from orbit are not used, since the observer's velocity is not known.")
        rates[aloft, :2] = np.nan
    lines = unit_vectors(*np.radians(table[["ra_deg", "dec_deg"]].to_numpy(float)).T)
    return Detections(
        names, stations, detection_rows(times, observers, lines, sigmas * ARCSEC, rates[:, :2], rates[:, 2])
    )
