import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import SOLSTICE

from orekit_iod.constants import DAY, MU
from orekit_iod.core.errors import InputError
from orekit_iod.core.orbit import cartesian_states
from orekit_iod.products.sources import read_references
from orekit_iod.propagation.interpolation import gapless_tables

TIMES = SOLSTICE + np.linspace(-0.4, 3.4, 23) * DAY


@pytest.mark.parametrize(
    ("kind", "name"), [("oem", "2024-001a"), ("cpf1", "090001"), ("cpf2", "TARGET"), ("sp3", "c01")]
)
def test_each_format_gives_the_orbit_back(orbit_files, truth, kind, name):
    errors = read_references(orbit_files[kind]).require(name).states(TIMES) - truth(TIMES)
    assert np.abs(errors[:, :3]).max() < 0.5
    assert np.abs(errors[:, 3:]).max() < 1e-3


def test_an_opm_gives_the_state_and_the_ratio(orbit_files, orbit):
    found = read_references(orbit_files["opm"]).objects[0].orbit_near(0.0)
    np.testing.assert_allclose([*found.state_si, found.amr_m2_kg], [*orbit.state_si, 1.5], atol=1e-6)


@pytest.mark.parametrize("kind", ["oem", "cpf1", "sp3"])
def test_a_time_outside_is_refused(orbit_files, kind):
    with pytest.raises(InputError, match="covers 2024-06-21T10:00:00 to 2024-06-25T09:30:00"):
        read_references(orbit_files[kind]).objects[0].states(np.array([SOLSTICE, SOLSTICE - DAY / 2 - 1]))


def test_files_are_joined_but_not_across_a_gap(orbit_files, truth, tmp_path):
    lines = orbit_files["cpf1"].read_text().splitlines(keepends=True)
    for name, part in {"a": lines[3:50], "b": lines[50:100], "c": lines[120:-1]}.items():
        (tmp_path / name).write_text("".join([*lines[:3], *part, "99\n"]))
    (reference,) = read_references([tmp_path / name for name in "cab"]).objects
    seam, gap = SOLSTICE - DAY / 2 + np.array([[46.5], [105]]) * 1800
    assert np.abs(reference.states(seam) - truth(seam)).max() < 0.5
    with pytest.raises(InputError, match="outside"):
        reference.states(gap)


@pytest.mark.parametrize(
    ("kind", "edit", "words"),
    [
        ("oem", lambda text: text.replace("= EARTH", "= MARS BARYCENTER"), "about MARS"),
        ("oem", lambda text: text.replace("GCRF", "NONSENSE"), "NONSENSE"),
        ("sp3", lambda text: text[: len(text) // 2], "damaged or incomplete"),
        ("cpf1", lambda text: text.replace("10 0 60483", "10 0 x"), "damaged or incomplete"),
        ("cpf1", lambda text: "\n".join([*text.splitlines()[:6], "99"]), "no orbit here"),
        ("cpf1", lambda text: "a,b\n1,2", "not an orbit file"),
    ],
)
def test_an_unusable_file_is_refused(orbit_files, tmp_path, kind, edit, words):
    (tmp_path / kind).write_text(edit(orbit_files[kind].read_text()))
    with pytest.raises(InputError, match=words):
        read_references(tmp_path / kind)


@given(st.floats(8e6, 5e7), st.floats(0, 0.15), st.floats(0, 1), st.sampled_from([3, 6]))
def test_interpolation_follows_kepler(a, e, fraction, width):
    def states(times):
        return cartesian_states(np.array([a, e, 1, 2, 3, 0]) + np.outer(times, [0, 0, 0, 0, 0, np.sqrt(MU / a**3)]))

    nodes = np.linspace(0, 2 * np.pi * np.sqrt(a**3 / MU), 60)
    (table,), time = gapless_tables(nodes, states(nodes)[:, :width]), nodes[-1:] * fraction
    assert np.abs(table.interpolate(time) - states(time)).max() < 1e-6 * a


def test_the_public_samples(shared_data):
    for path in (shared_data / "formats" / "cpf").iterdir():
        (reference,) = read_references(path).objects
        assert 11.9e6 < np.linalg.norm(reference.orbit_near(0.0).state_si[:3]) < 12.4e6
    kvn, xml = (read_references(shared_data / "formats" / "odm" / name) for name in ("opm_g3.kvn", "opm_g5.xml"))
    np.testing.assert_allclose(*(file.require("OSPREY 5").orbit_near(0.0).state_si for file in (kvn, xml)))
