import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from orekit_iod.cli import main

_cache = tempfile.TemporaryDirectory()  # tests neither trust nor fill the user's own
os.environ["OREKIT_IOD_CACHE"] = _cache.name
settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=50, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared_data():
    """Reference data sets that cannot be redistributed, where a copy lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data sets are not beside this checkout")
    return folder


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its exit status and all that it printed."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return stop.value.code, captured.out + captured.err

    return run
