"""Gauss range estimates for draws, screened by the bounds, and the consistency that makes them persist."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from scipy.special import chdtrc

from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.parallel import Pool, slices
from orekit_iod.kernels.gauss import A_SIGMA, CHI2, E_SIGMA, INCLINATION, A, E, agreeing, gauss_draws
from orekit_iod.kernels.layout import STATE_SIZE
from orekit_iod.linking.initiation.links import Links
from orekit_iod.linking.initiation.problem import SIGMAS, InitiationProblem

VERDICTS = ("no Gauss solution", "range out of bounds", "orbit outside the region", "inconsistent", "valid")
UNSOLVED, RANGE, ELEMENTS, INCONSISTENT, VALID = range(5)
_DRAWS_A_TASK = 8192  # enough to outweigh the cost of sending a task


@dataclass(frozen=True, eq=False)
class Draws:
    """n draws of k detections and their two-body solutions. Indexing picks some of them."""

    members: Ints  # (n, k), in order of time
    orbits: Floats  # (n, START_SIZE): epoch and state, as `kernels.hypotheses` lays them out
    figures: Floats  # in the columns of `kernels.gauss`
    ranges: Floats  # (n, k)
    sigmas: Floats  # (n, k)
    verdicts: Ints

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, which: slice | Ints | Flags) -> "Draws":
        return Draws(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def concatenate(cls, parts: Sequence["Draws"]) -> "Draws":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def estimate_ranges(problem: InitiationProblem, links: Links, members: Ints, pool: Pool) -> tuple[Draws, Ints]:
    """The draws that keep within the bounds, and how many of all met each verdict.

    Each starts from the Lambert orbits of its consecutive pairs.
    """
    numbers = links.numbers(members[:, :-1], members[:, 1:])
    return _estimate(
        problem, members, links.first_start[np.stack([numbers, numbers + 1], -1)], links.starts, pool, "Gauss ranges"
    )


def _estimate(
    problem: InitiationProblem, members: Ints, choices: Ints, starts: Floats, pool: Pool, stage: str
) -> tuple[Draws, Ints]:
    tasks = [(members[part], choices[part]) for part in slices(len(members), _DRAWS_A_TASK) or [slice(0)]]
    parts, counts = zip(*pool.map(partial(_judge, problem, starts), tasks, stage), strict=True)
    return Draws.concatenate(parts), np.sum(counts, axis=0)


def _judge(problem: InitiationProblem, starts: Floats, task: tuple[Ints, Ints]) -> tuple[Draws, Ints]:
    members, choices = map(np.ascontiguousarray, task)
    a_min, a_max, e_max, i_min, i_max = problem.prior.region.bounds_si
    orbits, figures, ranges, sigmas = gauss_draws(
        problem.detections.rows, members, problem.model_error(members), np.array([a_min, a_max, e_max]), choices, starts
    )
    solved = np.isfinite(figures.sum(axis=1))
    finite = np.where(solved[:, None], figures, 0)
    chi2, a, e, i, a_sigma, e_sigma = finite[:, [CHI2, A, E, INCLINATION, A_SIGMA, E_SIGMA]].T
    bounds = problem.bounds(problem.whole)[members]
    reach = SIGMAS * sigmas
    in_range = ((ranges + reach)[..., None] >= bounds[..., 0]) & ((ranges - reach)[..., None] <= bounds[..., 1])
    inside = _near(a, a_min, a_max, a_sigma) & _near(e, 0, e_max, e_sigma) & _near(i, i_min, i_max, e_sigma)
    freedom = 2 * (members.shape[1] + problem.detections.has_rate[members].sum(axis=1)) - STATE_SIZE
    consistent = chdtrc(np.maximum(freedom, 1), chi2) >= problem.false_rejection
    failures = [~solved, ~in_range.any(axis=2).all(axis=1), ~inside, ~consistent]
    verdicts = np.select(failures, [UNSOLVED, RANGE, ELEMENTS, INCONSISTENT], VALID)
    draws = Draws(members, orbits, figures, ranges, sigmas, verdicts)
    return draws[verdicts >= INCONSISTENT], np.bincount(verdicts, minlength=len(VERDICTS))


def _near(values: Floats, low: float, high: float, sigmas: Floats) -> Flags:
    return (values >= low - SIGMAS * sigmas) & (values <= high + SIGMAS * sigmas)


def persist(problem: InitiationProblem, valid: Draws, pool: Pool) -> tuple[Ints, Draws]:
    """Each draw's persistence, and the valid groups, one detection larger, that pairs of draws make.

    Two draws support each other if they share all but one detection and give those the same ranges. A draw's
    persistence is the number that support it; it is joined to the two that agree best on each set that it shares.
    """
    count, size = valid.members.shape
    shared = np.array([np.delete(np.arange(size), left_out) for left_out in range(size)])
    keys, ranges, sigmas = (
        part[:, shared].reshape(-1, size - 1) for part in (valid.members, valid.ranges, valid.sigmas)
    )
    order = np.lexsort(keys.T)
    bounds = np.append(np.flatnonzero(_changes(keys[order])), len(keys))
    support, partners = agreeing(bounds, ranges[order], sigmas[order], SIGMAS)
    persistence = np.bincount(order // size, support, count).astype(int)

    rows, column = np.nonzero(partners >= 0)
    draws = order[rows] // size
    added = valid.members.ravel()[order[partners[rows, column]]]
    joined = np.sort(np.column_stack([valid.members[draws], added]), axis=1)
    # Of the draws that make a group, the best determined gives it its start.
    order = np.lexsort((valid.figures[draws, E_SIGMA], *joined.T[::-1]))
    order = order[_changes(joined[order])]
    choices = draws[order, None, None] + np.array([0, 1])
    groups, _ = _estimate(problem, joined[order], choices, valid.orbits, pool, "Persistent groups")
    return persistence, groups[groups.verdicts == VALID]


def _changes(rows: np.ndarray) -> Flags:
    """Which rows differ from the one before."""
    return np.count_nonzero(np.diff(rows, axis=0, prepend=np.full((1, rows.shape[1]), -1)), axis=1) > 0
