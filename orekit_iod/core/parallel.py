"""Running independent tasks on all cores, or on a Dask cluster, with progress."""

import os
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

from orekit_iod.core.cluster import Cluster
from orekit_iod.kernels import interrupts

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the tasks done, and the tasks in all."""
Scheduler: TypeAlias = Any
"""The address of a Dask scheduler, or a `distributed.Client`."""
_LOOK_UP_S = 0.2  # between checks for Ctrl-C, which a wait ignores on Windows and in a pool's thread


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Pool:
    """Where tasks run: on the workers of `scheduler`, or else on threads.

    Threads suffice, because the kernels and the JVM both release the interpreter's lock. For a cluster, the function
    is a module-level one or a `functools.partial` of one, whose arguments travel once to each worker.
    """

    workers: int | None = None
    progress: Progress | None = None
    scheduler: Scheduler | None = None

    def map(self, function: Callable[[Task], Outcome], tasks: Sequence[Task], stage: str = "") -> list[Outcome]:
        """`function` of each task, in order. A named `stage` reports its progress."""
        self.report(stage, 0, len(tasks))
        run = self._on_threads if self.scheduler is None else self._cluster.map
        outcomes = []
        with closing(run(function, tasks)) as arriving:
            for outcome in arriving:
                outcomes.append(outcome)
                self.report(stage, len(outcomes), len(tasks))
        return outcomes

    def report(self, stage: str, done: int, total: int) -> None:
        if self.progress and stage and total:
            self.progress(stage, done, total)

    @cached_property
    def _cluster(self) -> Cluster:
        return Cluster(self.scheduler)

    def _on_threads(self, function: Callable[[Task], Outcome], tasks: Sequence[Task]) -> Generator[Outcome, None, None]:
        workers = min(self.workers or core_count(), len(tasks))
        if workers < 2:
            yield from map(function, tasks)
            return
        stop = threading.Event()
        threads = ThreadPoolExecutor(workers, initializer=interrupts.obey, initargs=(stop,))
        try:
            waiting = [threads.submit(function, task) for task in tasks][::-1]
            while waiting:
                interrupts.check()
                if waiting[-1].done() or wait(waiting[-1:], _LOOK_UP_S).done:
                    yield waiting.pop().result()
        finally:
            # Tasks under way end at their next kernel or call from Java. Ctrl-C does not wait even for that.
            stop.set()
            threads.shutdown(wait=not isinstance(sys.exception(), KeyboardInterrupt), cancel_futures=True)


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `count` items."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
