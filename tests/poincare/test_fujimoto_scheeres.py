import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.core.angles import sky_axes
from orekit_iod.core.orbit import cartesian_states, keplerian_elements
from orekit_iod.core.region import Region
from orekit_iod.iod.poincare.bayes import combine, overlap
from orekit_iod.iod.poincare.bins import BinGrid, Boxes, Density, poincare_elements
from orekit_iod.iod.poincare.regions import PAPER, Admissible, MappedRegion

angles = st.floats(0, math.tau)
orbits = st.tuples(st.floats(2e7, 5e7), st.floats(0, 0.65), st.floats(0, 1.5), angles, angles, angles).map(np.array)
GEO = Admissible(region=Region())


def test_elements_match_appendix_a(paper):
    for name, (_, published) in paper.APPENDIX.items():
        assert poincare_elements(cartesian_states(paper.OBJECTS[name])) == pytest.approx(published, abs=2.5e-4)


@given(orbits, st.floats(-1e5, 1e5))
def test_elements_follow_equation_5(elements, duration):
    a, e, i, node, perigee, mean = elements
    action = math.sqrt(MU * a) * 3600 / EARTH_RADIUS**2
    shape = math.sqrt(2 * action * (1 - math.sqrt(1 - e * e)))
    tilt = math.sqrt(2 * action * math.sqrt(1 - e * e) * (1 - math.cos(i)))
    ours = poincare_elements(cartesian_states(elements), duration)
    turned = [-math.sin(node + perigee), math.cos(node + perigee), -math.sin(node), math.cos(node)]
    assert ours[[0, 2, 3, 4, 5]] == pytest.approx([action, *np.repeat([shape, tilt], 2) * turned], abs=1e-6)
    assert math.remainder(ours[1] - node - perigee - mean - math.sqrt(MU / a**3) * duration, math.tau) == pytest.approx(
        0, abs=1e-8
    )


def test_grid_is_the_papers():
    assert BinGrid().counts.prod() == pytest.approx(1.7624e12, rel=1e-4)


def test_a_box_across_the_end_of_l_shares_its_mass_between_both_ends():
    grid = BinGrid()
    centre = grid.centres(np.array([[5, 0, 7, 7, 7, 7]])) - np.eye(6)[1] * 0.4 * grid.size[1]
    _, indices, shares = grid.cover(grid.span(Boxes(centre, 0.2 * grid.size[None], np.zeros((1, 6)), np.ones(1))))
    assert dict(zip(indices[:, 1].tolist(), shares, strict=True)) == pytest.approx({76: 0.25, 0: 0.75})


def test_bayes_rule():
    prior = Density.of(BinGrid(), np.arange(4).repeat([1, 1, 2, 4])[:, None] * np.ones(6, dtype=int), np.ones(8))
    posterior = prior.times(np.array([0, 4, 1, 0.5]))
    assert posterior.indices[:, 0].tolist() == [1, 2, 3]
    assert posterior.probability == pytest.approx([0.5, 0.25, 0.25])


@pytest.mark.parametrize("mapping", ["linear", "exact"])
@settings(max_examples=8)
@given(orbits, st.floats(3000, 40000), angles)
def test_the_true_state_is_never_lost(paper, mapping, elements, gap, longitude):
    looks = [paper.observe(elements, time, 0.5, longitude + time * 7.3e-5)[0] for time in (0.0, gap)]
    assume(elements[0] * (1 - elements[1]) > 1.35 * EARTH_RADIUS)
    posterior = combine([MappedRegion.build(look, PAPER, 0.0, mapping=mapping) for look in looks])[-1].posterior
    assert posterior.holds(paper.truth(elements, 0.0))
    assert posterior.probability.sum() == pytest.approx(1)


@pytest.mark.parametrize("mapping", ["linear", "exact"])
def test_density_matches_counted_virtual_debris(paper, mapping):
    look = paper.observe(paper.OBJECTS["GEO1"], 0.0, 0.5, 5.0)[0]
    states = look.states(*np.random.default_rng(0).uniform([2e7, -1500], [6e7, 1500], (200_000, 2)).T)
    with np.errstate(invalid="ignore"):
        a, e = keplerian_elements(states)[:, :2].T
    debris = poincare_elements(states[(a > 3.8e7) & (a < 4.64e7) & (e < 0.3)], 7200.0)
    sheet = MappedRegion.build(look, GEO, 7200.0, mapping=mapping).resolved(0.1 * BinGrid().size)
    density = overlap([sheet], BinGrid()).posterior
    rows = density.find(density.grid.indices(debris))
    assert rows.min() >= 0
    assert np.abs(np.bincount(rows, minlength=len(density)) / len(rows) - density.probability).sum() < 0.35


def test_linear_and_exact_mapping_fill_nearly_the_same_bins(paper):
    look = paper.observe(paper.OBJECTS["GEO2"], 0.0, 0.5, 2.0)[0]
    linear, exact = (
        overlap([MappedRegion.build(look, GEO, 2e4, mapping=m)], BinGrid()).posterior for m in ("linear", "exact")
    )
    assert linear.probability[exact.find(linear.indices) >= 0].sum() > 0.98


@pytest.mark.parametrize(
    "bound", [{"range_max_km": 30000}, {"range_min_km": 45000}, {"perigee_min_km": 42600}, {"apogee_max_km": 41500}]
)
def test_each_bound_of_equation_4_can_exclude_an_orbit(paper, bound):
    look, true = paper.observe(paper.OBJECTS["GEO1"], 0.0, 0.5, 5.0)[0], paper.truth(paper.OBJECTS["GEO1"], 0.0)
    held = [
        combine([MappedRegion.build(look, region, 0.0)], 2)[-1].posterior.holds(true)
        for region in (GEO, replace(GEO, **bound))
    ]
    assert held == [True, False]


def test_noise_breaks_the_overlap_unless_it_is_allowed_for(paper):
    looks = [paper.observe(paper.OBJECTS["GEO1"], time, 0.5, 5.0 + time * 7.3e-5)[0] for time in (0.0, 15000.0)]
    looks[1] = replace(looks[1], rate=looks[1].rate + 1e-6 * sky_axes(looks[1].direction)[1])
    stated = replace(looks[1], covariance=np.diag([1e-10, 1e-10, 2e-13, 2e-13]))
    blind, allowed = (
        combine([MappedRegion.build(k, GEO, 0.0) for k in (looks[0], other)], 16)[-1] for other in (looks[1], stated)
    )
    assert not len(blind.posterior)
    assert allowed.posterior.holds(paper.truth(paper.OBJECTS["GEO1"], 0.0))


def test_a_shortened_experiment_has_no_false_correlation(paper):
    looks = [look for look in paper.survey(4 * 3600.0) if look[0] in ("GEO1", "GEO2", "MOL1")]
    members, posteriors, ambiguous = paper.sort_blindly([attributable for _, attributable in looks])
    names = [{looks[k][0] for k in group} for group in members]
    assert (ambiguous, sorted(map(len, names))) == (0, [1, 1, 1])
    assert all(found.holds(paper.truth(paper.OBJECTS[name])) for found, (name,) in zip(posteriors, names, strict=True))
