"""The least-squares refinement and the acceptance test that every method shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from orekit_iod.constants import ARCSEC
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import Orbit, orbit_table
from orekit_iod.fitting.priors import Prior
from orekit_iod.kernels import least_squares
from orekit_iod.kernels.measurement import OBSERVER, TIME
from orekit_iod.propagation.compiled import CompiledPropagator, dynamics
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.tracklets.preparation import Points, Tracklets

Groups = Ints | Sequence[Sequence[int] | Ints]
"""The tracklet numbers of each fit: an array (n, k), or n lists of any lengths. The first is the fit's anchor."""

FALSE_REJECTION = 1e-3
_AGREEMENT_RAD = 5e-7  # 0.1": two propagators that differ by less, as seen from the station, agree


@dataclass(frozen=True, eq=False)
class Fits:
    """n fitted orbits. Indexing picks some of them."""

    orbits: Floats  # (n, 8): epoch, state and AMR, which is also the form of a seed
    covariances: Floats  # (n, 7, 7)
    chi2: Floats  # of the angles and for leaving the region; infinite where the fit found no orbit
    prior_chi2: Floats
    freedom: Floats
    rms_rad: Floats  # on each axis
    log_volume: Floats  # of the posterior, over that of the prior
    converged: Flags
    propagations: Ints

    def __len__(self) -> int:
        return len(self.orbits)

    def __getitem__(self, which: slice | Ints | Flags) -> "Fits":
        return Fits(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def concatenate(cls, parts: Sequence["Fits"]) -> "Fits":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def updated(self, which: Ints, others: "Fits") -> "Fits":
        """A copy in which `others` take the places `which`."""
        order = np.arange(len(self))
        order[which] = len(self) + np.arange(len(others))
        return Fits.concatenate([self, others])[order]

    def orbit(self, index: int) -> Orbit:
        row = self.orbits[index]
        return Orbit(float(row[0]), row[1:7], float(row[7]), self.covariances[index])

    @property
    def cost(self) -> Floats:
        return self.chi2 + self.prior_chi2

    @property
    def log_evidence(self) -> Floats:
        """Laplace's approximation to the likelihood of the angles under the prior, up to a constant."""
        return self.log_volume - self.cost / 2

    @property
    def p_value(self) -> Floats:
        """How often the angles of one object would fit as badly."""
        return chdtrc(np.maximum(self.freedom, 1.0), self.chi2)

    def accepted(self, false_rejection: float = FALSE_REJECTION) -> Flags:
        return self.p_value >= false_rejection


def fit_orbits(
    points: Points,
    groups: Groups,
    seeds: Floats,
    prior: Prior,
    forces: ForceModel,
    *,
    iterations: int = 40,
    hopeless: float = math.inf,
) -> Fits:
    """Fit an orbit to each group from its seed (epoch, state, AMR), on one core and without holding the GIL.

    A fit stops early once its cost is bound to stay above `hopeless`. With no
    `iterations`, the seeds are only judged. Each orbit comes back at the first point of its group's first tracklet.
    """
    members, member_starts = _flatten(groups)
    seeds = np.array(seeds, dtype=float, order="C").reshape(-1, 8)
    first = last = seeds[:, 0]
    if len(seeds):
        first = np.minimum(first, np.minimum.reduceat(points.rows[points.starts[members], TIME], member_starts[:-1]))
        ends = points.rows[points.starts[members + 1] - 1, TIME]
        last = np.maximum(last, np.maximum.reduceat(ends, member_starts[:-1]))
    limits = least_squares.Limits(
        *prior.region.bounds_si,
        float(prior.e_sigma or prior.region.e_max / 2),
        float(prior.amr_m2_kg),
        float(prior.amr_sigma_m2_kg) * forces.radiation_pressure,
        int(iterations),
        float(hopeless),
    )
    if prior.amr_sigma_m2_kg and not forces.radiation_pressure:
        limits = limits._replace(amr_mean=0.0)
    model = dynamics(forces if len(seeds) else ForceModel.two_body(), first, last)
    orbits, covariances, figures = least_squares.fit_batch(
        model, limits, points.rows, points.starts, members, member_starts, seeds
    )
    figures[~np.isfinite(figures).all(axis=1), : least_squares.CONVERGED + 1] = math.inf, 0, 0, 1, math.inf, 0, 0
    chi2, wall, prior_chi2, freedom, rms, log_volume, converged, evaluations = figures.T
    return Fits(
        orbits, covariances, chi2 + wall, prior_chi2, freedom, rms, log_volume, converged > 0, evaluations.astype(int)
    )


def refine(
    tracklets: Tracklets,
    groups: Groups,
    seeds: Floats,
    prior: Prior,
    forces: ForceModel,
    confirm: Propagator | None = None,
) -> Fits:
    """The final fit, on the raw angles, with the figures of the acceptance test.

    The test leaves out each tracklet's scatter about its own smooth track, which says nothing of the orbit and would
    only blunt it: its χ² is that of the normal points. With `confirm`, the fits are then `confirmed` by it.
    """
    fits = _judged(tracklets.raw, tracklets.normal, groups, seeds, prior, forces)
    return fits if confirm is None else confirmed(tracklets, groups, fits, prior, confirm)


def confirmed(tracklets: Tracklets, groups: Groups, fits: Fits, prior: Prior, confirm: Propagator) -> Fits:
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
        if _disagreement(tracklets.normal.of(group), one, confirm)[1] > _AGREEMENT_RAD:
            changed.append(index)
            refits.append(_refit_under(confirm, tracklets, group, one, prior))
    return fits.updated(np.array(changed), Fits.concatenate(refits)) if changed else fits


def _judged(raw: Points, normal: Points, groups: Groups, seeds: Floats, prior: Prior, forces: ForceModel) -> Fits:
    fits = fit_orbits(raw, groups, seeds, prior, forces)
    test = fit_orbits(normal, groups, fits.orbits, prior, forces, iterations=0)
    return replace(fits, chi2=np.where(np.isfinite(fits.chi2), test.chi2, math.inf), freedom=test.freedom)


def _disagreement(rows: Floats, fit: Fits, confirm: Propagator) -> tuple[Floats, float]:
    """How far `confirm` puts one orbit from where the compiled propagator does at each point, and the worst angle."""
    arguments = fit.orbits[:, 0], fit.orbits[:, 1:7], fit.orbits[:, 7], rows[:, TIME]
    ours = CompiledPropagator(confirm.forces).propagate(*arguments)[0, :, :3]
    offsets = confirm.propagate(*arguments)[0, :, :3] - ours
    ranges = np.linalg.norm(ours - rows[:, OBSERVER : OBSERVER + 3], axis=1)
    return offsets, float(np.nan_to_num(np.linalg.norm(offsets, axis=1) / ranges, nan=math.inf).max())


def _refit_under(
    confirm: Propagator, tracklets: Tracklets, group: Sequence[int] | Ints, fit: Fits, prior: Prior
) -> Fits:
    kinds = [(points.of(group), points.counts[group]) for points in (tracklets.raw, tracklets.normal)]
    rows = np.concatenate([kinds[0][0], kinds[1][0]])
    split = len(kinds[0][0])
    ranges = np.linalg.norm(fit.orbits[0, 1:4]) - np.linalg.norm(rows[0, OBSERVER : OBSERVER + 3])
    applied: Floats = np.zeros((len(rows), 3))
    for _ in range(8):
        offsets, worst = _disagreement(rows, fit, confirm)
        if not math.isfinite(worst + fit.chi2[0]):
            break
        if np.linalg.norm(offsets - applied, axis=1).max() <= _AGREEMENT_RAD * ranges:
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


def _flatten(groups: Groups) -> tuple[Ints, Ints]:
    if isinstance(groups, np.ndarray):
        return groups.astype(np.int64).ravel(), np.arange(len(groups) + 1) * groups.shape[1]
    members = np.concatenate([np.empty(0, np.int64), *groups]).astype(np.int64)
    return members, np.cumsum([0, *map(len, groups)])


def fits_table(fits: Fits) -> pd.DataFrame:
    """The orbit columns of a result table."""
    return orbit_table([fits.orbit(index) for index in range(len(fits))], fits.rms_rad / ARCSEC)
