import os
import signal
import subprocess
import sys

import pytest

from orekit_iod.cli import COMMANDS


def test_the_package_and_the_help_load_nothing_heavy():
    code = "import sys, orekit_iod.cli; orekit_iod.cli.build_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"jpype", "numba", "pandas", "numpy", "matplotlib"} & set(loaded)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM")
def test_java_starts_silently_and_lets_the_process_be_terminated(tmp_path):
    code = "import time; from orekit_iod.orekit.runtime import start; start(); print(flush=True); time.sleep(60)"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as process:
        assert process.stdout.readline() == b"\n"
        process.terminate()
        assert process.wait() == -signal.SIGTERM


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_shown(cli, name):
    status, text = cli(name, "--help")
    assert (status, f"Usage: orekit-iod {name}" in text) == (0, True)
