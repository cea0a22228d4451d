"""Which pairs of detections an orbit in some partition can join, and the draws that those links allow."""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import comb

from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.errors import InputError
from orekit_iod.core.parallel import Pool, slices
from orekit_iod.kernels.hypotheses import FATES, START_SIZE, link_pairs
from orekit_iod.linking.initiation.partitions import Partition
from orekit_iod.linking.initiation.problem import InitiationProblem

_PAIRS_A_TASK = 4096  # enough to outweigh the cost of sending a task
_SAMPLE = 600  # draws, which give the share that is linked to within 0.02
_DRAWS_A_PAIR = 4  # a pair counts as this many draws against the limit, since it costs many Lambert problems
_FEW_PAIRS = 10_000  # so quick to link that no limit refuses them
_ADVICE = (
    "Split the input by field or by night, shorten --max-span-h, or narrow the region (--e-max, --a-min-km, "
    "--a-max-km, --i-max-deg). For tracklets, catalog is far quicker. --max-draws raises the limit."
)


@dataclass(frozen=True, eq=False)
class Links:
    """Detection i is paired with the next `followers[i]`, and pairs are numbered in that order.

    `linked` says which pairs may be one object. `starts[first_start[p]:first_start[p + 1]]` are Lambert orbits of
    pair p, as epoch and state. `fates` has a row of the kernel's counts for each partition.
    """

    followers: Ints
    linked: Flags
    starts: Floats
    first_start: Ints
    fates: Ints

    def numbers(self, earlier: Ints, later: Ints) -> Ints:
        return (np.cumsum(self.followers) - self.followers)[earlier] + later - earlier - 1

    def draws(self, size: int, limit: int) -> Ints:
        """Every set of `size` detections in which all pairs are linked, in order."""
        offsets = np.cumsum(self.followers) - self.followers
        parts = [np.empty((0, size), dtype=np.int64)]
        count = 0
        for first, (offset, width) in enumerate(zip(offsets, self.followers, strict=True)):
            others = first + 1 + np.flatnonzero(self.linked[offset : offset + width])
            ahead = others[:, None] < others
            joined = ahead & self.linked[np.where(ahead, offsets[others, None] + others - others[:, None] - 1, 0)]
            sets = np.arange(len(others))[:, None]
            for _ in range(size - 2):
                rows, last = np.nonzero(joined[sets].all(axis=1))
                sets = np.column_stack([sets[rows], last])
                _refuse_over(limit, len(sets) + count * (sets.shape[1] == size - 1), "at least")
            parts.append(np.insert(others[sets], 0, first, axis=1))
            count += len(sets)
        return np.concatenate(parts)


def count_followers(times_s: Floats, span_s: float) -> Ints:
    return np.searchsorted(times_s, times_s + span_s, side="right") - np.arange(len(times_s)) - 1


def link(problem: InitiationProblem, cells: list[Partition], hypotheses: int, followers: Ints, pool: Pool) -> Links:
    """Test each pair of detections within the span in each partition."""
    earlier = np.arange(len(followers)).repeat(followers)
    later = earlier + 1 + np.arange(len(earlier)) - (np.cumsum(followers) - followers)[earlier]
    linked, fates, starts, owners = _link(problem, cells, hypotheses, np.column_stack([earlier, later]), pool)
    order = np.argsort(owners, kind="stable")
    return Links(followers, linked, starts[order], np.searchsorted(owners[order], np.arange(len(earlier) + 1)), fates)


def check_feasible(
    problem: InitiationProblem, cells: list[Partition], hypotheses: int, followers: Ints, size: int, limit: int
) -> None:
    """Refuse at once an input with too many draws, judging by a sample how many the links will leave."""
    if (pairs := int(followers.sum())) > max(limit // _DRAWS_A_PAIR, _FEW_PAIRS):
        raise InputError(f"{len(followers):,} detections make {pairs:,} pairs, too many to draw from.", _ADVICE)
    blind = comb(followers, size - 1)
    if blind.sum() <= limit:
        return
    random = np.random.default_rng(0)
    firsts = random.choice(len(followers), _SAMPLE, p=blind / blind.sum())
    draws = np.array([[i, *np.sort(i + 1 + random.choice(followers[i], size - 1, replace=False))] for i in firsts])
    sides = draws[:, list(itertools.combinations(range(size), 2))].reshape(-1, 2)
    share = _link(problem, cells, hypotheses, sides, Pool(1))[0].reshape(_SAMPLE, -1).all(axis=1).mean()
    _refuse_over(limit, share * blind.sum(), "about")


def _refuse_over(limit: int, draws: float, how: str) -> None:
    if draws > limit:
        raise InputError(f"the detections make {how} {draws:,.0f} draws, and the limit is {limit:,}.", _ADVICE)


def _link(
    problem: InitiationProblem, cells: list[Partition], hypotheses: int, pairs: Ints, pool: Pool
) -> tuple[Flags, Ints, Floats, Ints]:
    found = problem.detections
    codes = np.unique(found.stations.astype(str), return_inverse=True)[1]
    # One telescope does not see an object twice at once.
    tested = np.flatnonzero(np.ptp(codes[pairs], axis=1) + np.ptp(found.times[pairs], axis=1) > 0)
    chunks = [tested[part] for part in slices(len(tested), _PAIRS_A_TASK)]
    tasks = list(itertools.product(range(len(cells)), chunks))
    work = partial(_link_in, problem, hypotheses)
    outcomes = pool.map(work, [(cells[cell], pairs[chunk]) for cell, chunk in tasks], "Range hypotheses")
    linked = np.zeros(len(pairs), dtype=bool)
    fates = np.zeros((len(cells), FATES + 1), dtype=int)
    starts: list[Floats] = [np.empty((0, START_SIZE))]
    owners = [np.empty(0, dtype=int)]
    for (cell, chunk), (flags, counts, found_starts, numbers) in zip(tasks, outcomes, strict=True):
        linked[chunk] |= flags
        fates[cell] += counts
        starts.append(found_starts)
        owners.append(chunk[numbers])
    return linked, fates, np.concatenate(starts), np.concatenate(owners)


def _link_in(
    problem: InitiationProblem, hypotheses: int, task: tuple[Partition, Ints]
) -> tuple[Flags, Ints, Floats, Ints]:
    cell, pairs = task
    ranges, steps = range_hypotheses(problem.bounds(cell), hypotheses)
    return link_pairs(problem.detections.rows, ranges, steps, pairs, problem.errors(pairs), np.array(cell))


def range_hypotheses(bounds: Floats, count: int) -> tuple[Floats, Floats]:
    """The middles of `count` equal steps across each interval of range, NaN last, and each detection's longest step."""
    steps = (bounds[..., 1] - bounds[..., 0]) / count
    ranges = bounds[..., :1] + steps[..., None] * (np.arange(count) + 0.5)
    return np.sort(ranges.reshape(len(bounds), 2 * count), axis=1), np.nan_to_num(steps, nan=-math.inf).max(axis=1)
