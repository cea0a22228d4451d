"""Bisection-Shooting OBVIOD (Mann 2025, section 4.3), mended and as published.

BFGS varies the two ranges. For each hypothesis, bisection finds the first range rate whose orbit has the second range
at the second epoch, and the Mahalanobis distance of that orbit from the attributables is the loss.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.iod.obviod.bfgs import Steps, Trials, minimise
from orekit_iod.iod.obviod.brackets import Brackets, Function, bisect, range_rate_bounds, subdivide
from orekit_iod.iod.obviod.guesses import admissible_boxes, axis_bounds, best_of_each, first_guesses
from orekit_iod.iod.obviod.shots import NO_BRACKET, THRESHOLD, Shooting
from orekit_iod.iod.search import Candidates, Search

_TOLERANCE_M_S = 0.25  # of a bracket; its chord then gives the root to about a millimetre a second
_NEAR_M_S = np.array([-30.0, -3.0, 0.0, 3.0, 30.0])  # more nodes about the root that is being followed
_HOPELESS = (3000.0, 500.0, 200.0, 100.0, 100.0, 100.0, 100.0, 100.0)  # the loss after each round
_RANGE_STEP_M = 1e5
_ROOM = 0.06  # beyond the bounds on the semimajor axis, so that a step along a curved valley keeps its bracket


def search_bisection(search: Search, pairs: Ints) -> Candidates:
    """Every minimum of the loss under the threshold, for each revolution count and band of range rate."""
    shooting, found = follow_all(search, pairs)
    return shooting.candidates(found, NO_BRACKET)


def follow_all(search: Search, pairs: Ints, path: Steps | None = None) -> tuple[Shooting, Trials]:
    """The legs that were searched, and the minimum of each.

    The propagator is dear and the perturbations vary slowly from shot to shot. So each round has it measure them
    along the best orbit so far, and shoots with them held, until a round changes neither the orbit nor the AMR.
    """
    shooting, best = _starts(Shooting.between(search, pairs))
    loss = partial(followed_loss, shooting)
    active: Ints = np.arange(len(shooting))
    for hopeless in _HOPELESS:
        before = best.loss[active]
        best[active] = minimise(loss, active, best[active], path)
        hopeful = best.loss[active] < hopeless
        reached = best.loss[active[hopeful]]
        before = before[hopeful]
        active = active[hopeful]
        if not len(active):
            break
        _remeasure(shooting, active, best)
        active = active[np.maximum(before - reached, np.abs(best.loss[active] - reached)) > 0.1 + 0.01 * reached]
    return shooting, best


def followed_loss(shooting: Shooting, which: Ints, ranges: Floats, last_rate: Floats) -> Trials:
    """The loss at the root nearest to each leg's last one. A leg keeps its revolution count, so roots cannot swap."""

    def nearest(brackets: Brackets) -> Ints:
        return best_of_each(brackets.owner, np.abs(brackets.crossing - last_rate[brackets.owner]))

    legs = shooting[which]
    bounds = range_rate_bounds(legs.first, ranges[:, 0], *axis_bounds(legs, ranges[:, 0], _ROOM))
    roots = _root(shooting.range_miss(shooting.aimed, which, ranges), bounds, nearest, last_rate[:, None] + _NEAR_M_S)
    return shooting.trials(shooting.aimed, which, ranges[:, 0], roots)


def _root(miss: Function, bounds: Floats, choose: Callable[[Brackets], Ints], nodes: Floats | None = None) -> Floats:
    """The root of each function in its chosen bracket (fig. 4.19); NaN where it has none."""
    brackets = subdivide(miss, bounds, nodes)
    chosen = brackets[choose(brackets)]
    roots = np.full(len(bounds), np.nan)
    roots[chosen.owner] = bisect(miss, chosen, _TOLERANCE_M_S)
    return roots


def _starts(pairs: Shooting) -> tuple[Shooting, Trials]:
    """A leg for each revolution count and band of range rate, with the best of its first guesses."""
    bands, ranges, range_rates = first_guesses(pairs)
    leg, column = np.nonzero(np.isfinite(ranges))
    ranges = ranges[leg, column]
    range_rates = range_rates[leg, column]
    middle = best_of_each(leg, np.abs(range_rates - (np.bincount(leg, range_rates) / np.bincount(leg))[leg]))
    bands.measure(bands.aimed, leg[middle], ranges[middle], range_rates[middle])
    guesses = bands.trials(bands.aimed, leg, ranges, range_rates)
    chosen = best_of_each(leg, guesses.loss)
    return bands[leg[chosen]], guesses[chosen]


def _remeasure(shooting: Shooting, which: Ints, best: Trials) -> None:
    """Measure the perturbations along the best orbit of these legs at the AMR that it suggests, and judge it anew."""
    first_range = best.ranges[which, 0]
    range_rate = best.range_rate[which]
    amr = best.seeds[which, 7]
    shooting.legs.amr[which] = amr
    shooting.measure(shooting.aimed, which, first_range, range_rate)
    best[which] = shooting.trials(shooting.aimed, which, first_range, range_rate)


def search_published(search: Search, pairs: Ints) -> Candidates:
    """The method as published: one first guess, brackets by serial number, and the first under the threshold wins.

    The propagator flies every shot, at the observed angular rates and the prior's AMR.
    """
    shooting = Shooting.between(search, pairs)
    guess, roots = _published_guess(shooting)
    usable = np.flatnonzero(roots)
    every = np.arange(len(pairs))
    best = shooting.trials(shooting.unaimed, every, guess[:, 0], np.full(len(pairs), np.nan))
    for serial in range(roots.max(initial=0)):
        which = usable[(roots[usable] > serial) & (best.loss[usable] >= THRESHOLD)]
        loss = partial(_serial_loss, shooting, serial)
        start = loss(which, guess[which], np.zeros(len(which)))
        shooting.measure(shooting.unaimed, which, guess[which, 0], start.range_rate)
        found = minimise(
            loss, which, shooting.trials(shooting.propagated, which, guess[which, 0], start.range_rate, prior=False)
        )
        lower = found.loss < best.loss[which]
        best[which[lower]] = found[lower]
    return shooting.candidates(best, NO_BRACKET)


def _published_bounds(shooting: Shooting, which: Ints, ranges: Floats) -> Floats:
    return range_rate_bounds(shooting.first[which], ranges[:, 0], *shooting.search.prior.region.bounds_si[:2])


def _serial_loss(shooting: Shooting, serial: int, which: Ints, ranges: Floats, _last_rate: Floats) -> Trials:
    """The loss in the bracket of that number, counted from the highest range rate, or else in the last (fig. 5.22)."""

    def numbered(brackets: Brackets) -> Ints:
        _, first, counts = np.unique(brackets.owner, return_index=True, return_counts=True)
        return first + np.maximum(counts - 1 - serial, 0)

    miss = shooting.range_miss(shooting.propagated, which, ranges)
    roots = _root(miss, _published_bounds(shooting, which, ranges), numbered)
    return shooting.trials(shooting.propagated, which, ranges[:, 0], roots, prior=False)


def _published_guess(shooting: Shooting) -> tuple[Floats, Ints]:
    """The ranges of a circular orbit in mid-region, stepped until a bracket holds a root; and how many do."""
    radius = sum(shooting.search.prior.region.bounds_si[:2]) / 2
    circular = np.empty((len(shooting), 2))
    boxes = admissible_boxes(shooting)
    for k, end in enumerate((shooting.first, shooting.second)):
        station = end.observer_si[:, :3]
        along = np.sum(station * end.direction, axis=1)
        circular[:, k] = np.sqrt(along**2 + radius**2 - np.sum(station**2, axis=1)) - along
    guess = circular.copy()
    roots = np.zeros(len(shooting), dtype=int)
    reach = int(np.abs(boxes[:, :2] - circular[:, :1]).max(initial=0) / _RANGE_STEP_M) + 1
    for step in sorted(range(-reach, reach + 1), key=abs):
        first_range = circular[:, 0] + step * _RANGE_STEP_M
        for second_too in (False, True):
            which = np.flatnonzero((roots == 0) & (boxes[:, 0] <= first_range) & (first_range <= boxes[:, 1]))
            if len(which):
                ranges = guess[which] = circular[which] + step * _RANGE_STEP_M * np.array([1, second_too])
                miss = shooting.range_miss(shooting.propagated, which, ranges)
                brackets = subdivide(miss, _published_bounds(shooting, which, ranges))
                roots[which] = np.bincount(brackets.owner, minlength=len(which))
    return guess, roots
