"""Worker processes for a study. Its many small searches spend much of their time in Python, which threads share."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

Remote: TypeAlias = Callable[[Callable[[Any], Any]], Callable[[Any], Any]]
"""Turns a module-level function of one task into one that waits while a worker does the task."""


@contextmanager
def worker_processes(count: int) -> Iterator[Remote]:
    """`count` fresh interpreters, each with its own JVM. With fewer than two, functions run where they are called."""
    if count < 2:
        yield lambda function: function
        return
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    with lifeline, held, ProcessPoolExecutor(count, context, _start_worker, (lifeline,)) as executor:
        try:
            yield lambda function: partial(_call, executor, function)
        except BaseException:
            held.close()
            raise


def _call(executor: ProcessPoolExecutor, function: Callable[[Any], Any], task: Any) -> Any:
    try:
        return executor.submit(function, task).result()
    except BrokenExecutor:
        raise OSError("a worker process died. Run the study again to resume it, with fewer --workers.") from None


def _start_worker(lifeline: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    logging.disable(logging.WARNING)  # what a search would warn of is in the trials' reasons
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()


def _end_with_parent(lifeline: Any) -> None:
    """The other end closes when the parent dies, or gives the study up."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
