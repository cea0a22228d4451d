"""Sole use of a catalogue's folder, and the finished stages of a run that may be cut short."""

import io
import json
import logging
import math
import shutil
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from orekit_iod import __version__
from orekit_iod.core.errors import InputError
from orekit_iod.formats.text.output import write_file

log = logging.getLogger(__name__)
Record = dict[str, Any]
"""Numbers and arrays by name."""
RELEASE = "release of orekit-iod"
_FOLDER = ".resume"
_SETTINGS = "settings.json"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. Readers are not held up, and the lock dies with its process."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".running", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        cause = "another run is at work on this folder."
        raise InputError(cause, "Wait for it to end, or give --out another folder.", folder) from None
    try:
        yield
    finally:
        lock.release()


def differing_setting(old: Mapping[str, Any], new: Mapping[str, Any]) -> tuple[str, Any, Any] | None:
    """The first setting that differs, as its name on the command line and its two values."""
    for key in [*old, *new]:
        before = old.get(key)
        now = new.get(key)
        if before != now and isinstance(before, Mapping) and isinstance(now, Mapping):
            name, before, now = differing_setting(before, now) or ("", before, now)
            return f"{key} ({name})", before, now
        if before != now:
            return key.replace("_", "-"), before, now
    return None


def discard(out: Path) -> None:
    (out / _FOLDER / _SETTINGS).unlink(missing_ok=True)
    shutil.rmtree(out / _FOLDER, ignore_errors=True)


class Checkpoints:
    """Named lists of records in `out`, valid for one run's `settings` and `digests` of input. Without `out`, none."""

    def __init__(self, out: Path | None, settings: Mapping[str, Any], digests: Mapping[str, str]) -> None:
        self._folder = out / _FOLDER if out else None
        if out is None:
            return
        if (earlier := _unfinished(out)) is None:
            discard(out)
            write_file(out / _FOLDER / _SETTINGS, json.dumps({"settings": settings, "digests": digests}))
            return
        remedy = "Repeat its command to resume it, or add --restart to discard it."
        if change := differing_setting(earlier["settings"], settings):
            raise InputError("an unfinished run here has {} {}, not {}.".format(*change), remedy, out)
        if change := differing_setting(earlier["digests"], digests):
            raise InputError(f"an unfinished run here differs from this one in its {change[0]}.", remedy, out)
        log.info("Resuming an unfinished run.")

    def save(self, name: str, records: Sequence[Record]) -> None:
        if self._folder:
            shapes = json.dumps([{key: np.shape(value) for key, value in record.items()} for record in records])
            numbers = np.concatenate([[], *(np.ravel(value) for record in records for value in record.values())])
            np.savez(buffer := io.BytesIO(), shapes=shapes.encode(), numbers=numbers)
            write_file(self._folder / f"{name}.npz", buffer.getvalue(), overwrite=True)

    def load(self, name: str) -> list[Record] | None:
        """A stage's records, in floats; None if it has to be run, because it never finished or its file is damaged."""
        if self._folder is None:
            return None
        try:
            stored = np.load(io.BytesIO((self._folder / f"{name}.npz").read_bytes()))
            shapes = json.loads(stored["shapes"].item())
            sizes = [math.prod(shape) for record in shapes for shape in record.values()]
            parts = iter(np.split(stored["numbers"], np.cumsum(sizes, dtype=int)))
            return [{key: next(parts).reshape(shape) for key, shape in record.items()} for record in shapes]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None


def _unfinished(out: Path) -> dict[str, Any] | None:
    """The record of a run that finished a stage, but did not get as far as saving its catalogue."""
    try:
        record = json.loads((out / _FOLDER / _SETTINGS).read_text(encoding="utf-8"))
        sound = isinstance(record["settings"], dict) and isinstance(record["digests"], dict)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    try:
        saved = json.loads((out / "run.json").read_text(encoding="utf-8"))
        done = saved["summary"]["digests"] == record["digests"] and saved["settings"] == record["settings"]
    except (OSError, ValueError, KeyError, TypeError):
        done = False
    sound = sound and record["digests"].get(RELEASE) == __version__  # another release's stages are of no use
    return record if sound and not done and any((out / _FOLDER).glob("*.npz")) else None
