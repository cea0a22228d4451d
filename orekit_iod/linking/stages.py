"""The stages of a run, each saved as it ends: the passes of the linker, and the final fits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from orekit_iod.core.arrays import Flags
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.parallel import Pool, slices
from orekit_iod.fitting.estimates import FALSE_REJECTION, Estimates
from orekit_iod.fitting.least_squares import fit_orbits
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.refinement import refine
from orekit_iod.kernels.layout import (
    ROW_SIZE,
)
from orekit_iod.linking.checkpoint import Arrays, Checkpoints
from orekit_iod.linking.passes import Linker
from orekit_iod.linking.survey import Survey, Track, orbits_of
from orekit_iod.linking.zones import passes
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.tracklets.errors import with_shared_error
from orekit_iod.tracklets.preparation import Tracklets

# Errors common to a tracklet, beyond what its station states, in units of the noise of one point.
_TOLERATED = 0.7
_LEVELS = (0.2, 0.3, 0.45, 0.65, 0.9, 1.25, 1.75, 2.5, 3.5, 5.0)
_HEADROOM = 1.4  # one level more, since the tracks that a tight tolerance found understate the error
_SAMPLE = 96  # tracks, whose mean p-value is then good to _P_TOLERANCE
_P_TOLERANCE = 0.03
# Final fits are saved in blocks, so that a killed run loses little, and shared out a few at a time.
_BLOCKS = 16
_SMALLEST_BLOCK = 128
_TASK = 4


class Linked(NamedTuple):
    survey: Survey
    tracks: list[Track]
    hints: list[Track]  # groups that are too small for an object
    shared: float  # the error common to each tracklet that the tracks show


def link(
    tracklets: Tracklets,
    known: Sequence[Track],
    fresh: Flags,
    least: int,
    prior: Prior,
    forces: ForceModel,
    shared: float,
    pool: Pool,
    checkpoints: Checkpoints,
) -> Linked:
    """Run the passes from the `known` tracks on. `shared` is a first guess of the error common to each tracklet.

    Real telescopes are worse than they say, so the passes tolerate a shared error. If the tracks show more than that,
    the passes run again with a wider tolerance.
    """
    saved = checkpoints.load("linking")
    tolerated = float(saved["tolerated"]) if saved else max(_TOLERATED, shared)
    searches = passes(prior.region)
    while True:
        linker = Linker(Survey.build(tracklets, prior, forces, tolerated), least, fresh, pool)
        if saved:
            linker.assignment.restore(_unpack(saved, "standing"), _unpack(saved, "reserve"))
            linker.hints = {track.members: track for track in _unpack(saved, "hints")}
        else:
            linker.adopt(known)
        for number in range(int(saved["passes"]) if saved else 0, len(searches)):
            if pool.progress:
                pool.progress("Linking", number, len(searches))
            linker.run(searches[number])
            state = {
                "standing": linker.assignment.standing,
                "reserve": linker.assignment.reserve,
                "hints": linker.hints,
            }
            arrays = {key: array for name, tracks in state.items() for key, array in _pack(name, [*tracks.values()])}
            checkpoints.save("linking", arrays | {"passes": number + 1, "tolerated": tolerated})
        if pool.progress:
            pool.progress("Linking", len(searches), len(searches))
        known = [track for _, track in sorted(linker.assignment.standing.items())]
        saved = None
        shared = shared_error(tracklets, known, prior, forces)
        if shared <= tolerated:
            survey = Survey.build(tracklets, prior, forces, max(shared, _LEVELS[0]))
            tracks = [track for _, track in sorted(linker.sharpened(survey).assignment.standing.items())]
            return Linked(survey, tracks, list(linker.hints.values()), shared)
        tolerated = _HEADROOM * shared


def shared_error(tracklets: Tracklets, tracks: Sequence[Track], prior: Prior, forces: ForceModel) -> float:
    """The least error common to each tracklet with which the tracks fit as well as chance would have them."""
    sample = tracks[:: len(tracks) // _SAMPLE + 1]
    groups = [track.members for track in sample]
    for shared in (0.0, *_LEVELS):
        fits = fit_orbits(with_shared_error(tracklets, shared).normal, groups, orbits_of(sample), prior, forces)
        # P-values should be uniform. The stated noise stands unless their mean is three standard errors too low.
        if not sample or fits.p_value.mean() > 0.5 - (_P_TOLERANCE if shared else 3 / np.sqrt(12 * len(sample))):
            break
    return shared


def final_fits(
    tracklets: Tracklets,
    tracks: Sequence[Track],
    prior: Prior,
    confirm: Propagator,
    pool: Pool,
    checkpoints: Checkpoints,
) -> Estimates:
    """The fit of each track on its raw angles, at its last tracklet. One that fits poorly gets a wider covariance."""
    work = partial(_refine, tracklets, prior, confirm)
    parts = [work([])]
    for block in slices(len(tracks), max(_SMALLEST_BLOCK, len(tracks) // _BLOCKS)):
        if pool.progress:
            pool.progress("Confirming orbits", block.start, len(tracks))
        some = tracks[block]
        name = f"orbits-{block.start}"
        if saved := checkpoints.load(name):
            fits = Estimates(**saved)
        else:
            fits = Estimates.concatenate(pool.map(work, [some[part] for part in slices(len(some), _TASK)]))
            checkpoints.save(name, vars(fits))
        parts.append(fits)
    if pool.progress and tracks:
        pool.progress("Confirming orbits", len(tracks), len(tracks))
    fits = Estimates.concatenate(parts)
    poor = ~fits.accepted(FALSE_REJECTION) & np.isfinite(fits.chi2)
    widening = np.where(poor, fits.chi2 / np.maximum(fits.freedom, 1), 1)
    return replace(fits, covariances=fits.covariances * widening[:, None, None])


def _refine(tracklets: Tracklets, prior: Prior, confirm: Propagator, tracks: Sequence[Track]) -> Estimates:
    groups = [[track.members[-1], *track.members[:-1]] for track in tracks]
    return refine(tracklets, groups, orbits_of(tracks), prior, confirm.forces, confirm)


def _pack(name: str, tracks: Sequence[Track]) -> list[tuple[str, np.ndarray]]:
    members = np.array([k for track in tracks for k in track.members], dtype=int)
    rows = np.column_stack([orbits_of(tracks), np.reshape([(t.score, len(t.members)) for t in tracks], (-1, 2))])
    return [(name, rows), (f"{name}_members", members)]


def _unpack(saved: Arrays, name: str) -> list[Track]:
    rows = saved[name]
    groups = np.split(saved[f"{name}_members"], np.cumsum(rows[:, -1].astype(int)))[:-1]
    return [
        Track(tuple(group.tolist()), row[:ROW_SIZE], float(row[ROW_SIZE]))
        for group, row in zip(groups, rows, strict=True)
    ]
