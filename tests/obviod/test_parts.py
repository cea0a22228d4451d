import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import SOLSTICE, overhead, pair, period

from orekit_iod import Region, make_propagator
from orekit_iod.core.orbit import keplerian_elements
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.refinement import refine
from orekit_iod.iod.gates import Gates
from orekit_iod.iod.obviod.bfgs import Trials, minimise
from orekit_iod.iod.obviod.bisection import follow_all
from orekit_iod.iod.obviod.brackets import bisect, range_rate_bounds, subdivide
from orekit_iod.iod.obviod.shooting_iod import newton_raphson
from orekit_iod.iod.search import Search
from orekit_iod.kernels.layout import ROW_AMR, ROW_SIZE, unpack_rows
from orekit_iod.tracklets.preparation import prepare_tracklets

WHOLE = np.array([[[-400.0, 0.0], [0.0, 400.0]]])


def roots_of(roots, bounds=WHOLE):
    def function(_, x):
        return np.prod(x[:, None] - np.array(roots), axis=1)

    return bisect(function, subdivide(function, bounds), 1e-3)


@given(st.floats(-280, 280), st.floats(0.01, 80))
def test_subdivision_parts_two_close_roots(root, gap):
    assert roots_of([root, root + gap]) == pytest.approx([root, root + gap], abs=1e-3)


def test_three_roots_get_a_bracket_each_as_in_figure_4_12():
    assert roots_of([-170, -130, 250]) == pytest.approx([-170, -130, 250], abs=1e-3)


def test_a_root_between_the_two_intervals_is_not_admissible():
    assert roots_of([20, 250], np.array([[[-400.0, -100.0], [100.0, 400.0]]])) == pytest.approx([250], abs=1e-3)


def test_newton_raphson_converges_or_stops_when_the_miss_grows():
    roots = newton_raphson(lambda _, x: 1e6 * np.arctan(x / 100), np.array([50.0, 200.0]), 5)
    assert roots[0] == pytest.approx(0, abs=1e-3)
    assert np.isnan(roots[1])


def test_bfgs_follows_rosenbrocks_valley_from_several_starts():
    def loss(_searches, ranges, last):
        near = ranges + np.array([[0, 0], [1, 0], [0, 1]])[:, None]
        x, y = np.moveaxis(near, 2, 0) / 1e6
        residuals = 20 * np.stack([10 * (y - x * x), 1 - x], axis=2)
        return Trials.from_residuals(near, residuals, last, np.zeros((len(ranges), ROW_SIZE)))

    every, steps = np.arange(3), []
    start = loss(every, np.array([[-1.2e6, 1e6], [0, 0], [2e6, -1e6]]), np.zeros(3))
    assert minimise(loss, every, start, steps).ranges == pytest.approx(1e6, rel=0.02)
    assert (np.diff([trials.loss[0] for searches, trials in steps if 0 in searches]) < 0).all()


@pytest.fixture(scope="module")
def fragment():
    orbit = overhead(SOLSTICE, e=0.2, amr=12.0)
    tracklets, prior = prepare_tracklets(pair(orbit, 2.15 * period(orbit), noise=0)), Prior(region=Region())
    gates = Gates.build(tracklets, prior.region, prior.amr_max_m2_kg)
    return orbit, Search(tracklets, gates, prior, make_propagator("compiled"), "attributable")


def test_the_ends_of_the_brackets_have_the_bounding_semimajor_axes(fragment):
    first = fragment[1].tracklets.attributables[np.zeros(2, dtype=int)]
    bounds = range_rate_bounds(first, np.array([3.4e7, 6e7]), 4.1e7, 4.3e7)
    axes = keplerian_elements(first[0].states(np.full(4, 3.4e7), bounds[0].ravel()))[:, 0]
    assert axes == pytest.approx([4.3e7, 4.1e7, 4.1e7, 4.3e7], rel=1e-4)
    assert np.isnan(bounds[1]).all()


def test_the_minimum_is_the_true_orbit_before_any_refinement_and_orekit_confirms_its_root(fragment):
    orbit, search = fragment
    _, found = follow_all(search, np.array([[0, 1]]))
    best, orekit, second = found.loss.argmin(), make_propagator("numerical"), search.tracklets.attributables[1]
    epoch, state, amr = unpack_rows(found.seeds[best])
    truth = orekit.propagate(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, epoch)[0, 0]
    assert np.linalg.norm(state[:3] - truth[:3]) < 1e4
    fit = refine(search.tracklets, np.array([[0, 1]]), found.seeds[[best]], search.prior, search.propagator.forces)
    assert amr == pytest.approx(fit.orbits[0, ROW_AMR], abs=0.5)  # both lie below the truth, drawn by the prior
    arrival = orekit.propagate(epoch, state, amr, second.epoch_s)[0, 0]
    assert np.linalg.norm(arrival[:3] - second.observer_si[:3]) == pytest.approx(found.ranges[best, 1], abs=5e3)
