import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.core.angles import normalised, unit_vectors
from orekit_iod.core.orbit import cartesian_states
from orekit_iod.core.region import Region
from orekit_iod.kernels.hypotheses import LEAST_A, LEAST_E, PARABOLIC, PASSED, PLANE, screen_pairs
from orekit_iod.linking.initiation.partitions import (
    Partition,
    partition,
    range_bounds,
    range_rate_bounds,
    ranges_at_rate,
)

angles, shares = st.floats(0, math.tau), st.floats(0, 1)
GEO = Partition(41e6, 43e6, 0, 0.05, 0, 0.3)


@st.composite
def orbits_in_partitions(draw):
    """A partition and the elements of an orbit in it, often on its very edge."""
    limits = [(8e6, 1e8), (0, 0.9), (0, math.pi), (0, math.tau)]
    intervals = [sorted(draw(st.tuples(*[st.floats(*limit)] * 2))) for limit in limits]
    elements = [low + draw(shares) * (high - low) for low, high in intervals]
    assume(elements[0] * (1 - elements[1]) > EARTH_RADIUS)
    return Partition(*np.ravel(intervals)), np.array([*elements, draw(angles), draw(angles)])


@st.composite
def observers(draw):
    """On the ground or in orbit, below or above the object."""
    radius = draw(st.one_of(st.just(EARTH_RADIUS), st.floats(EARTH_RADIUS, 2e8)))
    position, velocity = (unit_vectors(draw(angles), draw(st.floats(-1.5, 1.5))) for _ in range(2))
    return np.array([[*radius * position, *draw(st.floats(0, 8000)) * velocity]])


def inside(value, intervals, tolerance):
    return ((intervals[..., 0] - tolerance <= value) & (value <= intervals[..., 1] + tolerance)).any()


@settings(max_examples=250)
@given(orbits_in_partitions(), observers())
def test_no_orbit_in_a_partition_is_cut_off_by_the_bounds(case, observer):
    cell, elements = case
    line, motion = (cartesian_states(elements) - observer).reshape(2, 1, 3)
    distance, direction = np.linalg.norm(line, axis=1), normalised(line)
    assume(distance[0] > 1e3)
    range_rate = np.sum(motion * direction)
    rate = (motion - range_rate * direction) / distance
    assert inside(distance, range_bounds(observer[:, :3], direction, cell, 0.01), 0)
    assert inside(distance, ranges_at_rate(observer[:, 3:], direction, rate, cell, 1e-3), 1e-3)
    # Rounding can part a circular orbit's one speed from the two limits that equal it.
    wider = cell._replace(e_max=cell.e_max + 1e-9)
    assert inside(range_rate, range_rate_bounds(observer[:, 3:], direction, rate, distance, wider), 1e-6)


@settings(max_examples=250)
@given(orbits_in_partitions(), st.floats(1e-3, 25), st.floats(0.01, 1e6), st.integers(0, 99))
def test_no_orbit_in_a_partition_is_cut_off_by_the_screens(case, mean_step, error, seed):
    cell, elements = case
    states = cartesian_states(np.array([elements, elements + np.eye(6)[5] * mean_step]))
    start, end = states[:, None, :3] + 0.99 * error * normalised(np.random.default_rng(seed).normal(size=(2, 1, 3)))
    way = np.sign(np.cross(start, end) @ np.cross(states[0, :3], states[0, 3:]))
    duration = np.array([mean_step * math.sqrt(elements[0] ** 3 / MU)])
    assert screen_pairs(start, end, duration, way, np.array(cell), error) == [PASSED]


def verdict(radii, angle, duration, cell=GEO, tilt=0.1):
    start, end = radii[0] * np.eye(3)[:1], radii[1] * unit_vectors([angle], [tilt * math.sin(angle)])
    return screen_pairs(start, end, np.array([duration], dtype=float), np.ones(1), np.array(cell), 0.0)[0]


def test_each_screen_drops_what_it_should():
    assert verdict((42e6, 42e6), 1, 14000) == PASSED
    assert verdict((42e6, 42e6), 1, 14000, tilt=0.5) == PLANE
    assert verdict((42e6, 42e6), 1, 14000, GEO._replace(node_min=1.0, node_max=2.0)) == PLANE
    assert verdict((45e6, 45e6), 3, 40000) == LEAST_A
    assert verdict((40e6, 44e6), 1, 14000) == LEAST_E


def test_the_parabolic_time_is_barkers():
    perigee, half_tan = 42e6, math.tan(0.5)
    barker = math.sqrt(2 * perigee**3 / MU) * (half_tan + half_tan**3 / 3)
    radii, wide = (perigee, perigee * (1 + half_tan**2)), GEO._replace(e_max=0.9)
    assert [verdict(radii, 1, barker * factor, wide, tilt=0) for factor in (0.9999, 1.0001)] == [PARABOLIC, PASSED]


@pytest.mark.parametrize(
    ("radius", "direction", "expected"),
    [
        (7e6, (1, 0, 0), [[np.nan, np.nan], [31.95e6, 38.15e6]]),  # eqs. 5 and 10
        (42e6, (-1, 0, 0), [[0, 3.05e6], [80.95e6, 87.15e6]]),  # eqs. 6 and 7
        (42e6, (0, 1, 0), [[np.nan, np.nan], [0, math.sqrt(45.15e6**2 - 42e6**2)]]),  # eq. 4 has no root
        (60e6, (-1, 0, 0), [[14.85e6, 21.05e6], [98.95e6, 105.15e6]]),  # eqs. 11 and 12
        (60e6, (1, 0, 0), np.full((2, 2), np.nan)),
        (60e6, (0, 1, 0), np.full((2, 2), np.nan)),  # eq. 9 has no root
    ],
)
def test_range_bounds_are_tight(radius, direction, expected):
    np.testing.assert_allclose(
        range_bounds(radius * np.eye(3)[:1], np.array([direction], dtype=float), GEO)[0], expected
    )


def test_partitions_tile_the_region():
    cells = np.array(partition(Region(), (2, 3, 2, 4)))
    assert len(np.unique(cells, axis=0)) == 48
    assert (cells[:, 1::2] - cells[:, ::2]).prod(axis=1).sum() == pytest.approx(8.4e6 * 0.3 * math.pi**2)
