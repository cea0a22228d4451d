"""The direct method: least squares on the normal points, from a few seeds for each revolution count."""

import math

import numpy as np

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.constants import MU, SOLAR_PRESSURE
from orekit_iod.core.forces import ForceModel
from orekit_iod.iod.gates import attributable_rows
from orekit_iod.iod.refinement import Fits, fit_orbits
from orekit_iod.iod.search import Candidates, Search
from orekit_iod.kernels.seeds import pair_seeds

NO_PHASE, NO_FIT, UNDECIDED = "no orbit in the region arrives in time", "no orbit fits", "no orbit quite fits"
_SCREEN_COST = 30.0
_UNDECIDED_COST = 40.0


def search_direct(search: Search, pairs: Ints) -> Candidates:
    """For each revolution count, try its seeds from the best down until one of them fits."""
    pair, turns, seeds = first_orbits(search, pairs)
    _, branch = np.unique(pair * (turns.max(initial=0) + 1) + turns, return_inverse=True)
    attempt = np.arange(len(pair)) - np.searchsorted(branch, branch)
    solved = np.zeros(len(pair), dtype=bool)
    propagations, least = np.zeros(len(pairs), dtype=int), np.full(len(pairs), math.inf)
    found = [(pair[:0], seeds[:0])]

    def fit(which: Ints, start: Floats, forces: ForceModel, looseness: Floats | float, hopeless: float) -> Fits:
        groups = pairs[pair[which]]
        normal = search.tracklets.normal
        fits = fit_orbits(normal, groups, start, search.prior, forces, looseness=looseness, hopeless=hopeless)
        np.add.at(propagations, pair[which], fits.propagations * (not forces.is_two_body))
        return fits

    looseness = _two_body_looseness(search, pairs)
    for number in range(attempt.max(initial=-1) + 1):
        which = np.flatnonzero((attempt == number) & ~solved[branch])
        rough = fit(which, seeds[which], ForceModel.two_body(), looseness[pair[which]], _SCREEN_COST)
        which = which[rough.cost < _SCREEN_COST]
        fits = fit(which, seeds[which], search.propagator.forces, 1.0, _UNDECIDED_COST)
        np.minimum.at(least, pair[which], fits.chi2)
        good = fits.accepted(search.false_rejection / 3)
        solved[branch[which[good]]] = True
        found.append((pair[which[good]], fits.orbits[good]))
    reasons = np.where(
        np.isin(np.arange(len(pairs)), pair), np.where(least < _UNDECIDED_COST, UNDECIDED, NO_FIT), NO_PHASE
    )
    owners, orbits = zip(*found, strict=True)
    return Candidates(np.concatenate(owners), np.concatenate(orbits), reasons, propagations)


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


def _two_body_looseness(search: Search, pairs: Ints) -> Floats:
    """By what factor to widen the noise, so that a two-body orbit fits any true pair despite the perturbations."""
    attributables = search.tracklets.attributables
    a_min, a_max, _, _, _ = search.prior.region.bounds_si
    gap = attributables.epoch_s[pairs[:, 1]] - attributables.epoch_s[pairs[:, 0]]
    change = (search.gates.drift + SOLAR_PRESSURE * search.prior.amr_max_m2_kg / math.sqrt(MU / a_max)) * gap
    rates = np.maximum(np.linalg.norm(attributables.rate, axis=-1), math.sqrt(MU / a_min**3))
    return np.hypot(1, 0.2 * change * (rates / attributables.rate_sigma)[pairs].max(axis=1))
