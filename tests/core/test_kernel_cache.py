import pytest

from orekit_iod.kernels import jit


@pytest.mark.parametrize(
    "line",
    [
        "from orekit_iod.kernels.kepler import conic",
        "from orekit_iod.kernels import kepler",
        "import orekit_iod.kernels.kepler",
        "from .kepler import conic",
        "from . import kepler",
    ],
)
def test_the_cache_watches_an_import_however_it_is_spelt(line, tmp_path):
    (tmp_path / "kernel.py").write_text(line)
    assert {"kepler.py", "vectors.py", "constants.py"} <= {path.name for path in jit._sources(tmp_path / "kernel.py")}
