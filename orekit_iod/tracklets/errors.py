"""The errors of telescopes: their noise, what a tracklet or a night shares, and their biases."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import from_sky, normalised, sky_axes
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.station import Station, night_of
from orekit_iod.kernels.measurement import DIRECTION, SHARE, TIME, WEIGHT
from orekit_iod.propagation.almanac import horizon_axes
from orekit_iod.tracklets.attributable import Attributable
from orekit_iod.tracklets.points import Points, shares
from orekit_iod.tracklets.preparation import Tracklets, observer_states

# A station's biases: how far its clock runs ahead, and how far east and north on the sky its angles lie.
BIAS_COLUMNS = ["time_bias_s", "east_bias_arcsec", "north_bias_arcsec"]
BIAS_COUNT = len(BIAS_COLUMNS)
CLOCK = 0
POINTING = slice(1, 3)
_BIAS_SIGMA_COLUMNS = [name.replace("_bias", "_bias_sigma") for name in BIAS_COLUMNS]
_SITE_COLUMNS = [f"site_{axis}_{kind}_m" for kind in ("error", "sigma") for axis in ("east", "north", "up")]

LARGE_OFFSET_ARCSEC = 3.0  # more than a plate solution leaves; annual aberration is up to 20


@dataclass(frozen=True)
class Scatter:
    """One station's random errors. `noise_factor` multiplies the stated noise of a point; the sigmas are totals."""

    noise_factor: float
    tracklet_sigma_arcsec: float
    night_sigma_arcsec: float

    @classmethod
    def stated(cls, station: Station) -> "Scatter":
        return cls(1.0, station.tracklet_sigma_arcsec, station.night_sigma_arcsec)

    @property
    def shared_sigma_arcsec(self) -> float:
        """The sigma of the whole error that the points of a tracklet share."""
        return float(np.hypot(self.tracklet_sigma_arcsec, self.night_sigma_arcsec))


class NightClock(NamedTuple):
    """How far a station's clock ran ahead on one `night` (see `night_of`), beyond its lasting bias."""

    station: str
    night: int
    time_bias_s: float
    sigma_s: float
    applied: bool
    objects: int

    @property
    def date(self) -> str:
        """The local date of the night's evening."""
        return str(np.datetime64("2000-01-01") + self.night)


@dataclass(frozen=True, eq=False)
class StationErrors:
    """What is known of the errors of the `stations`. Those that are not among the s `estimates` are as they state.

    `biases` (s, 3) are in BIAS_COLUMNS, beyond any that the stations state, and have the `bias_covariance` (3s, 3s).
    Both are zero for a kind of bias that the data do not show. `clock_differences` has, whether or not they are
    significant, how far clocks run ahead of the `reference` station's, and the sigma of that.
    `unproven_offset_arcsec` is a large pointing offset that was found and left in the angles. `night_clocks` has the
    nights whose clock may have been wrong. `site_errors_km` has, for each station that may be misplaced, likeliest
    first, how far it lies to the east, north and up, and the sigmas of that (2, 3). No orbit rests on such a position.
    """

    stations: Mapping[str, Station]
    estimates: Mapping[str, Scatter] = field(default_factory=dict)
    biases: Floats = field(default_factory=lambda: np.zeros((0, BIAS_COUNT)))
    bias_covariance: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    reference: str = ""
    clock_differences: Mapping[str, Sequence[float]] = field(default_factory=dict)
    unproven_offset_arcsec: float = 0.0
    night_clocks: Sequence[NightClock] = ()
    site_errors_km: Mapping[str, Sequence[Sequence[float]]] = field(default_factory=dict)

    @classmethod
    def stated(cls, stations: Mapping[str, Station]) -> "StationErrors":
        return cls(dict(stations))

    @classmethod
    def from_record(cls, record: Mapping[str, Any] | None, stations: Mapping[str, Station]) -> "StationErrors":
        """The inverse of `record`. The `stations` may have become more."""
        if not record:
            return cls.stated(stations)
        estimates = {name: Scatter(**values) for name, values in record["estimates"]}
        size = BIAS_COUNT * len(estimates)
        biases = np.array(record["biases"], dtype=float).reshape(-1, BIAS_COUNT)
        covariance = np.array(record["bias_covariance"], dtype=float).reshape(size, size)
        return cls(
            dict(stations),
            estimates,
            biases,
            covariance,
            record["reference"],
            record["clock_differences"],
            record.get("unproven_offset_arcsec", 0.0),
            tuple(NightClock(**values) for values in record.get("night_clocks", ())),
            dict(record.get("site_errors_km", ())),
        )

    def record(self) -> dict[str, Any]:
        """All but the stations, in the types of JSON."""
        return {
            "estimates": [[name, asdict(scatter)] for name, scatter in self.estimates.items()],
            "biases": self.biases.tolist(),
            "bias_covariance": self.bias_covariance.tolist(),
            "reference": self.reference,
            "clock_differences": {name: list(values) for name, values in self.clock_differences.items()},
            "unproven_offset_arcsec": self.unproven_offset_arcsec,
            "night_clocks": [clock._asdict() for clock in self.night_clocks],
            "site_errors_km": [list(item) for item in self.site_errors_km.items()],
        }

    def scatter(self, name: str) -> Scatter:
        return self.estimates.get(name) or Scatter.stated(self.stations[name])

    def stated_noise_arcsec(self, rows: pd.DataFrame) -> Floats:
        """The whole stated error of each of these points, whose `sigma_arcsec` includes the stations' factors."""
        codes, names = pd.factorize(rows["station"])
        factors = np.array([self.scatter(name).noise_factor for name in names])[codes]
        shared = np.array([Scatter.stated(self.stations[name]).shared_sigma_arcsec for name in names])[codes]
        return np.hypot(rows["sigma_arcsec"].to_numpy(float) / factors, shared)

    def biases_of(self, names: Sequence[str]) -> Floats:
        """The biases (n, 3) of n stations."""
        return np.vstack([self.biases, np.zeros(BIAS_COUNT)])[self._numbers_of(names)]

    def corrected_nights(self, names: np.ndarray, times_s: Floats) -> Iterator[tuple[NightClock, Flags]]:
        """The nights whose clock is corrected, each with the points that it holds of these stations and times."""
        for clock in self.night_clocks:
            on = (names == clock.station) & (night_of(self.stations[clock.station], times_s) == clock.night)
            if clock.applied and on.any():
                yield clock, on

    def clocks_at(self, names: Sequence[str], times_s: Floats) -> Floats:
        """How far the clocks of n stations ran ahead at n times: the lasting bias, and that of the night."""
        clocks = self.biases_of(names)[:, CLOCK]
        for clock, on in self.corrected_nights(np.array(names, dtype=object), times_s):
            clocks = clocks + clock.time_bias_s * on
        return clocks

    def with_nights_of(self, earlier: "StationErrors", until_s: float) -> "StationErrors":
        """These errors, with the clocks that `earlier` has for the nights before a time."""
        kept = [
            clock for clock in earlier.night_clocks if clock.night < night_of(self.stations[clock.station], until_s)
        ]
        clocks = {(clock.station, clock.night): clock for clock in (*self.night_clocks, *kept)}
        return replace(self, night_clocks=tuple(sorted(clocks.values())))

    def retimed(self, other: "StationErrors", tracklets: Tracklets) -> Flags:
        """Which tracklets lie on a night whose clock the `other` errors correct by a clearly different amount."""
        names = tracklets.table["station"].to_numpy()
        change = np.zeros(len(names))
        sigmas = np.zeros(len(names))
        for sign, errors in ((1, self), (-1, other)):
            for clock, on in errors.corrected_nights(names, tracklets.attributables.epoch_s):
                change += sign * clock.time_bias_s * on
                sigmas = np.maximum(sigmas, clock.sigma_s * on)
        return np.abs(change) > 2 * sigmas

    @property
    def leaves_a_bias(self) -> bool:
        """Whether the angles keep a large error that was found: a pointing offset, or a station's position."""
        return self.unproven_offset_arcsec > 0 or bool(self.site_errors_km)

    def bias_covariance_of(self, names: Sequence[str]) -> Floats:
        """The covariance (3n, 3n) of the biases of n different stations."""
        columns = (BIAS_COUNT * self._numbers_of(names)[:, None] + np.arange(BIAS_COUNT)).ravel()
        return self._padded_covariance[columns][:, columns]

    @property
    def largest_offset_arcsec(self) -> float:
        """The largest pointing offset of any station, whether it was removed or not."""
        return float(np.linalg.norm(self.biases[:, POINTING], axis=1).max(initial=self.unproven_offset_arcsec))

    def corrections(self, name: str) -> list[str]:
        """In which ways a station is taken to differ from what it states."""
        found = self.scatter(name)
        stated = Scatter.stated(self.stations[name])
        biases = self.biases_of([name])[0]
        differs = {
            "noise": found.noise_factor != stated.noise_factor,
            "tracklet": found.tracklet_sigma_arcsec != stated.tracklet_sigma_arcsec,
            "night": found.night_sigma_arcsec != stated.night_sigma_arcsec,
            "clock": biases[CLOCK] != 0,
            "pointing": biases[POINTING].any(),
            "night_clock": any(clock.station == name and clock.applied for clock in self.night_clocks),
        }
        return [kind for kind in differs if differs[kind]]

    def table(self) -> pd.DataFrame:
        """The content of `station_errors.csv`."""
        names = list(self.estimates or self.stations)
        sigmas = np.sqrt(np.diag(self.bias_covariance_of(names))).reshape(-1, BIAS_COUNT)
        clocks = np.reshape([self.clock_differences.get(name, (np.nan, np.nan)) for name in names], (-1, 2))
        sites = np.reshape([self.site_errors_km.get(name, np.full((2, 3), np.nan)) for name in names], (-1, 6))
        scatters = [asdict(self.scatter(name)) for name in names]
        columns = {
            "station": pd.Series(names, dtype=str),
            "applied": pd.Series([" ".join(self.corrections(name)) for name in names], dtype=str),
            **{key: np.array([row[key] for row in scatters], dtype=float) for key in Scatter.__annotations__},
            **dict(zip(BIAS_COLUMNS, self.biases_of(names).T, strict=True)),
            **dict(zip(_BIAS_SIGMA_COLUMNS, sigmas.T, strict=True)),
            "reference_station": self.reference,
            "clock_difference_s": clocks[:, 0],
            "clock_difference_sigma_s": clocks[:, 1],
            **dict(zip(_SITE_COLUMNS, np.round(sites.T * 1e3), strict=True)),
        }
        return pd.DataFrame(columns).round(5)

    def night_table(self) -> pd.DataFrame:
        """The content of `night_errors.csv`."""
        types = {"station": str, "night": str, "time_bias_s": float, "time_bias_sigma_s": float}
        types |= {"applied": bool, "objects": int}
        rows = [(clock.station, clock.date, *clock[2:]) for clock in sorted(self.night_clocks)]
        return pd.DataFrame(rows, columns=list(types)).astype(types).round(5)

    def applied(self, tracklets: Tracklets) -> Tracklets:
        """Tracklets from `prepare_tracklets`, reweighted with these errors and with the biases removed."""
        names = tracklets.table["station"].tolist()
        if not any(self.corrections(name) for name in set(names)):
            return tracklets
        sites = [self.stations[name] for name in names]
        scatters = [self.scatter(name) for name in names]
        shared = np.array([scatter.tracklet_sigma_arcsec for scatter in scatters]) * ARCSEC
        clocks = self.clocks_at(names, tracklets.attributables.epoch_s)
        offsets = self.biases_of(names)[:, POINTING] * ARCSEC
        # A tracklet that was found to be noisier than its station keeps its own noise.
        own = tracklets.table["noise_factor"].to_numpy(float)
        factors = np.array([scatter.noise_factor for scatter in scatters])
        factors = np.where(own > 1, np.maximum(factors / own, 1), factors)

        def corrected(points: Points) -> Points:
            owners = points.owners
            times = points.rows[:, TIME] - clocks[owners]
            weights = points.rows[:, WEIGHT] / factors[owners]
            directions = shifted_back(points.rows[:, DIRECTION : DIRECTION + 3], offsets[owners])
            line = times, observer_states(sites, owners, times)[:, :3], directions, *sky_axes(directions)
            return Points(np.column_stack([*line, weights, shares(owners, weights, shared)]), points.starts)

        old = tracklets.attributables
        angles = np.diag([1.0, 1.0, 0.0, 0.0])
        of_points = old.covariance - np.multiply.outer(tracklets.raw.shared_variances, angles)
        covariance = of_points * factors[:, None, None] ** 2 + np.multiply.outer(shared**2, angles)
        epochs = old.epoch_s - clocks
        directions = shifted_back(old.direction, offsets)
        observers = observer_states(sites, np.arange(len(sites)), epochs)
        attributables = Attributable(epochs, directions, from_sky(directions, old.sky_rates), observers, covariance)
        table = tracklets.table.assign(**{key: tracklets.table[key] - clocks for key in ("first_s", "last_s")})
        return Tracklets(
            table, attributables, corrected(tracklets.raw), corrected(tracklets.normal), tracklets.set_aside
        )

    def relocated(self, tracklets: Tracklets) -> Tracklets:
        """The tracklets as seen from where the likeliest misplaced station seems to lie, for a search to work on."""
        if not self.site_errors_km:
            return tracklets
        name, (error_km, _) = next(iter(self.site_errors_km.items()))
        here = (tracklets.table["station"] == name).to_numpy()

        def offsets_m(times_s: Floats, own: Flags) -> Floats:
            return 1e3 * np.array(error_km) @ horizon_axes(self.stations[name], times_s) * own[:, None]

        raw, normal = (
            points.moved(-offsets_m(points.rows[:, TIME], here[points.owners]))
            for points in (tracklets.raw, tracklets.normal)
        )
        old = tracklets.attributables
        observers = old.observer_si + np.pad(offsets_m(old.epoch_s, here), ((0, 0), (0, 3)))
        return replace(tracklets, attributables=replace(old, observer_si=observers), raw=raw, normal=normal)

    @cached_property
    def _padded_covariance(self) -> Floats:
        """The biases' covariance, and zeros for a station that has no estimate."""
        return np.pad(self.bias_covariance, (0, BIAS_COUNT))

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.estimates)}

    def _numbers_of(self, names: Sequence[str]) -> Ints:
        return np.array([self._numbers.get(name, len(self.estimates)) for name in names], dtype=int)


def shifted_back(directions: Floats, offsets_rad: Floats) -> Floats:
    """Unit vectors (n, 3) without their offsets (n, 2) to the east and north."""
    return normalised(directions - from_sky(directions, offsets_rad))


def point_sigmas(tracklets: Tracklets) -> Floats:
    """The typical noise of one point of each tracklet, in radians."""
    return np.sqrt(tracklets.raw.counts / tracklets.raw.information)


def with_shared_error(points: Points, sigmas_rad: Floats) -> Points:
    """The points with a further error that is common to each tracklet's."""
    if not sigmas_rad.any():
        return points
    rows = points.rows.copy()
    rows[:, SHARE] = shares(points.owners, rows[:, WEIGHT], np.sqrt(points.shared_variances + sigmas_rad**2))
    return Points(rows, points.starts)
