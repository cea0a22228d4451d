"""Taking back the last update or edit of a catalogue.

A commit keeps the leading bytes of each growing file and replaces the rest. `undo.bin` is a zip archive of just the
bytes that were replaced, so it is no larger than the open nights, and putting them back restores each file exactly.
"""

import json
import logging
import os
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from orekit_iod.core.errors import InputError
from orekit_iod.storage import checkpoint, exact
from orekit_iod.storage.codec import DAMAGED_ARCHIVE
from orekit_iod.storage.folder import RUN_FILE, opened, restore_results

log = logging.getLogger(__name__)
UNDO_FILE = "undo.bin"
_INDEX = "index.json"  # For each file, this has the offset of its part, and the size that the commit gave the file.


class Tail(NamedTuple):
    """A file as it was: the first `offset` bytes of the present one, and then `content`."""

    offset: int
    content: bytes


def write_undo_record(source: Path, retained: Mapping[str, int], sizes: Mapping[str, int], file: BinaryIO) -> None:
    """Write what is needed to get the folder `source` back from files of these `sizes`, with its `retained` bytes.

    The archive is not compressed, since that would add to the time of every update. A file that the user had
    deleted comes back empty, and so does the record of the step before.
    """
    with opened(source) as run, zipfile.ZipFile(file, "w") as archive:
        index = {}
        for name in (*run["files"], RUN_FILE):
            index[name] = retained.get(name, 0), sizes.get(name, 0)
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as part:
                if name != UNDO_FILE and (source / name).is_file():
                    with (source / name).open("rb") as old:
                        old.seek(retained.get(name, 0))
                        shutil.copyfileobj(old, part)
        archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(index))


def undo(folder: Path) -> None:
    """Put back, all at once, the files that the folder had before its last update or edit."""
    with opened(folder) as run:
        if not (tails := earlier_files(folder, run)):
            raise InputError(
                "there is nothing to undo: only the last update or edit can be taken back, and only once.",
                "To take out older observations, give --withdraw or --withdraw-night.",
                folder,
            )
        exact.keep_changed(folder, exact.read_sections(run, folder / RUN_FILE))
        files = {name: tail.content for name, tail in tails.items()}
        restore_results(folder, files, {name: tail.offset for name, tail in tails.items()})
    checkpoint.discard(folder)


def copy_earlier(folder: Path, tails: Mapping[str, Tail], target: Path) -> None:
    """Write the earlier files to another folder, and leave this one as it is."""
    for name, (offset, content) in tails.items():
        if offset:
            os.truncate(shutil.copyfile(folder / name, target / name), offset)
        with (target / name).open("ab") as file:
            file.write(content)


def earlier_files(folder: Path, run: Mapping[str, Any]) -> dict[str, Tail]:
    """The files of a locked folder before its last commit, or none if it has no record of them."""
    path = folder / UNDO_FILE
    if UNDO_FILE not in run["files"] or not path.is_file() or not path.stat().st_size:
        return {}
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read(_INDEX))
            parts = {
                name: (Tail(int(offset), archive.read(name)), int(size))
                for name, (offset, size) in index.items()
                if Path(name).name == name
            }
    except (*DAMAGED_ARCHIVE, RuntimeError):  # zipfile raises the last where damage looks like encryption.
        remedy = "Restore it from a copy. Or delete it, and use --withdraw-night in place of --undo."
        raise InputError("this record of the earlier catalogue is damaged.", remedy, path) from None
    sections = exact.read_sections(run, folder / RUN_FILE)
    return {name: _checked(folder / name, tail, size, sections) for name, (tail, size) in parts.items()}


def _checked(path: Path, tail: Tail, size: int, sections: list[exact.Section]) -> Tail:
    """The tail, or the whole earlier file if another program has since changed the bytes that were to be kept."""
    if not tail.offset:
        return tail
    if (written := exact.restored(path, sections)) is not None:
        return Tail(0, written[: tail.offset] + tail.content)
    if path.is_file() and path.stat().st_size == size:
        return tail
    if path.suffix != ".csv":
        raise InputError("this file is missing or damaged.", "Restore it from a copy.", path)
    log.warning(f"{path}: another program has changed this table, so the rows of the last step are not taken out.")
    return Tail(0, path.read_bytes() if path.is_file() else b"")
