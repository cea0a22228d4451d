"""Observations made ready for orbit work: cleaned, placed, and reduced to attributables and normal points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from orekit_iod.core.angles import sky_axes, unit_vectors
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.attributable import Attributable
from orekit_iod.core.constants import ARCSEC
from orekit_iod.core.observations import Observations
from orekit_iod.core.station import Station
from orekit_iod.iod import smoothing
from orekit_iod.iod.rates import rates_as_points
from orekit_iod.iod.smoothing import Batch
from orekit_iod.propagation.sky import station_states

NOISIEST = 10.0  # a tracklet that scatters by more times its stated noise is mixed or corrupt


@dataclass(frozen=True, eq=False)
class Points:
    """The points of many tracklets: those of tracklet k are `rows[starts[k]:starts[k + 1]]`.

    The columns are named in `kernels.measurement`.
    """

    rows: Floats
    starts: Ints

    def of(self, tracklets: Sequence[int] | Ints) -> Floats:
        return np.concatenate([self.rows[self.starts[k] : self.starts[k + 1]] for k in tracklets])

    @property
    def counts(self) -> Ints:
        return np.diff(self.starts)


@dataclass(frozen=True, eq=False)
class Tracklets:
    """The usable tracklets, numbered in order of time.

    `table` has a row for each: `tracklet`, `station`, `object`, `points`, `outliers`, `noise_factor`, `first_s` and
    `last_s`. `raw` holds the points that were kept, and `normal` a few that stand for them. `set_aside` has the
    `tracklet` and `reason` of the rest.
    """

    table: pd.DataFrame
    attributables: Attributable
    raw: Points
    normal: Points
    set_aside: pd.DataFrame

    def __len__(self) -> int:
        return len(self.table)

    @property
    def names(self) -> np.ndarray:
        return np.asarray(self.table["tracklet"], dtype=object)


def prepare_tracklets(observations: Observations) -> Tracklets:
    """Reject outlying points, widen the noise of scattered tracklets, and set aside those that are unusable."""
    alone = ~observations.table["tracklet"].duplicated(keep=False).to_numpy()
    points = rates_as_points(observations.table, alone)
    times, sigmas = points["time_s"].to_numpy(float), points["sigma_arcsec"].to_numpy(float)
    directions = unit_vectors(np.radians(points["ra_deg"].to_numpy()), np.radians(points["dec_deg"].to_numpy()))
    starts = np.flatnonzero(points["tracklet"].ne(points["tracklet"].shift()))
    counts = np.diff(starts, append=len(points))
    table = pd.DataFrame(points[["tracklet", "station", "object"]].iloc[starts]).reset_index(drop=True)
    table = table.assign(points=counts, first_s=times[starts], last_s=times[starts + counts - 1])

    size = len(table)
    advancing = np.diff(times, prepend=times[:1]) > 0
    advancing[starts] = True
    timed = (counts > 1) & np.logical_and.reduceat(advancing, starts)
    noise, outliers = np.ones(size), np.zeros(size, dtype=int)
    epoch, direction, rate, moments = np.zeros(size), np.zeros((size, 3)), np.zeros((size, 3)), np.zeros((size, 2, 2))
    raw, normal = [], []
    for members, batch, terms in _batches(starts, np.where(timed, counts, 0), times, directions, 1 / (sigmas * ARCSEC)):
        curved = min(terms + 1, batch.weight.shape[1])  # even two minutes of an eccentric orbit bend by the noise
        kept, noise[members] = smoothing.screen(batch, curved)
        outliers[members] = (~kept).sum(axis=1)
        batch = Batch(batch.time_s, batch.direction, batch.weight * kept / noise[members, None])
        summary = smoothing.direction_and_rate(batch, curved)
        epoch[members], direction[members], rate[members], moments[members] = summary
        raw.append((members, batch))
        normal.append((members, smoothing.normal_points(batch, terms)))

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
    observer = _observer_states(sites, np.arange(len(order)), epoch[order])
    attributables = Attributable(epoch[order], direction[order], rate[order], observer, np.kron(moments, np.eye(2)))
    numbers = np.full(size, -1)
    numbers[order] = np.arange(len(order))
    return Tracklets(
        table, attributables, _points(raw, numbers, sites, shared), _points(normal, numbers, sites, shared), set_aside
    )


def _batches(
    starts: Ints, counts: Ints, times: Floats, directions: Floats, weights: Floats
) -> Iterator[tuple[Ints, Batch, int]]:
    """Tracklets that can be fitted together, and the number of normal points that they need."""
    for count in np.unique(counts[counts > 1]):
        members = np.flatnonzero(counts == count)
        rows = starts[members, None] + np.arange(count)
        batch = Batch(times[rows], directions[rows], weights[rows])
        kinds = smoothing.terms_needed(batch)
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


def _observer_states(sites: Sequence[Station], owners: Ints, times: Floats) -> Floats:
    states = np.empty((len(times), 6))
    codes, distinct = pd.factorize(np.array([site.name for site in sites], dtype=object))
    for code in range(len(distinct)):
        here = codes[owners] == code
        states[here] = station_states(sites[int(np.argmax(codes == code))], times[here])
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
    owners, times, weights, directions = flat[:, 0].astype(int), flat[:, 1], flat[:, 2], flat[:, 3:]
    observer = _observer_states(sites, owners, times)[:, :3]
    rows = np.column_stack(
        [times, observer, directions, *sky_axes(directions), weights, shares(owners, weights, shared)]
    )
    return Points(np.ascontiguousarray(rows), np.searchsorted(owners, np.arange(len(sites) + 1)))


def shares(owners: Ints, weights: Floats, shared_rad: Floats) -> Floats:
    """The part of each point's residual to take from all of its tracklet, which whitens an error that they share."""
    information = np.bincount(owners, weights**2, len(shared_rad))
    return ((1 - 1 / np.sqrt(1 + shared_rad**2 * information)) / information)[owners] * weights**2
