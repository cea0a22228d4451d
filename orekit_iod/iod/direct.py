"""The direct method: least squares on the normal points, from a few seeds for each revolution count."""

import math

import numpy as np

from orekit_iod.constants import MU, SOLAR_PRESSURE
from orekit_iod.core.angles import normalised
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.fitting.least_squares import fit_orbits
from orekit_iod.iod.search import Candidates, Search
from orekit_iod.kernels.measurement import SHARE, WEIGHT
from orekit_iod.kernels.seeds import pair_seeds
from orekit_iod.tracklets.attributable import attributable_rows
from orekit_iod.tracklets.preparation import Points, shares

NO_PHASE = "no orbit in the region arrives in time"
NO_FIT = "no orbit fits"
UNDECIDED = "no orbit quite fits"
_SCREEN_COST = 30.0
_UNDECIDED_COST = 40.0


def search_direct(search: Search, pairs: Ints) -> Candidates:
    """For each revolution count, try its seeds from the best down until one fits, and then the other branch."""
    pair, turns, seeds = first_orbits(search, pairs)
    _, count = np.unique(pair * (turns.max(initial=0) + 1) + turns, return_inverse=True)
    attempt = np.arange(len(pair)) - np.searchsorted(count, count)
    climb_found = np.full(len(pair), np.nan)  # by revolution count, once it is solved
    propagations = np.zeros(len(pairs), dtype=int)
    least = np.full(len(pairs), math.inf)
    found = [(pair[:0], seeds[:0])]
    blurred = _blurred_points(search, pairs)

    def try_seeds(which: Ints) -> None:
        groups = 2 * pair[which, None] + np.arange(2)
        rough = fit_orbits(blurred, groups, seeds[which], search.prior, ForceModel.two_body(), hopeless=_SCREEN_COST)
        which = which[rough.cost < _SCREEN_COST]
        normal = search.tracklets.normal
        forces = search.propagator.forces
        fits = fit_orbits(normal, pairs[pair[which]], seeds[which], search.prior, forces, hopeless=_UNDECIDED_COST)
        np.add.at(propagations, pair[which], fits.propagations)
        np.minimum.at(least, pair[which], fits.chi2)
        climb = _climb(fits.orbits)
        good = fits.accepted(search.false_rejection / 3) & ~(climb * climb_found[count[which]] > 0)
        climb_found[count[which[good]]] = climb[good]
        found.append((pair[which[good]], fits.orbits[good]))

    tried = np.zeros(len(pair), dtype=bool)
    for number in range(attempt.max(initial=-1) + 1):
        due = (attempt == number) & np.isnan(climb_found[count])
        tried |= due
        try_seeds(np.flatnonzero(due))
    # After a revolution or more, an orbit that falls where this one climbs may fit too: Lambert's other branch.
    falling = _climb(seeds) * np.sign(climb_found[count]) < -0.2 * search.prior.region.e_max
    opposite = np.flatnonzero(falling & ~tried & (turns > 0))
    try_seeds(opposite[np.unique(count[opposite], return_index=True)[1]])

    seeded = np.isin(np.arange(len(pairs)), pair)
    reasons = np.select([~seeded, least < _UNDECIDED_COST], [NO_PHASE, UNDECIDED], NO_FIT)
    owners, orbits = zip(*found, strict=True)
    return Candidates(np.concatenate(owners), np.concatenate(orbits), reasons, propagations)


def _climb(orbits: Floats) -> Floats:
    """The sine of the flight-path angle."""
    return np.sum(normalised(orbits[:, 1:4]) * normalised(orbits[:, 4:7]), axis=1)


def first_orbits(search: Search, pairs: Ints) -> tuple[Ints, Ints, Floats]:
    """The pair, the revolution count and the seed of each starting orbit; within a count, the likeliest first."""
    used, local = np.unique(pairs, return_inverse=True)
    first, second = np.ascontiguousarray(local.reshape(-1, 2).T)
    attributables = search.tracklets.attributables[used]
    a_min, a_max, e_max, _, _ = search.prior.region.bounds_si
    longest = (attributables.epoch_s[second] - attributables.epoch_s[first]).max(initial=0)
    room = int((1.02 * math.sqrt(MU / a_min**3) - 0.98 * math.sqrt(MU / a_max**3)) * longest / math.tau) + 4
    boxes = search.gates.boxes[used]
    rows = pair_seeds(attributable_rows(attributables), boxes, first, second, a_min, a_max, e_max, room)
    rows = rows[np.lexsort(rows[:, 2::-1].T)]
    seeds = np.column_stack([rows[:, 3:], np.full(len(rows), search.prior.amr_m2_kg)])
    return rows[:, 0].astype(int), rows[:, 1].astype(int), seeds


def _blurred_points(search: Search, pairs: Ints) -> Points:
    """Each pair's own two tracklets, with errors so wide that a two-body orbit fits them if a perturbed one does.

    The perturbations can change the orbit's shape and plane by some amount over the gap. A share of that amount goes
    to the relative error of each rate, and a share to an offset of each tracklet as a whole.
    """
    attributables = search.tracklets.attributables
    normal = search.tracklets.normal
    members = pairs.ravel()
    a_min, a_max, _, _, _ = search.prior.region.bounds_si
    gaps = np.diff(attributables.epoch_s[pairs], axis=1)[:, 0].repeat(2)
    change = (search.gates.drift + SOLAR_PRESSURE * search.prior.amr_max_m2_kg / math.sqrt(MU / a_max)) * gaps
    rates = np.maximum(np.linalg.norm(attributables.rate[members], axis=-1), math.sqrt(MU / a_min**3))
    looseness = np.hypot(1, 0.2 * change * rates / attributables.rate_sigma[members])
    offset = np.hypot(0.04 * change, np.sqrt(attributables.covariance[members, 0, 0]))

    starts = np.concatenate([[0], np.cumsum(normal.counts[members])])
    owners = np.arange(len(members)).repeat(normal.counts[members])
    rows = normal.rows[np.arange(len(owners)) + (normal.starts[members] - starts[:-1])[owners]]
    rows[:, WEIGHT] /= looseness[owners]
    rows[:, SHARE] = shares(owners, rows[:, WEIGHT], offset)
    return Points(rows, starts)
