"""What a command does ahead of need, on other cores: starting Java, and compiling the kernels on a first run.

The library does neither, since the JVM and the cores may have other work in its user's program.
"""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from orekit_iod.cli import process
from orekit_iod.core import memory
from orekit_iod.orekit import runtime

_BRIEF_BYTES = 100_000  # of input, or some 250 tracklets, whose orbits take Orekit a few seconds at most
_COMPILER_BYTES = 500 * memory.MB  # that a process holds while it compiles


@contextmanager
def java_beside(inputs: Iterable[Path], *, wanted: bool, sampling: bool = False) -> Iterator[None]:
    """Start Java in a background thread, for a command that needs Orekit only at its end, to confirm its orbits.

    A command that checks only a sample has brief work for Java, however large its `inputs` are.
    Under a limit on its address space, Java has to come last, to be sized by what is left.
    """
    ended = threading.Event()
    if wanted and process.is_ours() and memory.address_space_limit() == math.inf:
        threading.Thread(target=_load, args=([] if sampling else list(inputs), ended), name="Java's start").start()
    try:
        yield
    finally:
        ended.set()


def _load(inputs: list[Path], ended: threading.Event) -> None:
    """Start Java and load what a propagation needs. Any error recurs, and is reported, when the command needs Java."""
    with suppress(Exception):
        runtime.start(brief=sum(path.stat().st_size for path in inputs) < _BRIEF_BYTES)
        with runtime.in_turn():
            if not ended.is_set():
                from orekit_iod.orekit import context, propagators
            if not ended.is_set():
                context.itrf()
        if not ended.is_set():
            propagators.rehearse()


def compile_together(groups: Sequence[str], workers: int | None) -> None:
    """Fill the cache with these of `kernels.ahead.GROUPS`, a process to a group. Numba compiles one thing at a time.

    Whatever is left out, or fails here, is compiled when it is first called.
    """
    from orekit_iod.core.parallel import Pool, core_count
    from orekit_iod.kernels import ahead, jit

    if not process.is_ours():
        return
    wanted = [group for group in groups if ahead.awaits_caching(group)]
    room = memory.resident_limit() / _COMPILER_BYTES - 1
    if (count := int(min(workers or core_count(), len(wanted), room))) < 2:
        return
    from orekit_iod.core.processes import worker_processes

    jit.announce()
    with suppress(OSError), worker_processes(count) as remote:
        Pool(count).map(remote(ahead.compile_group), wanted)
