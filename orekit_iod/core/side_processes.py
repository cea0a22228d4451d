"""Further interpreters on this machine, to which the threads of a pool hand their tasks.

A fit alternates between Python and kernels some thirty times, so threads spend what they gain on passing the
interpreter's lock. A side process only saves time. A task that it cannot do cleanly is done by the thread itself, so
errors, warnings and Java all stay in the main process.
"""

import gc
import logging
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass
from functools import partial
from importlib import import_module
from typing import IO, Any, Self

from orekit_iod.core import memory

_KEYS, _PARTS, _TASK = range(3)  # the kinds of message to a process


class _Process:
    """One interpreter. It is `ready` from the end of its imports until a message to or from it fails."""

    def __init__(self, module: str) -> None:
        settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
        )
        self._records: dict[int, Any] = {}
        self.ready = False
        threading.Thread(target=self._await_imports, daemon=True).start()

    def prepare(self, function: partial[Any]) -> None:
        """Send the function of the next tasks. A frozen dataclass that the last one had too is not sent again."""
        parts = [function.func, function.keywords, *function.args]
        with self._conversation():
            _send((_KEYS, [id(part) for part in parts]), self._process.stdin)
            _send((_PARTS, {id(part): part for part in parts if id(part) not in self._records}), self._process.stdin)
            self._records = {id(part): part for part in parts if is_dataclass(part)}

    def ask(self, task: Any) -> list[Any]:
        """A list of the task's one outcome, or an empty list."""
        with self._conversation():
            _send((_TASK, task), self._process.stdin)
            return list(pickle.load(self._process.stdout))
        return []

    def end(self) -> None:
        self._records = {}
        self._process.kill()
        with suppress(OSError), self._process:  # closes the pipes, and waits for the end
            pass

    def _await_imports(self) -> None:
        with self._conversation():
            pickle.load(self._process.stdout)

    @contextmanager
    def _conversation(self) -> Iterator[None]:
        self.ready = False
        with suppress(Exception):  # The process may have died, and pickling can raise anything.
            yield
            self.ready = True


class SideProcesses:
    """`count` processes that import a `module`, and then take tasks until the context ends."""

    def __init__(self, count: int, module: str) -> None:
        self._processes: list[_Process] = []
        with suppress(OSError):  # The threads do the work of a process that cannot be started.
            self._processes.extend(_Process(module) for _ in range(count))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for process in self._processes:
            process.end()

    def sharing(self, function: Callable[[Any], Any], most: int) -> Callable[[Any], Any]:
        """The function for a pool's threads. It hands a task to one of at `most` so many processes, if one is idle."""
        idle = queue.SimpleQueue[_Process]()
        for process in [process for process in self._processes if process.ready][:most]:
            process.prepare(partial(function))
            if process.ready:
                idle.put(process)
        return partial(_run, idle, function)


def _run(idle: queue.SimpleQueue[_Process], function: Callable[[Any], Any], task: Any) -> Any:
    outcomes = []
    with suppress(queue.Empty):
        process = idle.get_nowait()
        outcomes = process.ask(task)
        if process.ready:
            idle.put(process)
    return outcomes[0] if outcomes else function(task)


def _send(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


class _Refusal(logging.Handler):
    """Ends a task that has something to tell the user, so that the main process does it again and tells it."""

    def emit(self, record: logging.LogRecord) -> None:
        raise RuntimeError(record.getMessage())


def _serve(module: str) -> None:
    """Answer each task, until the parent ends and so closes the input."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # The pipe is for answers alone.
    sys.modules["jpype"] = None  # type: ignore[assignment]  # Starting Java now raises an ImportError.
    memory.keep_freed_memory()
    import_module(module)
    gc.freeze()  # What the imports have made lives to the end.
    logging.getLogger().addHandler(_Refusal(logging.WARNING))
    _send(None, answers)
    keys: list[int] = []
    parts: dict[int, Any] = {}
    while True:
        kind, content = pickle.load(sys.stdin.buffer)
        if kind == _KEYS:
            keys = content
            parts = {key: part for key, part in parts.items() if key in keys}  # frees the memory before more arrives
        elif kind == _PARTS:
            parts |= content
        else:
            _send(_attempt([parts[key] for key in keys], content), answers)


def _attempt(parts: list[Any], task: Any) -> list[Any]:
    function, keywords, *arguments = parts
    try:
        return [function(*arguments, task, **keywords)]
    except Exception:
        return []


if __name__ == "__main__":
    _serve(sys.argv[1])
