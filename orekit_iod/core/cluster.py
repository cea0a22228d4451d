"""Running a pool's tasks on Dask distributed.

Functions, arguments and tasks travel as pickled bytes. Dask then never looks inside them, and they are unpacked in
the thread that runs the task, where starting Java cannot stall the worker's heartbeat.
"""

import hashlib
import logging
import pickle
import threading
import warnings
import weakref
from collections.abc import Callable, Generator, Sequence
from functools import lru_cache, partial
from typing import Any

from orekit_iod import __version__
from orekit_iod.core.errors import InputError

log = logging.getLogger(__name__)
CONNECT_TIMEOUT_S = 10
_KEPT = 16  # arguments that stay on the cluster from one call to the next
_unpacking = threading.Lock()


class Cluster:
    """A connection to a scheduler. One that was opened here closes with this object; a user's client stays open."""

    def __init__(self, scheduler: Any) -> None:
        self._client = _connect(scheduler) if isinstance(scheduler, str) else scheduler
        if not hasattr(self._client, "submit"):
            raise InputError("this is no Dask scheduler.", "Give its address as text, or a distributed.Client.")
        if self._client is not scheduler:
            weakref.finalize(self, self._client.close)
        if not self._client.nthreads():
            log.warning("The scheduler has no workers yet. Waiting for one.")
        self._sent: dict[str, Any] = {}

    def map(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Generator[Any, None, None]:
        """`function` of each task, in order. Dask runs the tasks of a lost worker again."""
        whole = partial(function)
        parts = [self._send(part) for part in (whole.func, whole.keywords, *whole.args)]
        futures = [self._client.submit(_run, __version__, pickle.dumps(task), *parts, pure=False) for task in tasks]
        try:
            for future in futures:
                yield pickle.loads(future.result())
        except BaseException:
            self._client.cancel(futures)
            raise

    def _send(self, value: Any) -> Any:
        """A future of the pickled value. Unlike scattered data, it outlives the loss of every worker that holds it."""
        packed = pickle.dumps(value)
        digest = hashlib.sha256(packed).hexdigest()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._sent.pop(digest, None) or self._client.submit(bytes, packed, key=f"argument-{digest}")
        self._sent = dict([*self._sent.items(), (digest, future)][-_KEPT:])
        return future


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask.", 'Install it: pip install "orekit-iod[cluster]"') from None
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError
        return Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f'no Dask scheduler answers at "{address}".',
            "Start one, and give the address that it prints, such as tcp://127.0.0.1:8786.",
        ) from None


@lru_cache(maxsize=_KEPT)
def _unpack(packed: bytes) -> Any:
    return pickle.loads(packed)


def _run(version: str, task: bytes, *parts: bytes) -> bytes:
    if version != __version__:
        raise InputError(f"a worker has orekit-iod {__version__}, not {version}.", "Install one release everywhere.")
    with _unpacking:
        function, keywords, *arguments = map(_unpack, parts)
    return pickle.dumps(function(*arguments, pickle.loads(task), **keywords))
