"""The search method: overlap in Poincaré space, handed to the least squares (Mann 2025, section 2.2.4)."""

import math

import numpy as np
from scipy.spatial import KDTree

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.iod.poincare.bayes import combine
from orekit_iod.iod.poincare.catalogue import Catalogue
from orekit_iod.iod.poincare.sheets import Admissible, Sheet
from orekit_iod.iod.search import Candidates, Search

NO_OVERLAP = "no overlap in Poincaré space"
NOT_CATALOGUED = "no overlap near a catalogued orbit"
_NEAR = 10.0  # in tile radii; whatever shares a bin is nearer than this
_SEEDS = 3  # for each revolution count
_SEED_SPACING = 0.15  # in G and g: an eccentricity of 0.045 at GEO


def search_poincare(search: Search, pairs: Ints) -> Candidates:
    """Carry both admissible regions to the first epoch, and seed orbits where their distributions overlap."""
    attributables = search.tracklets.attributables
    admissible = Admissible(region=search.prior.region)
    sets = search.catalogue
    owners = []
    seeds = [np.empty((0, 8))]
    for number, pair in enumerate(pairs):
        epoch = float(attributables.epoch_s[pair[0]])
        sheets = [Sheet.build(attributables[k], admissible, epoch, search.gates.drift) for k in pair]
        known = None if sets is None else Catalogue.near(sets, epoch).elements(epoch, admissible)
        level = combine(sheets, catalogue=known)[-1]
        if len(level.posterior):
            states = closest_states(*level.evidence)
            seeds.append(np.insert(states, [0, 6], [epoch, search.prior.amr_m2_kg], axis=1))
            owners += [number] * len(states)
    reasons = [NO_OVERLAP if sets is None else NOT_CATALOGUED] * len(pairs)
    return Candidates(np.array(owners, dtype=int), np.concatenate(seeds), reasons, np.zeros(len(pairs), dtype=int))


def closest_states(first: Sheet, second: Sheet) -> Floats:
    """States of the first sheet where the second passes nearest: a few, well apart, for each revolution count."""
    ours = first.boxes
    theirs = second.boxes
    scale = ours.radius.mean(axis=0) + theirs.radius.mean(axis=0)
    scale[1] = min(scale[1], 0.1)  # however uncertain the phase, least squares needs a start that has it right
    # l is not wrapped in the tiles, so that each whole turn between the sheets is a revolution count of its own.
    least = theirs.centre[:, 1].min() - ours.centre[:, 1].max()
    most = theirs.centre[:, 1].max() - ours.centre[:, 1].min()
    tree = KDTree(theirs.centre / scale)
    picked = []
    for turns in range(round(least / math.tau), round(most / math.tau) + 1):
        shifted = ours.centre + np.eye(6)[1] * turns * math.tau
        distances, _ = tree.query(shifted / scale, eps=0.2, distance_upper_bound=_NEAR)
        for _ in range(_SEEDS):
            if distances[best := int(distances.argmin())] > _NEAR:
                break
            picked.append(best)
            distances[np.linalg.norm(ours.centre[:, 2:4] - ours.centre[best, 2:4], axis=1) < _SEED_SPACING] = np.inf
    return first.attributable.states(*first.tiles[sorted(set(picked)), :2].T)
