"""The stages of track initiation in order, and the ranks that they end in."""

import math
from dataclasses import dataclass

import numpy as np

from orekit_iod.core.arrays import Flags, Ints
from orekit_iod.core.parallel import Pool
from orekit_iod.linking.initiation.draws import VALID, VERDICTS, Draws, estimate_ranges, persist
from orekit_iod.linking.initiation.groups import Group, Groups, settle
from orekit_iod.linking.initiation.links import Links
from orekit_iod.linking.initiation.problem import InitiationProblem

RANKS = ("more likely", "likely", "not likely")
MORE_LIKELY, LIKELY, NOT_LIKELY = range(3)
UNLINKED = "a pair has no orbit in any partition"


@dataclass(frozen=True, eq=False)
class Ranking:
    """The `draws` within the bounds and the grown `groups`, with their ranks. `verdicts` counts all the draws."""

    draws: Draws
    verdicts: Ints
    persistence: Ints
    draw_ranks: Ints
    groups: Groups
    group_ranks: Ints


def rank(problem: InitiationProblem, links: Links, members: Ints, pool: Pool) -> Ranking:
    """Rank the draws `members`, and the groups that they build.

    The groups that win the assignment are more likely. A valid draw or a beaten group stays likely unless it would
    break up a larger winner, whose detections are then more strongly associated elsewhere.
    """
    draws, verdicts = estimate_ranges(problem, links, members, pool)
    valid = draws.verdicts == VALID
    persistence = np.zeros(len(draws), dtype=int)
    persistence[valid], seeds = persist(problem, draws[valid], pool)
    groups, won = settle(problem, seeds, pool)

    owners = np.full(len(problem.detections), -1)
    sizes = np.zeros(len(problem.detections), dtype=int)
    for number, group in enumerate(groups[won].members):
        owners[list(group)] = number
        sizes[list(group)] = len(group)

    def within(sets: Ints | list[int]) -> Flags:
        return (np.ptp(owners[sets], axis=-1) == 0) & (owners[sets].min(axis=-1) >= 0)

    def rank_of(group: Group) -> int:
        return NOT_LIKELY if sizes[list(group)].max() > len(group) else LIKELY

    undisputed = within(draws.members) | (sizes[draws.members].max(axis=1) == 0)
    # The stages through which a winner grew are no rivals of it.
    shown = won | np.array([not within(list(group)) for group in groups.members], dtype=bool)
    ranks = np.where(won, MORE_LIKELY, np.array([rank_of(group) for group in groups.members], dtype=int))
    order = np.lexsort((-groups.scores, ranks))
    order = order[shown[order]]
    draw_ranks = np.where(valid & undisputed, LIKELY, NOT_LIKELY)
    return Ranking(draws, verdicts, persistence, draw_ranks, groups[order], ranks[order])


def count_verdicts(links: Links, ranking: Ranking) -> dict[str, int]:
    """All the draws within the span by outcome, beginning with those that the links spared from being made."""
    size = ranking.draws.members.shape[1]
    possible = sum(math.comb(count, size - 1) for count in links.followers.tolist())
    made = dict(zip(VERDICTS, ranking.verdicts.tolist(), strict=True))
    return {UNLINKED: possible - sum(made.values()), **made}
