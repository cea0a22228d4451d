"""First guesses all along the valley of each revolution count, so that no result hangs on one of them."""

import math

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.iod.obviod.brackets import Brackets, bisect, range_rate_bounds
from orekit_iod.iod.obviod.shots import Shooting, orbit_shapes
from orekit_iod.kernels.shooting import LEAD
from orekit_iod.tracklets.attributable import Attributable

_RANGES = 48
_AXES = 7
_GUESSES = 8
_WORST_LEAD = 0.4  # radians of mean anomaly: more than perturbations and noise explain


def axis_bounds(shooting: Shooting, range_m: Floats, room: float = 0.01) -> tuple[Floats, Floats]:
    """The region's bounds on the semimajor axis for each leg, widened by the share `room` and for the rate's noise."""
    a_min, a_max, e_max, _, _ = shooting.search.prior.region.bounds_si
    fastest = math.sqrt(MU / a_min * (1 + e_max) / (1 - e_max))
    slack = room * MU / a_max + 2 * fastest * 5 * shooting.first.rate_sigma * range_m
    return MU / (MU / a_min + slack), MU / np.maximum(MU / a_max - slack, 0.5 * MU / a_max)


def admissible_boxes(shooting: Shooting) -> Floats:
    """Bounds (n, 4) on the first range and range rate, tighter than the gates', which must never lose an orbit."""
    outer = shooting.box
    count = len(shooting)
    ranges = np.linspace(outer[:, 0], outer[:, 1], _RANGES, axis=1)
    legs = shooting[np.arange(count).repeat(_RANGES)]
    bounds = range_rate_bounds(legs.first, ranges.ravel(), *axis_bounds(legs, ranges.ravel()))
    rates = np.linspace(bounds[..., 0].T, bounds[..., 1].T, 5).reshape(10, count * _RANGES)
    inside = _plausible(shooting, legs.first.states(ranges.ravel(), rates))
    samples = np.stack(np.broadcast_arrays(ranges.ravel(), rates)).reshape(2, 10, count, _RANGES)
    inside = inside.reshape(10, count, _RANGES)
    low = samples.min((1, 3), where=inside, initial=np.inf)
    high = samples.max((1, 3), where=inside, initial=-np.inf)
    step = ranges[:, 1] - ranges[:, 0]
    boxes = np.column_stack([np.maximum(low[0] - step, outer[:, 0]), high[0] + step, low[1], high[1]])
    return np.where((boxes[:, 2] < boxes[:, 3])[:, None], boxes, outer)


def first_guesses(shooting: Shooting) -> tuple[Shooting, Floats, Floats]:
    """A leg for each revolution count and band of range rate, with ranges and range rates (n, k) that arrive on time.

    The bands are receding and approaching, each split further in a region of very eccentric orbits. A range is NaN
    where no orbit in the region has that range rate and that count.
    """
    count = len(shooting)
    boxes = admissible_boxes(shooting)
    bands = 2 * math.ceil(shooting.search.prior.region.e_max / 0.3)
    range_rates = np.linspace(boxes[:, 2], boxes[:, 3], 2 * bands * _GUESSES + 1, axis=1)[:, 1::2]
    a_min, a_max = axis_bounds(shooting, boxes[:, 1])
    inverse_axes = np.linspace(1 / a_min, 1 / a_max, 2 * _AXES + 1, axis=1)[:, 1::2]
    grid = np.broadcast_arrays(np.arange(count)[:, None, None], range_rates[..., None], inverse_axes[:, None])
    leg, rate, inverse_axis = (part.ravel() for part in grid)
    ranges = _range_for_axis(shooting.first[leg], rate, inverse_axis, boxes[leg, :2] * [0.8, 1.2])
    turns = shooting.unaimed(leg, ranges, rate)[:, LEAD].reshape(grid[0].shape) / math.tau

    fewest = np.ceil(np.where(np.isfinite(turns), turns, np.inf).min(axis=(1, 2)) - 0.5)
    most = np.floor(np.where(np.isfinite(turns), turns, -np.inf).max(axis=(1, 2)) + 0.5)
    pair, extra = np.nonzero(np.arange(np.max(most - fewest + 1, initial=0)) <= (most - fewest)[:, None])
    whole = fewest[pair] + extra
    guesses = _on_time(ranges.reshape(turns.shape)[pair], (turns[pair] - whole[:, None, None]) * math.tau)
    guesses[~_plausible(shooting, shooting.first[pair].states(guesses.T, range_rates[pair].T)).T] = np.nan

    pair, whole, range_rates = pair.repeat(bands), whole.repeat(bands), range_rates[pair].reshape(-1, _GUESSES)
    guesses = guesses.reshape(-1, _GUESSES)
    kept = np.isfinite(guesses).any(axis=1)
    legs = shooting[pair[kept]]
    legs.legs.sweep[:] += math.tau * whole[kept]
    return legs, guesses[kept], range_rates[kept]


def best_of_each(keys: Ints, loss: Floats) -> Ints:
    """For each distinct key, the place of its least finite loss."""
    order = np.lexsort((loss, keys))
    order = order[np.isfinite(loss[order])]
    return order[np.unique(keys[order], return_index=True)[1]]


def _plausible(shooting: Shooting, states: Floats) -> Flags:
    """Which orbits are not far beyond the bound on eccentricity, and clear the ground."""
    inverse_axis, e_cos, e_sin = orbit_shapes(states)
    return np.hypot(e_cos, e_sin) < np.minimum(
        shooting.search.prior.region.e_max + 0.08, 1 - EARTH_RADIUS * inverse_axis
    )


def _range_for_axis(first: Attributable, range_rate: Floats, inverse_axis: Floats, limits: Floats) -> Floats:
    """The range within `limits` at which each range rate gives the semimajor axis. The energy grows with the range."""
    station = first.observer_si[:, :3]
    moving = first.observer_si[:, 3:] + range_rate[:, None] * first.direction
    radius, speed = (
        [np.sum(a * b, axis=1) for a, b in ((start, start), (2 * start, change), (change, change))]
        for start, change in ((station, first.direction), (moving, first.rate))
    )

    def excess(which: Ints, range_m: Floats) -> Floats:
        radius2, speed2 = (c[which] + range_m * (b[which] + range_m * a[which]) for c, b, a in (radius, speed))
        return 2 / np.sqrt(radius2) - speed2 / MU - inverse_axis[which]

    every = np.arange(len(limits))
    values = np.column_stack([excess(every, limit) for limit in limits.T])
    crossing = Brackets(every, limits, values)[np.flatnonzero(values.prod(axis=1) < 0)]
    ranges = np.full(len(limits), np.nan)
    ranges[crossing.owner] = bisect(excess, crossing, 3e5)
    return ranges


def _on_time(ranges: Floats, leads: Floats) -> Floats:
    """Along the last axis, the range at which the lead is nearest to zero, taking it as linear between samples."""
    change = np.diff(leads)
    share = np.clip(-leads[..., :-1] / np.where(change == 0, 1, change), 0, 1)
    error = np.nan_to_num(np.abs(leads[..., :-1] + share * change), nan=np.inf)
    best = np.take_along_axis(ranges[..., :-1] + share * np.diff(ranges), error.argmin(axis=-1)[..., None], axis=-1)
    return np.where(error.min(axis=-1) < _WORST_LEAD, best[..., 0], np.nan)
