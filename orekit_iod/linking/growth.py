"""Growing groups of tracklets by prediction, many groups in step."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.fitting.estimates import Estimates
from orekit_iod.fitting.priors import Prior
from orekit_iod.kernels.attributables import EPOCH
from orekit_iod.kernels.attribution import GAIN, match_batch
from orekit_iod.kernels.layout import (
    POSITION,
)
from orekit_iod.linking.seeds import Seeds
from orekit_iod.linking.survey import FALSE_REJECTION, Group, Survey, Track, orbits_of
from orekit_iod.propagation.compiled import CompiledPropagator
from orekit_iod.propagation.protocol import fly_neighbours

REACH_DAYS = 4.6  # on the survey's clock: how far apart the tracklets of a seed may lie, and how far a seed looks
_CLAIMED = 6.0  # what a tracklet of a firm track loses in log-likelihood as a candidate for another
_SURE = 10.0  # candidates that gain this much are tried together
_TRIES = 3  # candidates that may fail before a track is taken to be complete
_HOPELESS_SEED = 30.0  # a cost that a true pair reaches less than once in 100,000 times
_NUDGE_M = 100.0  # the covariance is carried by neighbours this near, where motion is linear


def grow_seeds(survey: Survey, prior: Prior, claimed: Flags, least: int, seeds: Seeds) -> list[Track]:
    """Grow each seed under a pass's prior, and those that reach three tracklets, or `least`, under the weak one."""
    fits = survey.fit(seeds.pairs, seeds.orbits, prior, hopeless=_HOPELESS_SEED)
    good = fits.accepted(FALSE_REJECTION)
    groups, fits = _grow(survey, prior, claimed, [*map(tuple, seeds.pairs[good].tolist())], fits[good], REACH_DAYS)
    tracks = survey.tracks(groups, fits, prior)
    if prior == survey.prior:
        return tracks
    grown = {track.members: track for track in tracks if len(track.members) >= min(least, 3)}
    rest = [track for track in tracks if track.members not in grown]
    return rest + extend(survey, claimed, REACH_DAYS, list(grown.values()))


def extend(survey: Survey, claimed: Flags, reach_days: float, tracks: Sequence[Track]) -> list[Track]:
    """Each track with all the further tracklets that fit it."""
    groups = [track.members for track in tracks]
    fits = survey.fit(groups, orbits_of(tracks), survey.prior)
    return survey.tracks(*_grow(survey, survey.prior, claimed, groups, fits, reach_days), survey.prior)


def _grow(
    survey: Survey, prior: Prior, claimed: Flags, groups: list[Group], fits: Estimates, reach_days: float
) -> tuple[list[Group], Estimates]:
    clutter = survey.log_clutter + _CLAIMED * claimed
    queues: dict[int, list[list[int]]] = {}
    changed = np.flatnonzero(np.isfinite(fits.chi2))
    while True:
        if len(changed):
            some = [groups[k] for k in changed]
            found, figures = match(survey, clutter, some, fits.orbits[changed], fits.covariances[changed], reach_days)
            queues.update(zip(changed.tolist(), map(_trials, some, found, figures[..., GAIN]), strict=True))
        trying = np.array([k for k, queue in queues.items() if queue], dtype=int)
        if not len(trying):
            return groups, fits
        added = [queues[k].pop(0) for k in trying]
        larger = [tuple(sorted((*groups[k], *more))) for k, more in zip(trying, added, strict=True)]
        angles = [2 * sum(survey.points.starts[k + 1] - survey.points.starts[k] for k in more) for more in added]
        allowed = fits.cost[trying] + chdtri(angles, FALSE_REJECTION)
        trial = survey.fit(larger, fits.orbits[trying], prior, hopeless=allowed.max())
        good = np.flatnonzero((trial.cost < allowed) & trial.accepted(FALSE_REJECTION))
        changed = trying[good]
        fits = fits.updated(changed, trial[good])
        for k, place in zip(changed, good, strict=True):
            groups[k] = larger[place]


def _trials(group: Group, found: Ints, gains: Floats) -> list[list[int]]:
    """What to add, in the order of trying: the sure candidates together, and then the best ones alone."""
    likely = found[found >= 0].tolist()
    together = likely[: min(np.count_nonzero(gains > _SURE), 2 * len(group) - 3)]
    return [together] * (len(together) > 1) + [[tracklet] for tracklet in likely[:_TRIES]]


def match(
    survey: Survey, clutter: Floats, groups: Sequence[Group], orbits: Floats, covariances: Floats, reach_days: float
) -> tuple[Ints, Floats]:
    """`kernels.attribution.match_batch` for orbit rows, within the reach and twice its own span of each group."""
    pivots = survey.index.pivots
    members = np.full((len(groups), max(map(len, groups))), -1)
    for row, group in zip(members, groups, strict=True):
        row[: len(group)] = group
    first = survey.clock[members[:, 0]]
    last = survey.clock[members.max(axis=1)]
    reach = reach_days + 2 * (last - first)
    bins = np.searchsorted(survey.clock[pivots], np.column_stack([first - reach, last + reach]))
    steps = np.minimum(bins[:, :1] + np.arange((bins[:, 1] - bins[:, 0]).max()), bins[:, 1:] - 1)

    sigmas = np.sqrt(np.maximum(np.einsum("nii->ni", covariances), 1e-30))
    variances, axes = np.linalg.eigh(np.nan_to_num(covariances / sigmas[:, None] / sigmas[..., None]))
    roots = (sigmas[..., None] * axes * np.sqrt(np.maximum(variances, 0))[:, None]).mT
    scales = _NUDGE_M / np.maximum(np.linalg.norm(sigmas[:, POSITION], axis=1), _NUDGE_M)
    times = survey.attributables[pivots[steps], EPOCH]
    states = fly_neighbours(CompiledPropagator(survey.forces, workers=1), orbits, roots * scales[:, None, None], times)
    return match_batch(survey.attributables, survey.index, clutter, states, scales, bins, members)
