"""Set packing against brute force."""

from itertools import compress, product
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import OptimizeResult

from orekit_iod.linking import packing

LARGEST = 4
claims = st.lists(st.tuples(st.sets(st.integers(0, 9), min_size=1, max_size=LARGEST), st.floats(-5, 50)), max_size=9)


def disjoint(groups, taken):
    members = [member for group in compress(groups, taken) for member in group]
    return len(members) == len(set(members))


def found_and_best(claims):
    groups = [tuple(group) for group, _ in claims]
    scores = np.array([score for _, score in claims])
    taken = packing.best_packing(groups, scores, node_limit=100)
    assert disjoint(groups, taken)
    choices = product([False, True], repeat=len(groups))
    return scores[taken].sum(), max(sum(compress(scores, choice)) for choice in choices if disjoint(groups, choice))


@given(claims)
def test_no_packing_scores_more(claims):
    found, best = found_and_best(claims)
    assert found == pytest.approx(best, abs=1e-5)


@given(claims)
def test_without_the_solver_the_packing_meets_the_greedy_guarantee(claims):
    """A group that is taken can shut out one lesser group for each of its members, and no more."""
    with patch.object(packing, "milp", return_value=OptimizeResult(x=None)):
        found, best = found_and_best(claims)
    assert LARGEST * found >= best - 1e-9
