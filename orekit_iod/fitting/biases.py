"""The stations' clock and pointing biases and the errors of their positions, estimated from all objects together.

The angles fix differences between stations well, and an error common to all of them hardly at all. How large that one
may be is learnt from the differences: the biases are drawn from a population whose width is itself unknown.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.tracklets.errors import BIAS_COUNT, CLOCK, POINTING

SITE = slice(BIAS_COUNT, BIAS_COUNT + 3)  # how far the station lies east, north and above its listed place, in km
ABERRATION = SITE.stop  # one if its angles lack the annual aberration, which would otherwise pass for a wrong position
STATION_SIZE = ABERRATION + 1
FEWEST_OBJECTS = 3  # With fewer, a manoeuvre or a bad orbit of one could not be told from a bias of the station.

_WIDE = np.array([10.0, 30.0, 30.0, 10.0, 10.0, 10.0, 3.0])  # far beyond what a working telescope has
_CLOCK_WIDTHS_S = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0)  # from a shutter's delay to a clock that is set by hand
_POINTING_WIDTHS_ARCSEC = (0.0, 0.2, 0.6, 2.0, 6.0)  # from a star catalogue's zone errors to a wrong convention
_ROGUE_S = 2.0  # one clock may be this far out while the others are good
_ROGUE_CHANCE = 0.1
_SUSPECTS = 3  # the clocks furthest from the rest, which are tried as that one; and as many sites
_SOUND_CHANCE = 0.7  # the prior probability that no station has a bias of a given kind
_DOUBT = 0.01  # a kind of bias is applied once the chance that there is none has fallen below this
_MISPLACED_KM = 3.0  # a height that was left out, or a slip in the second decimal of a degree
_MISPLACED_CHANCE = 0.03  # the prior probability that one station is so far from its listed place
_ABERRATION_CHANCE = 0.1  # the prior probability that the angles are plain plate solutions
_LEAST_SITE_KM = 0.6  # 3" at GEO: a smaller error of position acts as a pointing offset, and is corrected as one
_POSSIBLE = 0.1  # the probability from which a wrong position is named as a cause


class Shown(NamedTuple):
    """The biases to take out (s, 3), and the covariance (3s, 3s) of what remains.

    `sites` has, for each station that may be misplaced, the error of its position and the sigma of that (2, 3) in km.
    """

    biases: Floats
    covariance: Floats
    sites: dict[int, Floats]


def wide_sigmas(stations: int) -> Floats:
    """An uninformative prior for the parameters of the stations."""
    return np.tile(_WIDE, stations)


@dataclass(frozen=True, eq=False)
class BiasEvidence:
    """The log likelihood of some parameters b is `gradient @ b - b @ information @ b / 2`."""

    information: Floats
    gradient: Floats

    def only(self, columns: Ints) -> "BiasEvidence":
        """The likelihood of some of the parameters, if the others are zero."""
        return BiasEvidence(self.information[np.ix_(columns, columns)], self.gradient[columns])

    def marginalised(self, sigmas: Floats) -> "BiasEvidence":
        """The likelihood of the parameters whose `sigmas` are zero, averaged over the others under these priors."""
        kept = np.flatnonzero(sigmas == 0)
        others = np.flatnonzero(sigmas)
        _, means, covariances = self.only(others).solved(sigmas[None, others])
        coupling = self.information[np.ix_(kept, others)]
        rest = self.only(kept)
        return BiasEvidence(
            rest.information - coupling @ covariances[0] @ coupling.T, rest.gradient - coupling @ means[0]
        )

    def solved(self, sigmas: Floats) -> tuple[Floats, Floats, Floats]:
        """The log evidence, mean and covariance under each of several priors, whose sigmas are the rows.

        See the manual (equations.md, eq. 23).
        """
        scales = sigmas[:, :, None] * sigmas[:, None]
        normal = self.information * scales + np.eye(len(self.gradient))
        covariances = np.linalg.inv(normal) * scales
        means = covariances @ self.gradient
        return (means @ self.gradient - np.linalg.slogdet(normal)[1]) / 2, means, (covariances + covariances.mT) / 2


def clock_differences(evidence: BiasEvidence, reference: int, misplaced: list[int]) -> Floats:
    """Each clock less that of one station, and the sigma of that (s, 2), with all biases and some positions free."""
    means, covariance = _wide(evidence, misplaced)
    clocks = np.eye(len(means))[CLOCK::STATION_SIZE]
    differences = clocks - clocks[reference]
    return np.column_stack([differences @ means, np.sqrt(np.diag(differences @ covariance @ differences.T))])


def shown_biases(evidence: BiasEvidence, *, with_sites: bool) -> Shown:
    """The biases, averaged over the populations. A kind that is not significant is zero.

    If a wrong position may be the cause, a bias that it could replace is left in the angles and widens the covariance.
    """
    widths, chances = _populations(evidence)
    count = widths.shape[1]
    of_biases = np.flatnonzero(np.arange(count * STATION_SIZE) % STATION_SIZE < BIAS_COUNT)
    cases = [widths]
    suspects = _worst_sites(evidence) if with_sites else []
    for station in suspects:
        cases.append(widths.copy())
        cases[-1][:, station, SITE] = _MISPLACED_KM
    cases.append(widths + (np.arange(STATION_SIZE) == ABERRATION))
    solutions = [evidence.solved(case.reshape(len(case), -1)) for case in cases]
    scores, means, covariances = (np.array(part) for part in zip(*solutions, strict=True))
    scores += np.log(chances)
    scores[1:-1] += np.log(_MISPLACED_CHANCE / count)
    scores[-1] += np.log(_ABERRATION_CHANCE)

    sites = {}
    for case in 1 + np.argsort(-softmax(scores)[1:-1].sum(axis=1), kind="stable"):
        station = suspects[case - 1]
        mean, covariance = _averaged(scores[case], means[case], covariances[case])
        site = np.reshape([mean, np.sqrt(np.diag(covariance))], (2, count, -1))[:, station, SITE]
        if softmax(scores)[case].sum() > _POSSIBLE and np.linalg.norm(site[0]) > _LEAST_SITE_KM:
            sites[station] = site
    if not sites:
        scores[1:] = -np.inf

    allowed = np.ones(len(widths), dtype=bool)
    needed = np.zeros((count, BIAS_COUNT), dtype=bool)
    for kind in (slice(CLOCK, CLOCK + 1), POINTING):
        sound = ~widths[..., kind].any(axis=(1, 2))
        needed[:, kind] = softmax(scores)[:, sound].sum() <= _DOUBT
        allowed &= ~sound if needed[:, kind].any() else sound | bool(sites)
    size = means.shape[-1]
    scores = np.where(allowed, scores, -np.inf).ravel()
    mean, covariance = _averaged(scores, means.reshape(-1, size), covariances.reshape(-1, size, size))
    biases = mean[of_biases].reshape(count, -1)
    left_in = np.where(needed, 0, biases).ravel()
    return Shown(np.where(needed, biases, 0), covariance[np.ix_(of_biases, of_biases)] + np.diag(left_in**2), sites)


def _averaged(scores: Floats, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    weights = softmax(scores)
    mean = weights @ means
    return mean, np.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (means - mean)


def _wide(evidence: BiasEvidence, misplaced: list[int]) -> tuple[Floats, Floats]:
    """The parameters and their covariance under an uninformative prior, if only some stations are misplaced."""
    sigmas = wide_sigmas(len(evidence.gradient) // STATION_SIZE).reshape(-1, STATION_SIZE)
    sigmas[:, ABERRATION] = 0
    sigmas[np.setdiff1d(np.arange(len(sigmas)), misplaced), SITE] = 0
    _, means, covariances = evidence.solved(sigmas.reshape(1, -1))
    return means[0], covariances[0]


def _worst_sites(evidence: BiasEvidence) -> list[int]:
    """The stations whose wrong position would by itself explain most."""
    sites = np.arange(len(evidence.gradient)).reshape(-1, STATION_SIZE)[:, SITE]
    gains = np.array([evidence.only(own).solved(np.full((1, 3), _MISPLACED_KM))[0][0] for own in sites])
    return np.argsort(-gains, kind="stable")[:_SUSPECTS].tolist()


def _populations(evidence: BiasEvidence) -> tuple[Floats, Floats]:
    """The sigmas (p, s, STATION_SIZE) that each population gives stations in their places, and its prior chance."""
    clocks = _wide(evidence, [])[0][CLOCK::STATION_SIZE]
    suspects = np.argsort(-np.abs(clocks - np.median(clocks)), kind="stable")[:_SUSPECTS]
    widths = []
    chances = []
    for clock, pointing, rogue in product(_CLOCK_WIDTHS_S, _POINTING_WIDTHS_ARCSEC, (None, *suspects)):
        widths.append(np.tile([clock, pointing, pointing, 0, 0, 0, 0], (len(clocks), 1)))
        if rogue is not None:
            widths[-1][rogue, CLOCK] = np.hypot(clock, _ROGUE_S)
        chance = 1 - _ROGUE_CHANCE if rogue is None else _ROGUE_CHANCE / len(clocks)
        chances.append(chance * _chance(clock, _CLOCK_WIDTHS_S) * _chance(pointing, _POINTING_WIDTHS_ARCSEC))
    return np.array(widths), np.array(chances)


def _chance(width: float, widths: tuple[float, ...]) -> float:
    return (1 - _SOUND_CHANCE) / (len(widths) - 1) if width else _SOUND_CHANCE
