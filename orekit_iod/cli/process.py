"""What a command does to its own process, and a library must not: Ctrl-C, memory and the terminal's encoding."""

import atexit
import gc
import io
import os
import signal
import socket
import sys
import threading
import time

from orekit_iod.core import memory

INTERRUPTED = 130  # the exit status that shells give to Ctrl-C
_GRACE_S = 2.0  # for an orderly end
_SHOW_CURSOR = b"\x1b[?25h\n"  # a progress bar hides it
_FULL_COLLECTION = 2
_YOUNG_OBJECTS = 20_000  # between collections. At Python's 700, they take a tenth of the time of our imports.
_ours = threading.Event()


def is_ours() -> bool:
    """Whether this process runs one command and nothing else."""
    return _ours.is_set()


def take_over() -> None:
    if hasattr(sys, "ps1") or threading.current_thread() is not threading.main_thread():
        return  # the process is an interactive session's, or another program's
    _ours.set()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    # NumPy and SciPy each start a thread with a buffer for every core, and our matrices are too small to gain.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Where PyArrow is installed, pandas keeps text in it, and its own allocator would hold on to what is freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    os.environ.pop("NUMBA_DISABLE_JIT", None)  # meant for debugging other programs: our kernels run only compiled
    memory.share_malloc_arenas()
    memory.keep_freed_memory()
    gc.set_threshold(_YOUNG_OBJECTS)
    gc.callbacks.append(_Freezer())
    atexit.register(gc.freeze)  # spares the last collection
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_end_after_interrupt, args=(heard,), daemon=True).start()


class _Freezer:
    """Takes what imports have made out of the garbage collector's sight, since it all lives to the end.

    JPype has Python go through all its objects whenever Java collects, and every thread waits meanwhile.
    """

    modules = 0

    def __call__(self, phase: str, info: dict[str, int]) -> None:
        if phase == "start" and info["generation"] == _FULL_COLLECTION and len(sys.modules) > self.modules:
            self.modules = len(sys.modules)
            gc.freeze()


def _end_after_interrupt(heard: socket.socket) -> None:
    """Exit soon after Ctrl-C, since a compilation or a Java parser cannot be stopped. Files are written atomically."""
    while signal.SIGINT not in heard.recv(64):
        pass
    time.sleep(_GRACE_S)
    if os.isatty(2):
        os.write(2, _SHOW_CURSOR)
    os._exit(INTERRUPTED)


def explain(error: BaseException | None) -> BaseException | None:
    """The interrupt or the want of memory behind an error, if any. Libraries wrap both in errors of their own."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt | MemoryError):
            return error
        if type(error).__name__.endswith("OutOfMemoryError"):
            return MemoryError()
        if any(sign in str(error) for sign in ("failed to map segment", "can't start new thread")):
            return MemoryError() if memory.limits_in_words() else None
        error = error.__cause__ or error.__context__
    return None
