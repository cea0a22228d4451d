"""Sharing the linker's work among the cores."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

from orekit_iod.core.parallel import Pool, slices
from orekit_iod.linking.seeds import Seeds

# Work is cut into a few parts: large enough to outweigh Python's cost for each, small enough to keep all cores busy.
_PARTS = 4
_SMALLEST_PART = 12
_LARGEST_PART = 64


def in_chunks(pool: Pool, function: Callable[[Any], list[Any]], items: Sequence[Any] | Seeds, stage: str = "") -> list:
    """The joined results of `function` on parts of `items`. The parts do not depend on the number of workers."""
    size = min(max(len(items) // _PARTS + 1, _SMALLEST_PART), _LARGEST_PART)
    return [*chain.from_iterable(pool.map(function, [items[part] for part in slices(len(items), size)], stage))]
