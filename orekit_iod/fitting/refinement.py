"""The final fit of a group on its raw angles, and Orekit's confirmation of it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.fitting.confirmation import AGREEMENT_RAD
from orekit_iod.fitting.estimates import Estimates
from orekit_iod.fitting.least_squares import Groups, fit_orbits
from orekit_iod.fitting.priors import Prior
from orekit_iod.kernels.layout import ROW_POSITION, unpack_rows
from orekit_iod.kernels.measurement import OBSERVER, TIME
from orekit_iod.propagation.compiled import CompiledPropagator
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.tracklets.points import Points
from orekit_iod.tracklets.preparation import Tracklets

_ROUNDS = 8  # two are usual; DSST on a light fragment needs more


def refine(
    tracklets: Tracklets,
    groups: Groups,
    seeds: Floats,
    prior: Prior,
    forces: ForceModel,
    confirm: Propagator | None = None,
) -> Estimates:
    """The final fit, on the raw angles, with the figures of the acceptance test.

    The test leaves out each tracklet's scatter about its own smooth track, which says nothing of the orbit and would
    only blunt it: its χ² is that of the normal points. With `confirm`, the fits are then `confirmed` by it.
    """
    fits = _judged(tracklets.raw, tracklets.normal, groups, seeds, prior, forces)
    return fits if confirm is None else confirmed(tracklets, groups, fits, prior, confirm)


def confirmed(tracklets: Tracklets, groups: Groups, fits: Estimates, prior: Prior, confirm: Propagator) -> Estimates:
    """The fits, once another propagator has had its say on each.

    Where the two disagree, the difference is taken out of the measurements and the fit repeated, which converges on
    the orbit that fits under `confirm`. One that does not settle gets an infinite χ².
    """
    if confirm.name == CompiledPropagator.name:
        return fits
    changed = []
    refits = []
    for index in np.flatnonzero(np.isfinite(fits.chi2)).tolist():
        one = fits[index : index + 1]
        group = groups[index]
        if _disagreement(tracklets.normal.of(group), one, confirm)[1] > AGREEMENT_RAD:
            changed.append(index)
            refits.append(_refit_under(confirm, tracklets, group, one, prior))
    return fits.updated(np.array(changed), Estimates.concatenate(refits)) if changed else fits


def _judged(raw: Points, normal: Points, groups: Groups, seeds: Floats, prior: Prior, forces: ForceModel) -> Estimates:
    fits = fit_orbits(raw, groups, seeds, prior, forces)
    test = fit_orbits(normal, groups, fits.orbits, prior, forces, iterations=0)
    return replace(fits, chi2=np.where(np.isfinite(fits.chi2), test.chi2, math.inf), freedom=test.freedom)


def _disagreement(rows: Floats, fit: Estimates, confirm: Propagator) -> tuple[Floats, float]:
    """How far `confirm` puts one orbit from where the compiled propagator does at each point, and the worst angle."""
    arguments = *unpack_rows(fit.orbits), rows[:, TIME]
    ours = CompiledPropagator(confirm.forces).propagate(*arguments)[0, :, :3]
    offsets = confirm.propagate(*arguments)[0, :, :3] - ours
    ranges = np.linalg.norm(ours - rows[:, OBSERVER : OBSERVER + 3], axis=1)
    return offsets, float(np.nan_to_num(np.linalg.norm(offsets, axis=1) / ranges, nan=math.inf).max())


def _refit_under(
    confirm: Propagator, tracklets: Tracklets, group: Sequence[int] | Ints, fit: Estimates, prior: Prior
) -> Estimates:
    kinds = [(points.of(group), points.counts[group]) for points in (tracklets.raw, tracklets.normal)]
    rows = np.concatenate([kinds[0][0], kinds[1][0]])
    split = len(kinds[0][0])
    ranges = np.linalg.norm(fit.orbits[0, ROW_POSITION]) - np.linalg.norm(rows[0, OBSERVER : OBSERVER + 3])
    applied: Floats = np.zeros((len(rows), 3))
    for _ in range(_ROUNDS):
        offsets, worst = _disagreement(rows, fit, confirm)
        if not math.isfinite(worst + fit.chi2[0]):
            break
        if np.linalg.norm(offsets - applied, axis=1).max() <= AGREEMENT_RAD * ranges:
            return fit
        moved = rows.copy()
        applied = offsets
        moved[:, OBSERVER : OBSERVER + 3] -= offsets
        raw, normal = (
            Points(part, np.concatenate([[0], np.cumsum(counts)]))
            for part, (_, counts) in zip(np.split(moved, [split]), kinds, strict=True)
        )
        fit = _judged(raw, normal, [np.arange(len(group))], fit.orbits, prior, confirm.forces)
    return replace(fit, chi2=np.array([math.inf]))
