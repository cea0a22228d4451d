"""Observations made ready for orbit work: cleaned, placed, and reduced to attributables and normal points."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import sky_axes
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.observations import Observations
from orekit_iod.core.parallel import slices
from orekit_iod.core.station import Station
from orekit_iod.propagation.almanac import station_states
from orekit_iod.tracklets import polynomials
from orekit_iod.tracklets.attributable import Attributable
from orekit_iod.tracklets.correlation import ABSORBED, DENSE_POINTS, PRESUMED, slow_variances, wiggles
from orekit_iod.tracklets.points import Points, shares
from orekit_iod.tracklets.polynomials import Batch
from orekit_iod.tracklets.rates import rates_as_points
from orekit_iod.tracklets.sightlines import observed_directions, require_ground_observers

NOISIEST = 10.0  # a tracklet that scatters by more times its stated noise is mixed or corrupt
_TIMES_TOGETHER = 4096  # so few that their rotation matrices stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Tracklets:
    """The usable tracklets, numbered in order of time.

    `table` has a row for each: `tracklet`, `station`, `object`, `points`, `outliers`, `noise_factor`, `first_s` and
    `last_s`. `raw` holds the inliers, and `normal` the few normal points that stand for them. `set_aside` has the
    `tracklet` and `reason` of the rest. The normal points and attributables allow for slow errors; `raw` does not.
    """

    table: pd.DataFrame
    attributables: Attributable
    raw: Points
    normal: Points
    set_aside: pd.DataFrame

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def names(self) -> np.ndarray:
        return np.asarray(self.table["tracklet"], dtype=object)

    @cached_property
    def stations(self) -> tuple[Ints, np.ndarray]:
        """The number of each tracklet's station, and the names that those numbers stand for."""
        numbers, names = pd.factorize(self.table["station"])
        return numbers, np.asarray(names, dtype=object)

    @property
    def correlation_factors(self) -> Floats:
        """By how much slow errors multiply the noise of each tracklet, as `correlation` explains."""
        return self.table.reindex(columns=["correlation_factor"], fill_value=1.0).to_numpy(float)[:, 0]

    def for_search(self) -> "Tracklets":
        """The tracklets with the slow error that the dense ones may have without showing it."""
        return self.with_slow_errors(PRESUMED**2 * self.raw.counts / self.raw.information)

    def with_slow_errors(self, variances: Floats) -> "Tracklets":
        """The tracklets, of which each dense one has a slow error of at least this variance, in rad²."""
        factors = np.sqrt(1 + variances * self.raw.information * (self.raw.counts >= DENSE_POINTS))
        growth = np.maximum(factors / self.correlation_factors, 1.0)
        if (growth == 1).all():
            return self
        shared = np.multiply.outer(self.raw.shared_variances, np.diag([1.0, 1.0, 0.0, 0.0]))
        covariance = shared + (self.attributables.covariance - shared) * growth[:, None, None] ** 2
        return replace(
            self,
            table=self.table.assign(correlation_factor=self.correlation_factors * growth),
            attributables=replace(self.attributables, covariance=covariance),
            normal=self.normal.diluted(growth),
        )


def prepare_tracklets(observations: Observations) -> Tracklets:
    """Reject outlying points, widen the noise of scattered tracklets, and set aside those that are unusable."""
    require_ground_observers(observations.table)
    alone = ~observations.table["tracklet"].duplicated(keep=False).to_numpy()
    points = rates_as_points(observations.table, alone)
    times = points["time_s"].to_numpy(float)
    sigmas = points["sigma_arcsec"].to_numpy(float)
    directions = observed_directions(points)
    starts = np.flatnonzero(points["tracklet"].ne(points["tracklet"].shift()))
    counts = np.diff(starts, append=len(points))
    table = pd.DataFrame(points[["tracklet", "station", "object"]].iloc[starts]).reset_index(drop=True)
    table = table.assign(points=counts, first_s=times[starts], last_s=times[starts + counts - 1])

    size = len(table)
    advancing = np.diff(times, prepend=times[:1]) > 0
    advancing[starts] = True
    timed = (counts > 1) & np.logical_and.reduceat(advancing, starts)
    noise = np.ones(size)
    outliers = np.zeros(size, dtype=int)
    epoch = np.zeros(size)
    direction = np.zeros((size, 3))
    rate = np.zeros((size, 3))
    moments = np.zeros((size, 2, 2))
    unexplained = np.zeros((size, 2))
    raw = []
    normal = []
    for members, batch, terms in _batches(starts, np.where(timed, counts, 0), times, directions, 1 / (sigmas * ARCSEC)):
        curved = min(terms + 1, batch.weight.shape[1])  # even two minutes of an eccentric orbit bend by the noise
        inliers, noise[members] = polynomials.screen(batch, curved)
        outliers[members] = (~inliers).sum(axis=1)
        batch = Batch(batch.time_s, batch.direction, batch.weight * inliers / noise[members, None])
        summary = polynomials.direction_and_rate(batch, curved)
        epoch[members], direction[members], rate[members], moments[members] = summary
        unexplained[members] = wiggles(batch, curved)
        raw.append((members, batch))
        normal.append((members, polynomials.normal_points(batch, terms)))

    table = table.assign(outliers=outliers, noise_factor=noise)
    reasons = _reasons(counts, timed, noise, sigmas[starts])
    usable = np.flatnonzero(reasons == "")
    order = usable[np.lexsort((table["tracklet"].to_numpy(str)[usable], epoch[usable]))]
    set_aside = pd.DataFrame({"tracklet": table["tracklet"], "reason": reasons})[reasons != ""].reset_index(drop=True)
    table = table.iloc[order].reset_index(drop=True)

    sites = [observations.stations[name] for name in table["station"]]
    shared = np.array([site.tracklet_sigma_arcsec for site in sites]) * ARCSEC
    moments = moments[order]
    moments[:, 0, 0] += shared**2
    observer = observer_states(sites, np.arange(len(order)), epoch[order])
    attributables = Attributable(epoch[order], direction[order], rate[order], observer, np.kron(moments, np.eye(2)))
    numbers = np.full(size, -1)
    numbers[order] = np.arange(len(order))
    tracklets = Tracklets(
        table, attributables, _points(raw, numbers, sites, shared), _points(normal, numbers, sites, shared), set_aside
    )
    chi2, freedom = unexplained[order].T
    if not freedom.any():
        return tracklets
    shown = slow_variances(chi2, freedom, tracklets.raw.information, table["station"].to_numpy(str))
    return tracklets.with_slow_errors(ABSORBED * shown)


def _batches(
    starts: Ints, counts: Ints, times: Floats, directions: Floats, weights: Floats
) -> Iterator[tuple[Ints, Batch, int]]:
    """Tracklets that can be fitted together, and the number of normal points that they need."""
    for count in np.unique(counts[counts > 1]):
        members = np.flatnonzero(counts == count)
        rows = starts[members, None] + np.arange(count)
        batch = Batch(times[rows], directions[rows], weights[rows])
        kinds = polynomials.terms_needed(batch)
        for kind in np.unique(kinds):
            some = rows[kinds == kind]
            yield members[kinds == kind], Batch(times[some], directions[some], weights[some]), int(kind)


def _reasons(counts: Ints, timed: np.ndarray, noise: Floats, sigmas: Floats) -> np.ndarray:
    reasons = np.full(len(counts), "", dtype=object)
    for k in np.flatnonzero(~(noise <= NOISIEST)):
        reasons[k] = (
            f'it is mixed or corrupt. Its points scatter by {noise[k] * sigmas[k]:.0f}" about a smooth track, '
            f'against a stated noise of {sigmas[k]:g}". Split it, or raise sigma_arcsec if the telescope is that noisy.'
        )
    reasons[~timed] = "two of its points have the same time. Split it, or remove one."
    reasons[counts == 1] = "one point has no direction of motion. Lone detections are for `initiate`."
    return reasons


def observer_states(sites: Sequence[Station], owners: Ints, times: Floats) -> Floats:
    """The state at each time of the site whose number `owners` gives."""
    states = np.empty((len(times), 6))
    codes, distinct = pd.factorize(np.array([site.name for site in sites], dtype=object))
    for code in range(len(distinct)):
        site = sites[int(np.argmax(codes == code))]
        here = np.flatnonzero(codes[owners] == code)
        for part in slices(len(here), _TIMES_TOGETHER):
            states[here[part]] = station_states(site, times[here[part]])
    return states


def _points(parts: list[tuple[Ints, Batch]], numbers: Ints, sites: Sequence[Station], shared: Floats) -> Points:
    """The weighted points of the usable tracklets, as the rows that the kernels read."""
    columns = [
        np.dstack(
            [np.broadcast_to(numbers[members, None], batch.weight.shape), batch.time_s, batch.weight, batch.direction]
        )
        for members, batch in parts
    ]
    flat = np.concatenate([np.empty((0, 6)), *(column.reshape(-1, 6) for column in columns)])
    flat = flat[(flat[:, 0] >= 0) & (flat[:, 2] > 0)]
    flat = flat[np.lexsort((flat[:, 1], flat[:, 0]))]
    owners = flat[:, 0].astype(int)
    times = flat[:, 1]
    weights = flat[:, 2]
    directions = flat[:, 3:]
    observer = observer_states(sites, owners, times)[:, :3]
    rows = np.column_stack(
        [times, observer, directions, *sky_axes(directions), weights, shares(owners, weights, shared)]
    )
    return Points(np.ascontiguousarray(rows), np.searchsorted(owners, np.arange(len(sites) + 1)))


log = logging.getLogger(__name__)


def warn_of_set_aside(tracklets: Tracklets, shown: int = 8) -> None:
    for name, reason in tracklets.set_aside.head(shown).itertuples(index=False):
        log.warning(f'tracklet "{name}" is set aside: {reason}')
    if len(tracklets.set_aside) > shown:
        log.warning(f"{len(tracklets.set_aside) - shown} more tracklets are set aside; set_aside.csv lists them all.")
