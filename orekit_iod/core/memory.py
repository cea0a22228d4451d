"""The limits that a shell, a batch scheduler or a container puts on this process's memory."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

MB = 2**20
_LEAST_ADDRESS_SPACE = 1500 * MB  # a command with Java maps about this much; with less, libraries crash as they load
_LEAST_RESIDENT = 400 * MB  # what the example takes
_LARGE_ARRAY = 8 * MB  # more than the filters of an arc of two months take
# glibc's numbers for the options of mallopt
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def address_space_limit() -> float:
    """Bytes that `ulimit -v` allows, or infinity. What is only reserved counts too."""
    if sys.platform != "linux":  # the others do not enforce one
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def address_space_left() -> float:
    try:
        pages = int((_PROCESS / "statm").read_text().split()[0])
    except OSError:
        return address_space_limit()
    return address_space_limit() - pages * os.sysconf("SC_PAGE_SIZE")


def resident_limit() -> float:
    """Bytes that this process's control group and those above it allow, or infinity."""
    limits = [math.inf]
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers not in ("", "memory"):  # of cgroup versions 2 and 1
                continue
            group = Path(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):
                    limits.append(int((_CGROUPS / controllers / level / file).read_text()))
    return min(limits) if min(limits) < 2**60 else math.inf  # version 1 writes "none" as a huge number


def limits_in_words() -> str:
    """Such as '900 MB (ulimit -v)'. Empty if there are none."""
    limits = {"ulimit -v": address_space_limit(), "cgroup": resident_limit()}
    return " and ".join(f"{size / MB:.0f} MB ({name})" for name, size in limits.items() if size < math.inf)


def too_small(shortfall: float) -> OSError:
    more = math.ceil(shortfall / (100 * MB)) * 100
    return OSError(f"the memory limit of {limits_in_words()} is too small. Raise it by at least {more} MB.")


def require_enough() -> None:
    """Refuse limits under which a command would crash or be killed without a word."""
    shortfall = max(_LEAST_ADDRESS_SPACE - address_space_limit(), _LEAST_RESIDENT - resident_limit())
    if shortfall > 0:
        raise too_small(shortfall)


def keep_freed_memory() -> None:
    """Have glibc keep the few megabytes that each fit frees for the next, and return only large arrays at once.

    By default it returns them all, and fetching the pages again takes as long as running a Kalman filter in them.
    """
    _ask_glibc("mallopt", _M_MMAP_THRESHOLD, _LARGE_ARRAY)
    _ask_glibc("mallopt", _M_TRIM_THRESHOLD, 4 * _LARGE_ARRAY)


def share_malloc_arenas() -> None:
    """Under `ulimit -v`, stop glibc from reserving 64 MB for each new thread, of which Java alone has a dozen."""
    if address_space_limit() < math.inf and "MALLOC_ARENA_MAX" not in os.environ:
        _ask_glibc("mallopt", _M_ARENA_MAX, 1)


def return_freed_memory() -> None:
    """Give the system the gaps that a stage has left in the heap, which the next stage's large arrays cannot use."""
    _ask_glibc("malloc_trim", 0)


def _ask_glibc(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            getattr(ctypes.CDLL(None), function)(*arguments)
