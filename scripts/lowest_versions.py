"""Install the lowest declared version of every dependency, extras included, and run the quick tests on them.

python scripts/lowest_versions.py [--folder DIR] [tests and options for pytest]

It takes some minutes, most of them to compile the kernels under the old Numba. What the dependencies themselves need
is installed at its newest, as it would be for a user.
"""

import argparse
import os
import re
import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
QUICK_TESTS = [
    "tests/core",
    "tests/hosts",
    "tests/interop",
    "tests/test_public_api.py",
    "tests/formats/test_round_trips.py",
    "tests/formats/test_conventions_against_erfa.py",
    "tests/imaging/test_fits.py",
    "tests/orekit/test_element_sets.py",
    "tests/results",
]
"""Between them they use every dependency of the package, and run the commands on the example."""


def lowest_pins() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = []
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        for requirement in group:
            if requirement.startswith(f"{project['name']}["):
                continue
            floor = re.match(r"([^<>=]+)>=([^,;]+)", requirement)
            if not floor:
                raise SystemExit(f'pyproject.toml: "{requirement}" has no lowest version. Give it one with >=.')
            pins.append(f"{floor[1]}=={floor[2]}")
    return pins


def install_and_test(folder: Path, tests: list[str]) -> int:
    python = folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not python.parent.is_dir():
        venv.create(folder / "venv", with_pip=True, symlinks=os.name != "nt")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels"), "OREKIT_IOD_CACHE": str(folder / "tables")}
    environment.pop("PYTHONPATH", None)
    install = ["pip", "install", "--quiet", "--no-compile", "--only-binary", ":all:", "--editable", ".", *lowest_pins()]
    for step in (install, ["pytest", "-q", "-p", "no:cacheprovider", *tests]):
        if status := subprocess.call([python, "-m", *step], cwd=ROOT, env=environment):
            return status
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, help="keep the environment and its kernels here, for another run")
    options, tests = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        return install_and_test((options.folder or Path(scratch)).resolve(), tests or QUICK_TESTS)


if __name__ == "__main__":
    raise SystemExit(main())
