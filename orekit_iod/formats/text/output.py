"""Writing a file whole or not at all, and never through a link."""

import io
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.formats.text.cells import table_bytes

Content: TypeAlias = pd.DataFrame | str | bytes | Callable[[BinaryIO], None]
"""What a file holds, or a function that writes a large one without holding all of it in memory."""


def write_file(path: str | Path, content: Content, *, overwrite: bool = False) -> None:
    """Write one file, whole or not at all. A link of that name is replaced, and what it led to stays as it is."""
    path = Path(path)
    if path.is_dir():
        raise InputError("this is a folder.", "Give --out the name of a file.", path)
    if path.exists() and not path.is_file():
        raise InputError("this is a device or a pipe.", "Give --out the name of a file.", path)
    if os.path.lexists(path) and not overwrite:
        raise InputError("this file exists.", "Give --out another name, or add --overwrite.", path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        write_durably(partial, content)
        with held_open(path):
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_durably(path: Path, content: Content) -> None:
    path.unlink(missing_ok=True)
    with path.open("xb") as file:
        if callable(content):
            content(file)
        else:
            file.write(content_bytes(content))
        file.flush()
        os.fsync(file.fileno())


def content_bytes(content: Content) -> bytes:
    if isinstance(content, pd.DataFrame):
        return table_bytes(content)
    if callable(content):
        content(buffer := io.BytesIO())
        return buffer.getvalue()
    return content.encode() if isinstance(content, str) else content


@contextmanager
def held_open(path: Path) -> Iterator[None]:
    """Explain a refusal to replace a file, which is how Windows answers while a spreadsheet has it open."""
    try:
        yield
    except PermissionError:
        cause = "this file cannot be replaced: another program has it open, or it is another user's."
        raise InputError(cause, "Close the file, and run the command again.", path) from None


def own_folder(path: Path) -> Path:
    """Make one of our hidden working folders. A link to another folder's is replaced by a copy of its files.

    It gets its parent's permissions, so that whoever may write there can clear up after a run that was killed.
    """
    linked = [file for file in path.glob("*") if file.is_file()] if path.is_symlink() else []
    contents = {file.name: file.read_bytes() for file in linked}
    if path.is_symlink():
        path.unlink()
    if not path.is_dir():
        path.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):
            shutil.copymode(path.parent, path)
    for name, content in contents.items():
        write_durably(path / name, content)
    return path


def remove_folder(path: Path) -> None:
    """Delete one of our hidden working folders or, if it is a link, only the link."""
    if path.is_symlink():
        path.unlink()
    shutil.rmtree(path, ignore_errors=True)
