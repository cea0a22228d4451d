"""Kept satellites that the simulator holds in their slots through a gap between two observing runs."""

import numpy as np
import pytest

from orekit_iod import Population, catalog, read_observations, simulate
from orekit_iod.constants import DAY
from orekit_iod.core.time import parse_utc

RUN_NIGHTS = 9
GAP_NIGHTS = 28


def two_runs(*kinds, seed):
    """The true object of each tracklet, and the observations of the first run, the second, and both."""
    truth = simulate(kinds, nights=2 * RUN_NIGHTS + GAP_NIGHTS, propagator="compiled", seed=seed, workers=1)
    seen = truth.observations
    times = seen.table.groupby("tracklet")["time_s"].transform("min")
    days = ((times - times.min()) / DAY + 0.25).to_numpy()
    first, second = days < RUN_NIGHTS, days > RUN_NIGHTS + GAP_NIGHTS
    runs = [read_observations(seen.to_frame()[own], seen.stations) for own in (first, second, first | second)]
    return truth.truth_tracklets.set_index("tracklet")["object"], *runs


def objects_by_name(result, labels):
    return result.members["tracklet"].map(labels).groupby(result.members["object"]).agg(set).to_dict()


@pytest.fixture(scope="module")
def lone():
    return two_runs(
        Population("chemical", 3, colocated=1, relocating=0), Population("electric", 1, colocated=1), seed=1
    )


def test_a_satellite_alone_in_its_slot_keeps_one_name_across_a_month(lone):
    labels, _, _, both = lone
    result = catalog(both)
    assert sorted(map(sorted, objects_by_name(result, labels).values())) == [[name] for name in sorted(set(labels))]
    assert result.unlinked.empty
    assert (result.objects["flags"] == "").all()


def test_it_gets_its_old_name_back_in_an_update(lone):
    labels, first, second, _ = lone
    before = catalog(first, propagator="compiled")
    after = catalog(second, update=before)
    assert objects_by_name(after, labels) == objects_by_name(before, labels)
    assert after.unlinked.empty


def test_neighbours_are_not_guessed_but_named_as_candidates():
    labels, first, second, _ = two_runs(Population("chemical", 2, colocated=2, relocating=0), seed=1)
    before = catalog(first, propagator="compiled")
    objects = catalog(second, update=before).objects
    new = objects[~objects["object"].isin(before.objects["object"])]
    assert len(new) == len(set(labels)) == 2
    assert new["may_follow"].isin(before.objects["object"]).all()
    assert new["may_follow_log_odds"].abs().max() < 0.5


def test_a_satellite_that_leaves_a_watched_slot_is_followed_to_its_next():
    kinds = [Population("chemical", 8, relocating=0.4)]
    truth = simulate(kinds, nights=24, cloudy=0.2, propagator="compiled", seed=3, workers=1)
    labels = truth.truth_tracklets.set_index("tracklet")["object"]
    result = catalog(truth.observations, propagator="compiled")
    owners = result.members["tracklet"].map(labels).groupby(result.members["object"]).agg(lambda own: own.mode()[0])
    true, found = (burns[burns["along_m_s"].abs() > 0.3] for burns in (truth.truth_burns, result.burns))
    assert (found.groupby("object")["along_m_s"].agg(np.ptp) > 0.6).any()  # one has left, and has stopped again
    for burn in found.itertuples():
        own = true.loc[true["object"] == owners[burn.object], "time_utc"].map(parse_utc)
        assert (own - parse_utc(burn.time_utc)).abs().min() < DAY
