"""The search method: overlap in Poincaré space, handed to the least squares (Mann 2025, section 2.2.4)."""

import math

import numpy as np
from scipy.spatial import KDTree

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.iod.poincare.bayes import combine
from orekit_iod.iod.poincare.catalogue import CataloguePrior
from orekit_iod.iod.poincare.regions import Admissible, MappedRegion
from orekit_iod.iod.search import Candidates, Search
from orekit_iod.kernels.layout import ROW_SIZE, orbit_rows
from orekit_iod.kernels.poincare import ELEMENT_COUNT, HALF_RANGE, LONGITUDE

NO_OVERLAP = "no overlap in Poincaré space"
NOT_CATALOGUED = "no overlap near a catalogued orbit"
_NEAR = 10.0  # in tile radii; whatever shares a bin is nearer than this
_SEEDS = 3  # for each revolution count
_SEED_SPACING = 0.15  # in G and g: an eccentricity of 0.045 at GEO
_PHASE_SCALE = 0.1  # rad: however uncertain the phase, least squares needs a start that has it right
_NEARLY = 0.2  # a neighbour this much further than the nearest serves as well, and is quicker to find


def search_poincare(search: Search, pairs: Ints) -> Candidates:
    """Carry both admissible regions to the first epoch, and seed orbits where their distributions overlap."""
    attributables = search.tracklets.attributables
    admissible = Admissible(region=search.prior.region)
    sets = search.catalogue
    owners = []
    seeds = [np.empty((0, ROW_SIZE))]
    for number, pair in enumerate(pairs):
        epoch = float(attributables.epoch_s[pair[0]])
        sheets = [MappedRegion.build(attributables[k], admissible, epoch, search.gates.drift) for k in pair]
        known = None if sets is None else CataloguePrior.near(sets, epoch).elements(epoch, admissible)
        level = combine(sheets, catalogue=known)[-1]
        if len(level.posterior):
            states = closest_states(*level.evidence)
            seeds.append(orbit_rows(epoch, states, search.prior.amr_m2_kg))
            owners += [number] * len(states)
    reasons = [NO_OVERLAP if sets is None else NOT_CATALOGUED] * len(pairs)
    return Candidates(np.array(owners, dtype=int), np.concatenate(seeds), reasons, np.zeros(len(pairs), dtype=int))


def closest_states(first: MappedRegion, second: MappedRegion) -> Floats:
    """States of the first sheet where the second passes nearest: a few, well apart, for each revolution count."""
    ours = first.boxes
    theirs = second.boxes
    scale = ours.radius.mean(axis=0) + theirs.radius.mean(axis=0)
    scale[LONGITUDE] = min(scale[LONGITUDE], _PHASE_SCALE)
    # l is not wrapped in the tiles, so that each whole turn between the sheets is a revolution count of its own.
    least = theirs.centre[:, LONGITUDE].min() - ours.centre[:, LONGITUDE].max()
    most = theirs.centre[:, LONGITUDE].max() - ours.centre[:, LONGITUDE].min()
    tree = KDTree(theirs.centre / scale)
    picked = []
    for turns in range(round(least / math.tau), round(most / math.tau) + 1):
        shifted = ours.centre + np.eye(ELEMENT_COUNT)[LONGITUDE] * turns * math.tau
        distances, _ = tree.query(shifted / scale, eps=_NEARLY, distance_upper_bound=_NEAR)
        for _ in range(_SEEDS):
            if distances[best := int(distances.argmin())] > _NEAR:
                break
            picked.append(best)
            distances[np.linalg.norm(ours.centre[:, 2:4] - ours.centre[best, 2:4], axis=1) < _SEED_SPACING] = np.inf
    return first.attributable.states(*first.tiles[sorted(set(picked)), :HALF_RANGE].T)
