"""Newton-Raphson Shooting OBVIOD (Mann 2025, section 4.2): Lambert's range rate, corrected for the perturbations."""

from functools import partial

import numpy as np

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.iod.obviod.bfgs import Trials, minimise
from orekit_iod.iod.obviod.brackets import Function
from orekit_iod.iod.obviod.lambert import NO_TRANSFER, Transfers, lambert_minima
from orekit_iod.iod.obviod.shots import Shooting, orbit_shapes
from orekit_iod.iod.search import Candidates, Search

DIVERGED = "shooting diverges"
ITERATIONS = 10
_TOLERANCE_M = 10.0
_NUDGE_M_S = 0.01


def search_newton(search: Search, pairs: Ints) -> Candidates:
    """BFGS from each minimum of unperturbed OBVIOD. The propagator flies the shots at the prior's AMR."""
    transfers, minima = lambert_minima(search, pairs)
    _, e_cos, e_sin = orbit_shapes(minima.seeds[:, 1:7])
    sound = np.flatnonzero(np.hypot(e_cos, e_sin) < search.prior.region.e_max + 0.1)
    transfers = transfers[sound]
    minima = minima[sound]
    every = np.arange(len(sound))
    shooting = transfers.shooting
    two_body = transfers.shooting[every]
    shooting.measure(shooting.unaimed, every, minima.ranges[:, 0], minima.range_rate)
    loss = partial(_loss, transfers, two_body)
    found = minimise(loss, every, loss(every, minima.ranges, minima.range_rate))
    candidates = shooting.candidates(found, DIVERGED)
    reasons = np.where(np.isin(np.arange(len(pairs)), shooting.pair), candidates.reasons, NO_TRANSFER)
    return Candidates(candidates.pair, candidates.seeds, reasons, candidates.propagations)


def _loss(transfers: Transfers, two_body: Shooting, which: Ints, ranges: Floats, _last_rate: Floats) -> Trials:
    """Shoot from Lambert's solution, with half of the iterations Keplerian (fig. 4.4)."""
    shooting = transfers.shooting
    lines = transfers.lines(which)
    relative = transfers.solve(which, ranges, lines)[:, 0] - shooting.first.observer_si[which, 3:]
    range_rate = np.sum(relative * lines[:, 0], axis=1)
    keplerian = newton_raphson(two_body.range_miss(two_body.unaimed, which, ranges), range_rate, ITERATIONS // 2)
    range_rate = np.where(np.isfinite(keplerian), keplerian, range_rate)
    range_rate = newton_raphson(shooting.range_miss(shooting.propagated, which, ranges), range_rate, ITERATIONS // 2)
    return shooting.trials(shooting.propagated, which, ranges[:, 0], range_rate)


def newton_raphson(miss: Function, start: Floats, iterations: int) -> Floats:
    """The range rate after at most so many steps of eq. 4.1; NaN where the miss grows (section 4.2.1, item 3)."""
    roots = start.copy()
    last = np.full(len(start), np.inf)
    active = np.flatnonzero(np.isfinite(start))
    for _ in range(iterations):
        if not len(active):
            break
        here, nudged = miss(np.tile(active, 2), np.add.outer([0, _NUDGE_M_S], roots[active]).ravel()).reshape(2, -1)
        shrinking = (np.abs(here) < last[active]) & (nudged != here)
        roots[active] -= here * _NUDGE_M_S / np.where(shrinking, nudged - here, np.nan)
        last[active] = np.abs(here)
        active = active[shrinking & (np.abs(here) > _TOLERANCE_M)]
    return roots
