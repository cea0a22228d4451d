"""Ctrl-C for the threads of a pool. Python raises it in the main thread alone, so the others ask between kernels."""

import threading


class _Thread(threading.local):
    stop: threading.Event | None = None


_thread = _Thread()


def obey(stop: threading.Event) -> None:
    """From now on, `check` ends this thread's work once `stop` is set."""
    _thread.stop = stop


def check() -> None:
    if _thread.stop and _thread.stop.is_set():
        raise KeyboardInterrupt
