"""Motion under impulses or low thrust (equations.md, eqs. 11, 12 and 15).

A burn is process noise in the elements over the gap between two tracklets, since its time is not known. The filters of
a bank try different hypotheses of which gaps have one. Low thrust is the same noise in every gap.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.force_history import BALLISTIC, IMPULSIVE, LOW_THRUST, knots, segment_numbers
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.parallel import slices
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.bank import Bank, Linearisation, solve_bank
from orekit_iod.fitting.burns import COAST, ELECTRIC, LARGE, log_priors, manoeuvre_noise_of, variances_of
from orekit_iod.fitting.motion.impulses import burns_of
from orekit_iod.fitting.priors import Prior, for_satellites
from orekit_iod.fitting.smoother import ROUGH, Estimate, Guess, MotionModel, smooth
from orekit_iod.fitting.srp_models import STEADY
from orekit_iod.kernels.lanes import WIDTH
from orekit_iod.kernels.layout import ROW_EPOCH, STATE_SIZE
from orekit_iod.propagation.impulses import impulse_covariances
from orekit_iod.propagation.segments import resampled

_LINEAR = 1e-3  # a step of the elements after which burns can be looked for without propagating the orbit again
_APART = 3  # gaps: changes this far apart are nearly independent, so one sweep can make them all
_WORTH_CHANGING = 0.1  # of the log of the evidence
_FURTHER_GAIN = 2.0  # the gains of a climb fall off, so that all of them hardly come to more than twice the next one
_SWEEPS = 30
_ROUNDING = 1e-7  # of the filter's variances: a hundred times what the smoother usually loses after a large burn
_LOSS_MARGIN = 3.0  # a negative variance shows how much was lost, and the others may have lost somewhat more
_LEAD_S = 1e-3  # keeps apart the segments of two stations' tracklets that start together
# The final fit averages over the ratio of this object's thrust to the typical one, which is mostly 0.5 to 2.
_LEVELS = np.geomspace(1 / 6, 6, WIDTH)
_HIGHEST_LARGE_LEVEL = 2.0  # beyond it, one burn could join the arcs of two objects in different orbits
_LOG_LEVEL_PRIORS = -((np.log(_LEVELS) / np.log(2.5)) ** 2) / 2
_LOG_LEVEL_PRIORS -= np.logaddexp.reduce(_LOG_LEVEL_PRIORS)


@dataclass(eq=False)
class _Thrusting(MotionModel):
    """`kinds` has the kind of burn in each gap between the tracklets, which start at `starts_s`.

    The likeliest kinds are searched for once, after which `searched` is true. With a log evidence `to_beat`, the
    first segments already fit the angles, and the search is given up once it is seen to fall short of that.
    """

    starts_s: Floats
    kinds: Ints
    searched: bool
    to_beat: float | None

    @property
    def days(self) -> Floats:
        return np.diff(self.starts_s) / DAY

    @property
    def electric(self) -> bool:
        return bool((self.kinds == ELECTRIC).all())

    def solve(self, linear: Linearisation, last_step: float) -> Bank | None:
        assumptions = self.prior.assumptions
        times = linear.segments[:, ROW_EPOCH]
        gaps = np.minimum(np.searchsorted(self.starts_s, times[:-1], side="right") - 1, len(self.days) - 1)
        # Each segment but the last takes its share of the variance of its gap's thrust.
        shares = impulse_covariances(linear.segments[:-1], times[1:]).reshape(len(gaps), -1, 3)
        shares *= (np.diff(times) / DAY / self.days[gaps])[:, None, None]

        def solved(variances: Floats, remember: bool = False) -> Bank | None:
            noise = (shares @ np.moveaxis(variances, 0, -1)[gaps]).reshape(-1, STATE_SIZE, STATE_SIZE, WIDTH)
            return solve_bank(linear, self.angles, self.prior, STEADY, 0.0, remember=remember, impulse_noise=noise)

        if not self.searched and (last_step < _LINEAR or self.to_beat is not None):
            if (kinds := _likeliest_kinds(partial(self._scores, solved), self.kinds, self.to_beat)) is None:
                return None
            self.kinds = kinds
            self.searched = True
        levels = np.minimum(_LEVELS[:, None], np.where(self.kinds == LARGE, _HIGHEST_LARGE_LEVEL, np.inf))
        bank = solved(variances_of(self.kinds, self.days, assumptions) * levels[..., None] ** 2, True)
        log_odds = 0.0 if self.electric else log_priors(self.kinds, self.days, assumptions)
        return bank and replace(bank, log_priors=_LOG_LEVEL_PRIORS + log_odds)

    def _scores(self, solved: Callable[[Floats], Bank | None], guesses: Ints) -> Floats:
        """The log of the posterior of each guess (n, gaps)."""
        days = self.days
        scores = log_priors(guesses, days, self.prior.assumptions)
        for part in slices(len(guesses), WIDTH):
            bank = solved(variances_of(np.resize(guesses[part], (WIDTH, len(days))), days, self.prior.assumptions))
            scores[part] += bank.log_evidence[: len(scores[part])] if bank else -np.inf
        return scores

    def settled(self, estimate: Estimate, bank: Bank) -> bool:
        return self.searched

    def finished(self, estimate: Estimate, bank: Bank) -> Estimate | None:
        assumptions = self.prior.assumptions
        history = estimate.history
        # Weeks of coasting data remove nearly all the variance that a burn added, so rounding may make it negative.
        elements = np.arange(STATE_SIZE)
        filtered = bank.filtered.covariances[:, elements, elements] @ bank.weights
        losses = -history.covariances[:, elements, elements][filtered > 0] / filtered[filtered > 0]
        history.covariances[:, elements, elements] += max(_ROUNDING, _LOSS_MARGIN * losses.max(initial=0)) * filtered
        if not (history.covariances[:, elements, elements] > 0).all():
            return None
        numbers = segment_numbers(history.segments, self.starts_s)
        burns = burns_of(history, numbers, self.kinds, self.forces, assumptions)
        if self.electric:
            behaviour = LOW_THRUST
            noise = variances_of(self.kinds[:1], np.ones(1), assumptions)[0] * (bank.weights @ _LEVELS**2)
        else:
            behaviour = IMPULSIVE if self.kinds.any() else BALLISTIC
            noise = manoeuvre_noise_of(burns, self.days.sum(), assumptions)
        history = replace(history, behaviour=behaviour, burns=burns, manoeuvre_noise=noise)
        return replace(estimate, history=history, kinds=self.kinds)


def thrusting(
    angles: Angles, guess: Guess, prior: Prior, forces: ForceModel, to_beat: float | None = None
) -> Estimate | None:
    """The orbit with the likeliest kind of burn in each gap. If the guess has only ELECTRIC ones, they stay so."""
    assert guess.kinds is not None
    starts_s, breaks_s = _breaks(angles)
    electric = bool((guess.kinds == ELECTRIC).all())
    model = _Thrusting(angles, for_satellites(prior), forces, starts_s, guess.kinds, electric, to_beat)
    return smooth(model, resampled(forces, guess.segments, breaks_s), ROUGH)


def _breaks(angles: Angles) -> tuple[Floats, Floats]:
    """The epochs of the segments that start tracklets, and of all segments.

    The orbit jumps at these epochs, so none may lie within a tracklet. A tracklet extends beyond its normal points, by
    less than their span.
    """
    edges = angles.points.starts
    firsts, lasts = angles.times_s[[edges[:-1], edges[1:] - 1]]
    spans = lasts - firsts
    starts = np.clip(np.append(-np.inf, lasts[:-1]), firsts - spans, firsts)
    starts = np.maximum.accumulate(starts) - _LEAD_S * np.arange(len(starts), 0, -1)
    grid = knots(starts[0], starts[-1])[1:]
    between = grid > (lasts + spans)[np.searchsorted(starts, grid, side="right") - 1]
    return starts, np.union1d(starts, grid[between])


def _likeliest_kinds(scores_of: Callable[[Ints], Floats], kinds: Ints, to_beat: float | None) -> Ints | None:
    """Hill climbing: each step changes a gap's kind or moves a burn to the next gap, in many places at once."""
    for _ in range(_SWEEPS):
        places, guesses = map(np.array, zip((-_APART, kinds), *_neighbours(kinds), strict=True))
        scores = scores_of(guesses)
        gains = scores - scores[0]
        taken: list[int] = []
        for k in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > _WORTH_CHANGING)]:
            if all(abs(places[k] - places[other]) >= _APART for other in taken):
                taken.append(k)
        if to_beat is not None and scores[0] + _FURTHER_GAIN * gains[taken].sum() < to_beat:
            return None
        if not taken:
            break
        together = kinds + (guesses[taken] - kinds).sum(axis=0)
        better = len(taken) > 1 and scores_of(together[None])[0] > scores[taken[0]]
        kinds = together if better else guesses[taken[0]]
    return kinds


def _neighbours(kinds: Ints) -> Iterator[tuple[int, Ints]]:
    for gap, kind in enumerate(kinds):
        # A large burn first shows as a smaller one, so it is tried only in a gap that has one.
        for other in range(LARGE if kind == COAST else ELECTRIC):
            if other != kind:
                yield gap, np.where(np.arange(len(kinds)) == gap, other, kinds)
        if gap and (kind == COAST) != (kinds[gap - 1] == COAST):
            swapped = kinds.copy()
            swapped[[gap - 1, gap]] = kind, kinds[gap - 1]
            yield gap, swapped
