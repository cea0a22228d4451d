import shutil

import numba
import numpy as np
import pytest

from orekit_iod.core.resources import bundled
from orekit_iod.kernels.jit import kernel
from orekit_iod.orekit import bundle, store

DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "holed": lambda content: content[: len(content) // 3] + b"\xff" * 64 + content[len(content) // 3 + 64 :],
}


def doubled(number):
    return 2 * number


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_kernel_is_compiled_again_and_kept(monkeypatch, tmp_path, suffix, damage):
    def result_and_hits():
        compiled = kernel(doubled)
        return compiled(21), sum(compiled.stats.cache_hits.values())

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert result_and_hits() == (42, 0)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [result_and_hits(), result_and_hits()] == [(42, 0), (42, 1)]


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_table_counts_as_missing(monkeypatch, tmp_path, damage):
    monkeypatch.setenv(store.CACHE_VARIABLE, str(tmp_path))
    values = np.linspace(0, 1, 300)
    store.save("table", values, np.array(["file"]))
    assert (store.load("table")["values"] == values).all()
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert store.load("table") is None


def test_tables_are_kept_apart_by_the_data_and_by_orekits_version(monkeypatch, tmp_path):
    key = store._key.__wrapped__
    leap_seconds = tmp_path / "time" / "tai-utc.dat"
    leap_seconds.parent.mkdir()
    shutil.copy(bundled("orekit-data") / leap_seconds.name, leap_seconds)
    monkeypatch.setattr(bundle, "sources", lambda: (tmp_path,))
    keys = [key(), key()]
    leap_seconds.write_text(leap_seconds.read_text().replace("37.0", "38.0"))
    keys.append(key())
    monkeypatch.setattr(store.metadata, "version", lambda name: "99")
    assert keys[0] == keys[1]
    assert len({*keys, key()}) == 3
