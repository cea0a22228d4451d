"""The final fit of a group on its raw angles, and Orekit's confirmation of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.fitting.confirmation import AGREEMENT_RAD
from orekit_iod.fitting.estimates import Estimates
from orekit_iod.fitting.least_squares import Groups, fit_orbits
from orekit_iod.fitting.priors import Prior
from orekit_iod.kernels.layout import unpack_rows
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
        offsets, ranges = _disagreement(tracklets.normal.of(group), one.orbits, confirm)
        if not (np.linalg.norm(offsets, axis=1) <= AGREEMENT_RAD * ranges).all():
            changed.append(index)
            refits.append(_refit_under(confirm, tracklets, group, one, prior))
    return fits.updated(np.array(changed), Estimates.concatenate(refits)) if changed else fits


def _judged(raw: Points, normal: Points, groups: Groups, seeds: Floats, prior: Prior, forces: ForceModel) -> Estimates:
    fits = fit_orbits(raw, groups, seeds, prior, forces)
    test = fit_orbits(normal, groups, fits.orbits, prior, forces, iterations=0)
    return replace(fits, chi2=np.where(np.isfinite(fits.chi2), test.chi2, math.inf), freedom=test.freedom)


def settles_under(confirm: Propagator, rows: Floats, orbit: Floats, refit: Callable[[Floats], Floats | None]) -> bool:
    """Whether refits bring an orbit row (1, ROW_SIZE) to fit the points `rows` under `confirm` as it did under ours.

    `refit` is given how far `confirm` puts the object from the compiled propagator at each point.
    """
    applied: Floats = np.zeros((len(rows), 3))
    for _ in range(_ROUNDS):
        offsets, ranges = _disagreement(rows, orbit, confirm)
        if not np.isfinite(offsets).all():
            return False
        if (np.linalg.norm(offsets - applied, axis=1) <= AGREEMENT_RAD * ranges).all():
            return True
        applied = offsets
        if (again := refit(offsets)) is None:
            return False
        orbit = again
    return False


def _disagreement(rows: Floats, orbit: Floats, confirm: Propagator) -> tuple[Floats, Floats]:
    """How far `confirm` puts one orbit from where the compiled propagator does at each point, and the ranges."""
    arguments = *unpack_rows(orbit), rows[:, TIME]
    ours = CompiledPropagator(confirm.forces).propagate(*arguments)[0, :, :3]
    return confirm.propagate(*arguments)[0, :, :3] - ours, np.linalg.norm(
        ours - rows[:, OBSERVER : OBSERVER + 3], axis=1
    )


def _refit_under(
    confirm: Propagator, tracklets: Tracklets, group: Sequence[int] | Ints, fit: Estimates, prior: Prior
) -> Estimates:
    raw = tracklets.raw.only(group)
    normal = tracklets.normal.only(group)
    fits = [fit]

    def refit(offsets: Floats) -> Floats | None:
        moved = raw.moved(offsets[: len(raw.rows)]), normal.moved(offsets[len(raw.rows) :])
        fits.append(_judged(*moved, [np.arange(len(group))], fits[-1].orbits, prior, confirm.forces))
        return fits[-1].orbits if math.isfinite(fits[-1].chi2[0]) else None

    settled = settles_under(confirm, np.concatenate([raw.rows, normal.rows]), fit.orbits, refit)
    return fits[-1] if settled else replace(fit, chi2=np.array([math.inf]))
