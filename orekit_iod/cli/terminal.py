"""Messages and progress bars. Results go to standard output, everything else to standard error."""

import logging
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_QUIET_S = 10.0  # between two lines of progress


def say(text: str, stream: TextIO | None = None) -> None:
    """Print text that may hold users' names: control characters are spelled out, never sent to the terminal."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    plain = _CONTROLS.sub(lambda match: repr(match.group())[1:-1], text)
    print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def complain(text: str) -> None:
    say(f"Error: {text}", sys.stderr)


class MessageHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage(), sys.stderr)


@contextmanager
def progress_bars(*, lines: bool = False) -> Iterator[Callable[[str, int, int], None]]:
    """A progress callback that draws one bar a stage, on a terminal. Elsewhere a long run may print `lines`."""
    from rich.console import Console
    from rich.progress import Progress, TaskID

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bars:
        stages: dict[str, TaskID] = {}
        spoken = time.monotonic()

        def report(stage: str, done: int, total: int) -> None:
            nonlocal spoken
            if lines and not console.is_terminal and time.monotonic() - spoken > _QUIET_S:
                spoken = time.monotonic()
                say(f"{stage}: {done:,} of {total:,}", sys.stderr)
            if stage not in stages:
                stages[stage] = bars.add_task(stage)
            bars.update(stages[stage], completed=done, total=total)

        yield report
