"""Angles and rates from a high-rate track, by piecewise quadratic Chebyshev fits (Bennett and Gehly 2016).

The paper fits azimuth and elevation. We fit the three parts of the unit vector instead, which pass smoothly through
0°/360°, the zenith and the poles.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import normalised, sky_residuals
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.errors import InputError
from orekit_iod.core.observations import Observations
from orekit_iod.core.time import format_utc
from orekit_iod.core.words import counted
from orekit_iod.fitting.residuals import OUTLIER_SIGMA, check_outlier_sigma, robust_scale
from orekit_iod.formats.text.files import FilePath
from orekit_iod.propagation import almanac
from orekit_iod.results.folder import write_results
from orekit_iod.tracklets.sightlines import Sites, equatorial_columns, observed_directions

DEGREE = 2
MIN_POINTS = DEGREE + 2
WINDOW_S = 20.0
WINDOW_POINTS = 10
MAX_OUTLIER_SHARE = 0.25
_WINDOW_COLUMNS = ["tracklet", "start_utc", "stop_utc", "points", "outliers", "rms_arcsec", "reason"]


@dataclass(frozen=True, eq=False)
class Smoothing:
    """`attributables` has a row for each accepted window, and `observations` the same for `fit` and `correlate`.

    `windows` lists every window, with the `reason` if it was rejected; `outliers` the points that were removed.
    """

    attributables: pd.DataFrame
    windows: pd.DataFrame
    outliers: pd.DataFrame
    observations: Observations
    record: Mapping[str, Any]

    def summary(self) -> str:
        good = self.attributables
        lines = [
            f"{counted(self.windows['points'].sum(), 'point')} in {counted(len(self.windows), 'window')} gave "
            f"{counted(len(good), 'attributable')}; "
            f"{counted(len(self.outliers), 'outlier')} removed."
        ]
        if len(good):
            sigma = good["sigma_arcsec"].median()
            rate_sigma = good["rate_sigma_arcsec_s"].median()
            lines.append(f'Their median error is {sigma:.2f}" and {rate_sigma:.3f}"/s on each axis.')
        reasons = self.windows.loc[self.windows["reason"] != "", "reason"].value_counts()
        return "\n".join(
            lines + [f"{counted(count, 'window')} rejected: {reason}." for reason, count in reasons.items()]
        )

    def save(self, folder: FilePath, *, overwrite: bool = False) -> None:
        files = {"attributables.csv": self.attributables, "windows.csv": self.windows, "outliers.csv": self.outliers}
        summary = {name.removesuffix(".csv"): len(table) for name, table in files.items()}
        write_results(str(folder), "smooth", files, {**self.record, "summary": summary}, overwrite=overwrite)


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """A weighted least-squares fit to some of a window's points (eqs. 10 to 13), and the residuals of them all."""

    kept: Flags
    coefficients: Floats
    cofactors: Floats
    residuals: Floats
    leverage: Floats

    @classmethod
    def through(cls, basis: Floats, directions: Floats, sigmas: Floats, kept: Flags) -> "_Quadratic":
        weighted = basis[kept] / sigmas[kept, None]
        solver = np.linalg.pinv(weighted)
        coefficients = solver @ (directions[kept] / sigmas[kept, None])
        cofactors = solver @ solver.T
        residuals = sky_residuals(directions, normalised(basis @ coefficients))
        return cls(kept, coefficients, cofactors, residuals, np.sum(basis @ cofactors * basis, axis=1) / sigmas**2)

    def misses(self, sigmas: Floats) -> Floats:
        """Each residual in units of its own spread, which the fit narrows for the points that it was drawn to."""
        spread = np.sqrt(np.maximum(np.where(self.kept, 1 - self.leverage, 1 + self.leverage), 1e-9))
        return np.linalg.norm(self.residuals, axis=1) / (sigmas * spread)


def smooth(
    observations: Observations,
    *,
    window_s: float | None = None,
    max_rms_arcsec: float = 5.0,
    outlier_sigma: float = OUTLIER_SIGMA,
) -> Smoothing:
    """One direction and its rate, with their errors, for each window of each tracklet.

    By default a window lasts 20 s, or as long as ten points take. One whose residuals exceed `max_rms_arcsec` on either
    axis, once the outliers are out, is rejected.
    """
    if window_s is not None and not window_s > 0:
        raise InputError(f"{window_s:g} s is no window.", "Give --window-s a positive number of seconds.")
    if not max_rms_arcsec > 0:
        raise InputError(f'{max_rms_arcsec:g}" is no limit on the RMS.', "Give --max-rms-arcsec a positive number.")
    check_outlier_sigma(outlier_sigma)
    rows = observations.table.reset_index(drop=True)
    times = rows["time_s"].to_numpy()
    sigmas = rows["sigma_arcsec"].to_numpy() * ARCSEC
    almanac.check_coverage(times.min(), times.max())
    directions = observed_directions(rows)
    misses = np.full(len(rows), np.nan)
    windows = []
    sources = []
    samples = []
    for name, track in rows.groupby("tracklet", sort=False).indices.items():
        for part in (track[window] for window in split_windows(times[track], window_s)):
            rms = np.nan
            reason = f"fewer than {MIN_POINTS} points"
            if len(np.unique(times[part])) >= MIN_POINTS:
                middle = (times[part[0]] + times[part[-1]]) / 2
                half = (times[part[-1]] - times[part[0]]) / 2
                basis = chebyshev.chebvander((times[part] - middle) / half, DEGREE)
                curve = _without_outliers(basis, directions[part], sigmas[part], outlier_sigma)
                misses[part] = np.where(curve.kept, np.nan, np.linalg.norm(curve.residuals, axis=1) / ARCSEC)
                rms = np.sqrt(np.mean(curve.residuals[curve.kept] ** 2, axis=0)).max() / ARCSEC
                reason = f'RMS over {max_rms_arcsec:g}"' if rms > max_rms_arcsec else ""
                if not reason:
                    sources.append(part[0])
                    samples.append([*_sample(curve, times[part], sigmas[part], middle, half), curve.kept.sum(), rms])
            windows.append((name, *times[part[[0, -1]]], len(part), np.isfinite(misses[part]).sum(), rms, reason))
    listed = pd.DataFrame(windows, columns=_WINDOW_COLUMNS)
    listed = listed.assign(start_utc=format_utc(listed["start_utc"]), stop_utc=format_utc(listed["stop_utc"]))
    removed = rows.assign(time_utc=format_utc(times), miss_arcsec=misses)[np.isfinite(misses)]
    removed = removed[["tracklet", "time_utc", "miss_arcsec", "file", "line"]].reset_index(drop=True)
    attributables, smoothed = _tables(observations, rows.iloc[sources], np.array(samples).reshape(-1, 11))
    settings = {"window_s": window_s, "max_rms_arcsec": max_rms_arcsec, "outlier_sigma": outlier_sigma}
    record = {"settings": settings, "inputs": dict(observations.inputs), "notes": observations.notes}
    return Smoothing(attributables, listed, removed, smoothed, record)


def split_windows(times_s: Floats, window_s: float | None) -> list[Ints]:
    """The rows of each window. A track is cut at gaps, and each stretch into equal parts, so that none is a stub."""
    steps = np.diff(times_s)
    length = window_s or max(WINDOW_S, WINDOW_POINTS * float(np.median(steps)) if len(steps) else 0.0)
    windows = []
    for stretch in np.split(np.arange(len(times_s)), np.flatnonzero(steps > length / 2) + 1):
        elapsed = times_s[stretch] - times_s[stretch[0]]
        count = max(round(elapsed[-1] / length), 1)
        windows += np.split(stretch, np.searchsorted(elapsed, elapsed[-1] * np.arange(1, count) / count))
    return [window for window in windows if len(window)]


def _without_outliers(basis: Floats, directions: Floats, sigmas: Floats, limit: float) -> _Quadratic:
    """Drop the worst points one by one, then take back those that the noise, as it now appears, can explain."""
    curve = _Quadratic.through(basis, directions, sigmas, np.ones(len(basis), bool))
    for _ in range(min(int(MAX_OUTLIER_SHARE * len(basis)), len(basis) - MIN_POINTS)):
        misses = curve.misses(sigmas) * curve.kept
        if misses.max() <= limit * min(max(robust_scale(misses[curve.kept]), 1.0), 3.0):
            break
        curve = _Quadratic.through(basis, directions, sigmas, curve.kept & (misses < misses.max()))
    if curve.kept.all():
        return curve
    misses = curve.misses(sigmas)
    return _Quadratic.through(basis, directions, sigmas, curve.kept | (misses <= limit * max(robust_scale(misses), 1)))


def _sample(curve: _Quadratic, times_s: Floats, sigmas: Floats, middle_s: float, half_s: float) -> list[float]:
    """Time, direction, rate (eq. 9) and their errors, at the mean time, where those errors are nearly independent."""
    time = round(float(np.average(times_s[curve.kept], weights=sigmas[curve.kept] ** -2)), 3)
    x = (time - middle_s) / half_s
    value = chebyshev.chebvander(x, DEGREE)[0]
    slope = chebyshev.chebval(x, chebyshev.chebder(np.eye(DEGREE + 1))) / half_s
    misfit = np.sum((curve.residuals / sigmas[:, None])[curve.kept] ** 2) / (2 * (curve.kept.sum() - DEGREE - 1))
    errors = [np.sqrt(max(misfit, 1.0) * row @ curve.cofactors @ row) / ARCSEC for row in (value, slope)]
    vector = value @ curve.coefficients
    return [time, *normalised(vector), *slope @ curve.coefficients / np.linalg.norm(vector), *errors]


def _tables(source: Observations, firsts: pd.DataFrame, samples: Floats) -> tuple[pd.DataFrame, Observations]:
    directions = samples[:, 1:4]
    rates = samples[:, 4:7]
    table = firsts.reset_index(drop=True).assign(
        time_s=samples[:, 0],
        **equatorial_columns(directions, rates),
        sigma_arcsec=samples[:, 7],
        rate_sigma_arcsec_s=samples[:, 8],
    )
    smoothed = Observations(table, source.stations, source.inputs, source.notes)
    horizon = Sites.of(table, source.stations).horizon_columns(directions, rates)
    return smoothed.to_frame().assign(**horizon, points=samples[:, 9].astype(int), rms_arcsec=samples[:, 10]), smoothed
