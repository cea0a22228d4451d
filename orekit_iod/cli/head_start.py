"""Starting Java on another core while a command imports its libraries, reads its input and searches.

The library does not, since the JVM may have other work in its user's program.
"""

import math
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from orekit_iod.cli import process
from orekit_iod.core import memory
from orekit_iod.orekit import runtime

_BRIEF_BYTES = 100_000  # of input, or some 250 tracklets, whose orbits take Orekit a few seconds at most


@contextmanager
def java_beside(inputs: Iterable[Path], *, wanted: bool) -> Iterator[None]:
    """For a command that will only confirm its orbits with Orekit.

    Under a limit on its address space, Java has to come last, to be sized by what is left.
    """
    ended = threading.Event()
    if wanted and process.is_ours() and memory.address_space_limit() == math.inf:
        threading.Thread(target=_load, args=(list(inputs), ended), name="Java's start").start()
    try:
        yield
    finally:
        ended.set()


def _load(inputs: list[Path], ended: threading.Event) -> None:
    """Whatever goes wrong here goes wrong again when the command needs Java, and is reported then."""
    with suppress(Exception):
        runtime.start(brief=sum(path.stat().st_size for path in inputs) < _BRIEF_BYTES)
        with runtime.in_turn():
            if not ended.is_set():
                from orekit_iod.orekit import context, propagators  # noqa: F401
            if not ended.is_set():
                context.itrf()
