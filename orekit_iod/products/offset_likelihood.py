"""The likelihood of one station's clock and pointing offsets on each night, from residuals against a reference.

The data are the tracklets' mean residuals, east and north, in arcseconds. Time tags that run ahead put the object
behind by its rate times the clock's offset. The errors are those of a linear mixed model: the noise of the points, an
error that the points of a tracklet share, the station's stated error of a night, and the error of the reference. The
size of the shared error, and a factor of one or more on the reference's, come from the restricted likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.fitting.biases import FEWEST_OBJECTS, BiasEvidence
from orekit_iod.fitting.residuals import robust_scale

SIZE = 3  # The offsets of a night are those of the clock, to the east and to the north.
_USUAL_SHARED_ARCSEC = 0.3  # the error of a plate solution, which is assumed where the tracklets are too few to show it
_LEAST_PRIOR_ARCSEC = 10.0  # No telescope's pointing is assumed to be better than this.
_PRIOR_WIDTHS = 10.0  # A prior this much wider than the residuals pulls no offset that the data determine.
# The reference's variance is split evenly among four errors: one of each tracklet, one of an object on a night, one
# that lasts for the object, and one that all objects share, as those of one catalogue do.
_REFERENCE_SHARE = 1 / 4
_OUTLIER_SIGMAS = 6.0  # Real errors have longer tails than a Gaussian's, so only a gross one is left out.
_LEAST_TO_EDIT = 5  # Fewer tracklets in a night cannot outvote a wrong one.
_REWEIGHTINGS = 20


@dataclass(frozen=True, eq=False)
class TrackletMeans:
    """One station's t tracklets. `nights` and `objects` count from zero."""

    residuals: Floats  # (t, 2)
    rates: Floats  # (t, 2): the object's motion among the stars in a second
    variances: Floats  # (t,): of the mean on one axis, as far as that is known beforehand
    reference_errors: Floats  # (t, 2, 3): the shifts on the sky by one sigma of the reference along each of its axes
    nights: Ints
    objects: Ints
    night_sigma_arcsec: float = 0.0
    precise: Flags | bool = True  # whether the reference is good enough to judge a station by one object

    def can_blame_the_station(self, first: int, stop: int) -> bool:
        """Whether an offset over the nights from `first` up to `stop` cannot be the error of one object's reference."""
        own = (first <= self.nights) & (self.nights < stop) & ~self.outliers
        return bool((own & self.precise).any() or len(np.unique(self.objects[own])) >= FEWEST_OBJECTS)

    @cached_property
    def partials(self) -> Floats:
        """The change (t, 2, 3) of the residuals with the offsets of their night."""
        return np.dstack([-self.rates, np.broadcast_to(np.eye(2), (len(self.rates), 2, 2))])

    @cached_property
    def priors(self) -> Floats:
        """The sigmas of a night's three offsets before any data, which matter only where those cannot be separated."""
        width = _PRIOR_WIDTHS * max(np.abs(self.residuals[~self.outliers]).max(), _LEAST_PRIOR_ARCSEC)
        return np.array([width / self.speed, width, width])

    @cached_property
    def speed(self) -> float:
        """The objects' usual speed among the stars, in arcseconds a second."""
        return float(np.median(np.linalg.norm(self.rates, axis=1)))

    @cached_property
    def outliers(self) -> Flags:
        """The tracklets far from the rest of their night, such as another object's, by a fit with Cauchy's weights."""
        sigmas = np.sqrt(self.variances[:, None] + np.sum(self.reference_errors**2, axis=2))
        outliers = np.zeros(len(sigmas), dtype=bool)
        for night in np.flatnonzero(np.bincount(self.nights) >= _LEAST_TO_EDIT):
            own = self.nights == night
            values = self.residuals[own] / sigmas[own]
            design = self.partials[own] / sigmas[own, :, None]
            misses = np.linalg.norm(values - np.median(self.residuals[own], axis=0) / sigmas[own], axis=1)
            for _ in range(_REWEIGHTINGS):
                roots = 1 / np.hypot(1, misses / (2 * max(robust_scale(misses), 1.0)))[:, None]
                offsets = np.linalg.lstsq((design * roots[..., None]).reshape(-1, SIZE), (values * roots).ravel())[0]
                misses = np.linalg.norm(values - design @ offsets, axis=1)
            outliers[own] = misses > _OUTLIER_SIGMAS * max(robust_scale(misses), 1.0)
        return outliers

    def likelihood(self) -> tuple[BiasEvidence, float]:
        """The likelihood of the offsets of all nights, and the sigma of the further error that a tracklet shares."""
        start = np.log([_USUAL_SHARED_ARCSEC, 1.0])
        options = {"initial_simplex": start + np.array([[0, 0], [1, 0], [0, 1]]), "xatol": 0.05, "fatol": 0.05}
        shared, factor = _sizes(minimize(self._cost, start, method="Nelder-Mead", options=options).x)
        values, design, errors, _ = self._whitened(shared, factor)
        both = sparse.hstack([design, sparse.csc_array(values[:, None])], format="csc")
        coupling = (errors.T @ both).toarray()
        normal = (both.T @ both).toarray() - coupling.T @ splu(_normal_matrix(errors)).solve(coupling)
        return BiasEvidence(normal[:-1, :-1], normal[:-1, -1]), shared

    def _cost(self, logarithms: Floats) -> float:
        """Minus the log posterior of the two sizes, times their squares.

        That weighting puts the minimum at the posterior mean of each variance, which allows for few tracklets as
        Student's t does. Both priors fall as the cube of the size.
        """
        shared, factor = _sizes(logarithms)
        values, design, errors, log_determinant = self._whitened(shared, factor)
        widths = sparse.diags_array(np.tile(self.priors, self.nights.max() + 1))
        columns = sparse.hstack([errors, design @ widths], format="csc")
        factors = splu(_normal_matrix(columns))
        solution = factors.solve(columns.T @ values)
        chi2 = np.sum((values - columns @ solution) ** 2) + solution @ solution
        log_determinant += np.log(np.abs(factors.U.diagonal())).sum()
        prior = 2 * np.log1p(3 * (shared / _USUAL_SHARED_ARCSEC) ** 2) - 3 * np.log(shared) + np.log(factor)
        return float((chi2 + log_determinant) / 2 + prior)

    def _whitened(self, shared: float, factor: float) -> tuple[Floats, sparse.csc_array, sparse.csc_array, float]:
        """The residuals, the offsets' partials, and the columns of the errors that tracklets share, in sigmas.

        The last result is the log determinant of the covariance by which they were divided.
        """
        reference = np.sqrt(_REFERENCE_SHARE) * self.reference_errors
        scaled = factor * reference
        covariances = (self.variances + shared**2)[:, None, None] * np.eye(2) + scaled @ scaled.mT
        kept = ~self.outliers
        roots = np.linalg.inv(np.linalg.cholesky(covariances)) * kept[:, None, None]
        passes = pd.factorize(self.objects * (self.nights.max() + 1) + self.nights)[0]
        errors = [
            _by_group(roots @ scaled, passes),
            _by_group(roots @ scaled, self.objects),
            _by_group(roots @ reference, np.zeros_like(passes)),
            _by_group(roots * self.night_sigma_arcsec, self.nights),
        ]
        values = (roots @ self.residuals[..., None]).ravel()
        log_determinant = float(np.linalg.slogdet(covariances[kept])[1].sum())
        design = _by_group(roots @ self.partials, self.nights)
        return values, design, sparse.hstack(errors, format="csc"), log_determinant


def _sizes(logarithms: Floats) -> tuple[float, float]:
    return float(np.exp(logarithms[0])), float(np.exp(abs(logarithms[1])))


def _by_group(blocks: Floats, groups: Ints) -> sparse.csc_array:
    """A matrix with each tracklet's block (2, k) in the k columns of its group."""
    return sparse.bsr_array((blocks, groups, np.arange(len(groups) + 1))).tocsc()


def _normal_matrix(columns: sparse.csc_array) -> sparse.csc_array:
    return (columns.T @ columns + sparse.eye_array(columns.shape[1])).tocsc()
