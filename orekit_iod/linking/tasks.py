"""Sharing the linker's work among the cores."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from itertools import chain
from typing import Any

from orekit_iod.core import memory
from orekit_iod.core.parallel import Pool, slices
from orekit_iod.linking.seeds import Seeds

# Work is cut into a few parts: large enough to outweigh Python's cost for each, small enough to keep all cores busy.
_PARTS = 4
_SMALLEST_PART = 12
_LARGEST_PART = 64
_TRACKLETS_PER_PROCESS = 2000  # take about as long to link as a process takes to start
_MOST_PROCESSES = 7  # The steps that one core does alone leave little for more to gain.
# The most that any one process holds: the libraries, and its data for each tracklet.
_PROCESS_BYTES = 500 * memory.MB
_TRACKLET_BYTES = 15_000


def with_processes(pool: Pool, tracklets: int) -> AbstractContextManager[Pool]:
    """The pool with as many side processes as a survey of this size repays, and as the memory limit allows."""
    room = memory.resident_limit() / (_PROCESS_BYTES + _TRACKLET_BYTES * tracklets) - 1
    most = int(min(tracklets // _TRACKLETS_PER_PROCESS, _MOST_PROCESSES, room))
    return pool.with_side_processes(most, f"{__package__}.objects")


def in_chunks(pool: Pool, function: Callable[[Any], list[Any]], items: Sequence[Any] | Seeds, stage: str = "") -> list:
    """The joined results of `function` on parts of `items`. The parts do not depend on the number of workers."""
    size = min(max(len(items) // _PARTS + 1, _SMALLEST_PART), _LARGEST_PART)
    return [*chain.from_iterable(pool.map(function, [items[part] for part in slices(len(items), size)], stage))]
