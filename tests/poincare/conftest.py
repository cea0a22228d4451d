import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def paper():
    """The objects and the experiment of the script that reproduces the paper."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "fujimoto_scheeres.py")))
