"""Running independent tasks on all cores, with progress."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the tasks done, and the tasks in all."""


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Pool:
    """Where tasks run. Threads suffice, because the kernels and the JVM both release the interpreter's lock."""

    workers: int | None = None
    progress: Progress | None = None

    def map(self, function: Callable[[Task], Outcome], tasks: Sequence[Task], stage: str = "") -> list[Outcome]:
        """`function` of each task, in order. A named `stage` reports its progress."""
        report = self.progress if self.progress and stage and tasks else lambda *_: None
        report(stage, 0, len(tasks))
        workers = min(self.workers or core_count(), len(tasks))
        threads = ThreadPoolExecutor(max(workers, 1))
        outcomes = []
        try:
            for outcome in (threads.map if workers > 1 else map)(function, tasks):
                outcomes.append(outcome)
                report(stage, len(outcomes), len(tasks))
        finally:
            threads.shutdown(cancel_futures=True)
        return outcomes


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `count` items."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
