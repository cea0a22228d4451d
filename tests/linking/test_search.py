"""The parts of the search, each against a slow and simple counterpart."""

from itertools import product

import numpy as np
import synthetic
from hypothesis import given
from hypothesis import strategies as st
from linking.scenes import survey
from scipy.spatial.distance import cdist
from synthetic import SOLSTICE, overhead

from orekit_iod import ForceModel, Region
from orekit_iod.constants import DAY
from orekit_iod.core.parallel import Pool
from orekit_iod.fitting.priors import Prior
from orekit_iod.kernels.pair_search import Starts, near_pairs
from orekit_iod.linking.assignment import Assignment
from orekit_iod.linking.seeds import find_seeds
from orekit_iod.linking.survey import Survey, Track, observing_clock
from orekit_iod.tracklets.errors import point_sigmas, with_shared_error
from orekit_iod.tracklets.preparation import prepare_tracklets

share = st.floats(0, 1)


@given(share, share, st.floats(0, 60), st.floats(0, 6.28), st.floats(0, 30), st.integers(0, 3), st.floats(0.03, 0.2))
def test_a_true_pair_anywhere_in_the_region_is_a_seed(size, shape, i_deg, anomaly, amr, days, shift):
    orbit = overhead(SOLSTICE, 41000 + 2400 * size, 0.27 * shape, i_deg, anomaly, amr)
    tracklets = prepare_tracklets(synthetic.pair(orbit, (days + shift) * DAY, propagator="compiled"))
    prior = Prior(region=Region())
    seeds = find_seeds(Survey.build(tracklets, prior, ForceModel(), 0.0), prior, (0, 4), np.full(2, -1), Pool(1))
    assert seeds.pairs.tolist() == [[0, 1]]


@given(st.integers(0, 1000), st.integers(1, 4))
def test_each_two_tracklets_get_the_nearest_of_their_close_starts(seed, most):
    random = np.random.default_rng(seed)
    one, two = (
        Starts(np.arange(0, 19, 3), random.normal(size=(18, 6)), random.choice([0.3, 2.5], 18), random.random((18, 7)))
        for _ in range(2)
    )
    wanted = random.random((6, 6)) < 0.8
    close = cdist(one.features, two.features) < one.radii[:, None] + two.radii
    apart = cdist(one.invariants, two.invariants)
    expected = []
    for a, b in np.argwhere(wanted):
        own = [pair for pair in product(3 * a + np.arange(3), 3 * b + np.arange(3)) if close[pair] and apart[pair] < 1]
        expected += sorted(own, key=apart.item)[:most]
    found = np.empty((36 * most, 2), dtype=np.int64)
    assert [*map(tuple, found[: near_pairs(one, two, wanted, most, 1.0, found)])] == expected


def test_a_shared_error_added_afterwards_weighs_as_one_that_the_station_states():
    stated = synthetic.observations(
        survey(0).table, site=synthetic.Station("ZIMMERWALD", 46.8772, 7.4652, 951.0, tracklet_sigma_arcsec=5)
    )
    tracklets = prepare_tracklets(survey(0))
    sigmas = point_sigmas(tracklets)
    twice = with_shared_error(with_shared_error(tracklets.normal, 3 * sigmas), 4 * sigmas)
    as_noisy_as_stated = np.flatnonzero(tracklets.table["noise_factor"] == 1)
    assert np.allclose(twice.of(as_noisy_as_stated), prepare_tracklets(stated).normal.of(as_noisy_as_stated))


def test_the_clock_skips_cloudy_nights_but_not_a_season():
    assert np.allclose(observing_clock(np.array([0, 0.2, 1.1, 8.3, 108.3]) * DAY), [0, 0.2, 1.1, 2.3, 102.3])


def scored(tracks):
    """Tracklets 0 to 9 are of one object and 10 to 19 of another. A stranger in a group is worth less."""
    sizes = [np.bincount(np.array(track.members) // 10) for track in tracks]
    return [
        t._replace(score=25.0 * n.max() + 15 * (n.sum() - n.max()) - 55) for t, n in zip(tracks, sizes, strict=True)
    ]


GROUPS = [
    (0, 1, 2, 3, 4, 5, 6, 10),
    (10, 11, 12, 13, 14),
    (0, 1, 2, 3),
    (5, 6, 11, 12),
    (3, 4, 13, 14),
    (11, 12, 13, 14),
]


@given(st.permutations(GROUPS))
def test_conflicts_end_the_same_way_in_whatever_order_the_tracks_arrive(groups):
    assignment = Assignment(4, scored)
    for group in groups:
        assignment.offer(scored([Track(group, np.zeros(8), 0.0)]))
    assert sorted(assignment.standing) == [(0, 1, 2, 3, 4, 5, 6), (10, 11, 12, 13, 14)]
    assert assignment.owner == {k: group for group in assignment.standing for k in group}


def test_a_crowd_thins_only_the_loose_seeds_from_night_to_night(monkeypatch):
    loose = Prior(region=Region())
    tight = Prior(region=Region(), e_sigma=0.005, amr_sigma_m2_kg=0.1)
    sky = Survey.build(prepare_tracklets(survey(0, 1, 2)), loose, ForceModel(), 0.0)

    def seeds(prior, gaps_days):
        return find_seeds(sky, prior, gaps_days, np.full(len(sky), -1), Pool(1)).pairs.tolist()

    cases = (loose, (0, 0.6)), (tight, (0.6, 1.6)), (loose, (0.6, 1.6))
    whole = [seeds(*case) for case in cases]
    monkeypatch.setattr("orekit_iod.linking.seeds._AMPLE_PAIRS", 1)
    thinned = [seeds(*case) for case in cases]
    assert thinned[:2] == whole[:2]
    assert 0 < len(thinned[2]) < 0.6 * len(whole[2])
