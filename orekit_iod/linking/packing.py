"""Weighted set packing: the choice among groups that compete for the same members."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csc_array

from orekit_iod.core.arrays import Flags, Floats


def best_packing(groups: Sequence[Sequence[int]], scores: Floats, *, node_limit: int) -> Flags:
    """Which groups to take so that no member is in two, and the scores add up to the most.

    The integer program stops after `node_limit` nodes with the best packing so far. Unlike a limit on time, that gives
    the same answer on every run. If it has none by then, groups are taken greedily.
    """
    if not groups:
        return np.zeros(0, dtype=bool)
    _, rows = np.unique([member for group in groups for member in group], return_inverse=True)
    uses = csc_array((np.ones(len(rows)), rows, np.cumsum([0, *map(len, groups)])))
    solution = milp(
        -scores,
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(uses, ub=1),
        options={"mip_rel_gap": 0, "node_limit": node_limit},
    )
    return _greedy_packing(groups, scores) if solution.x is None else solution.x > 0.5


def _greedy_packing(groups: Sequence[Sequence[int]], scores: Floats) -> Flags:
    taken = np.zeros(len(groups), dtype=bool)
    used = set[int]()
    for number in np.argsort(-scores, kind="stable"):
        if scores[number] > 0 and used.isdisjoint(groups[number]):
            taken[number] = True
            used.update(groups[number])
    return taken
