"""Writing a file whole or not at all."""

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.formats.text.cells import table_bytes

Content: TypeAlias = pd.DataFrame | str | bytes


def write_file(path: str | Path, content: Content, *, overwrite: bool = False) -> None:
    """Write one file, whole or not at all."""
    path = Path(path)
    if path.is_dir():
        raise InputError("this is a folder.", "Give --out the name of a file.", path)
    if path.exists() and not overwrite:
        raise InputError("this file exists.", "Give --out another name, or add --overwrite.", path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        write_durably(partial, content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_durably(path: Path, content: Content) -> None:
    if isinstance(content, pd.DataFrame):
        content = table_bytes(content)
    with path.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())
