"""Run the `sh` and `python` examples of the manual, and the notebooks. Needs the dev extra and a POSIX shell.

    python scripts/run_examples.py [PAGE or NOTEBOOK ...]

Each page runs from top to bottom in an empty folder that holds a copy of data/examples.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
NOTEBOOK = "import nbclient, nbformat, sys; nbclient.execute(nbformat.read(sys.argv[1], 4), timeout=600)"


def commands(path: Path) -> list[list[str]]:
    """A page's Python blocks share their variables, so they run as one program, where the last of them stands."""
    if path.suffix == ".ipynb":
        return [[sys.executable, "-c", NOTEBOOK, str(path)]]
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", path.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    found = [["sh", "-ec", code] for language, code in blocks if language == "sh"]
    if places := [index for index, (language, _) in enumerate(blocks) if language == "python"]:
        program = "\n".join(blocks[index][1] for index in places)
        found.insert(places[-1] + 1 - len(places), [sys.executable, "-c", program])
    return found


def passes(path: Path) -> bool:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "data" / "examples", Path(folder) / "data" / "examples")
        shutil.copytree(ROOT / "data" / "examples", folder, dirs_exist_ok=True)
        for command in commands(path):
            run = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
            if run.returncode:
                print(f"FAILED {path.name}:\n{command[-1]}\n{run.stdout}{run.stderr}", flush=True)
                return False
    print(f"ok {path.name} ({time.perf_counter() - start:.0f} s)", flush=True)
    return True


if __name__ == "__main__":
    everything = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("notebooks/*.ipynb"))]
    with ThreadPoolExecutor(2) as threads:
        outcomes = list(threads.map(passes, [Path(name).resolve() for name in sys.argv[1:]] or everything))
    sys.exit(not all(outcomes))
