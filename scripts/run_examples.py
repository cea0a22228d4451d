"""Run the `sh` and `python` examples of the manual, and the notebooks. Needs the dev extra and a POSIX shell.

    python scripts/run_examples.py [PAGE or NOTEBOOK ...]

Each page runs from top to bottom in an empty folder that holds a copy of data/examples. Python blocks and plain
`orekit-iod` lines run in this process, so that Java starts only once.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import nbclient
import nbformat

from orekit_iod.cli import main

ROOT = Path(__file__).resolve().parents[1]


def run_shell(block: str) -> None:
    for part in re.split(r"^(orekit-iod [^<>|*$\n]*)$", block.replace("\\\n", ""), flags=re.MULTILINE):
        if re.fullmatch(r"orekit-iod [^<>|*$\n]*", part):
            try:
                main(shlex.split(part, comments=True)[1:])
            except SystemExit as stop:
                if stop.code:
                    raise RuntimeError(f"{part} ended with status {stop.code}") from None
        elif part.strip():
            subprocess.run(["sh", "-ec", part], check=True, stdout=subprocess.DEVNULL)


def run(path: Path) -> None:
    if path.suffix == ".ipynb":
        nbclient.execute(nbformat.read(path, 4), timeout=600)
        return
    variables: dict[str, object] = {}
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S):
        if language == "sh":
            run_shell(code)
        else:
            exec(code, variables)


def passes(path: Path) -> bool:
    start = time.perf_counter()
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for place in (".", "data/examples"):
            shutil.copytree(ROOT / "data" / "examples", place, dirs_exist_ok=True)
        try:
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                run(path)
        except Exception:
            print(f"FAILED {path.name}:\n{printed.getvalue()}{traceback.format_exc()}", flush=True)
            return False
    print(f"ok {path.name} ({time.perf_counter() - start:.0f} s)", flush=True)
    return True


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    everything = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("notebooks/*.ipynb"))]
    outcomes = [passes(path) for path in [Path(name).resolve() for name in sys.argv[1:]] or everything]
    sys.exit(not all(outcomes))
