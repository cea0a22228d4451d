from pathlib import Path
from typing import Annotated

from typer import Option

from orekit_iod.cli.terminal import say
from orekit_iod.core.errors import InputError
from orekit_iod.core.resources import example_folder


def example(out: Annotated[Path, Option(metavar="DIR", help="Folder to copy them to.")]) -> None:
    """Copy the simulated observations that the manual's examples use."""
    files = {out / path.name: path.read_bytes() for path in sorted(example_folder().iterdir())}
    if other := [path for path, content in files.items() if path.exists() and path.read_bytes() != content]:
        raise InputError("this file exists, and is not the example's.", "Give --out another folder.", other[0])
    out.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        path.write_bytes(content)
    say(f"The examples are in {out}")
