import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orekit_iod import ForceModel, InputError, Orbit, Region
from orekit_iod.core.orbit import cartesian_states, keplerian_elements, orbit_table

angles = st.floats(0, 6.28)


def test_elements_match_vallado_example_2_5():
    state = np.array([6524.834, 6862.875, 6448.296, 4.901327, 5.533756, -1.976341]) * 1e3
    a, e, *orientation, _ = keplerian_elements(state)
    assert (a / 1e3, e) == pytest.approx((36127.343, 0.832853), rel=1e-6)
    assert np.degrees(orientation) == pytest.approx([87.870, 227.898, 53.38], abs=0.006)


@given(st.floats(7e6, 1e8), st.floats(0, 0.95), st.just(0.0) | st.floats(1e-6, 3.1), angles, angles, angles)
def test_elements_keep_the_state_even_where_they_are_singular(a, e, i, node, perigee, mean):
    state = cartesian_states(np.array([a, e, i, node, perigee, mean]))
    assert cartesian_states(keplerian_elements(state)) == pytest.approx(state, abs=1e-3)


def test_a_table_row_holds_the_whole_orbit():
    root = np.random.default_rng(0).normal(size=(7, 7))
    orbit = Orbit(8e8, np.array([4.2e7, 1e6, 2e5, -70, 3070, 50]), 2.5, root @ root.T)
    again = Orbit.from_row(orbit_table([orbit], [1.0]).iloc[0])
    assert (again.epoch_s, again.amr_m2_kg) == pytest.approx((8e8, 2.5), abs=1e-6, rel=0)
    assert again.state_si == pytest.approx(orbit.state_si)
    assert again.covariance_si == pytest.approx(orbit.covariance_si)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Region(a_min_km=43000, a_max_km=41000),
        lambda: Region(a_min_km=41e6, a_max_km=43e6),
        lambda: Region(e_max=float("nan")),
        lambda: Region(i_max_deg=200),
        lambda: Region.named("leo"),
        lambda: ForceModel(degree=4, order=5),
    ],
)
def test_impossible_settings_come_with_a_remedy(make):
    with pytest.raises(InputError) as error:
        make()
    assert error.value.remedy
