"""What an update spares itself, and that it still notices when the new night puts the past in doubt."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import synthetic
from linking.scenes import kicked, objects_of, visits
from synthetic import SOLSTICE, overhead

from orekit_iod import Assumptions, ForceModel, Orbit, Region, catalog
from orekit_iod.constants import DAY
from orekit_iod.core.orbit import rows_of
from orekit_iod.fitting.priors import weak_prior
from orekit_iod.linking import final_orbits, stages
from orekit_iod.linking.merging import gaps
from orekit_iod.linking.mistimed import with_mistimed
from orekit_iod.linking.survey import Ages, Survey, Track
from orekit_iod.propagation import make_propagator
from orekit_iod.tracklets.preparation import prepare_tracklets

NIGHTS = (0, 1, 2, 3, *range(5, 14))  # enough to close the first
TONIGHT = 14
DRIFTERS = {
    f"drifter{k}": overhead(SOLSTICE + 250 * (k - 4), a_km=42100 + 20 * k, e=0.003, i_deg=3 + k) for k in range(8)
}


def night(orbits):
    return synthetic.observations(
        *(track for name, orbit in orbits.items() for track in visits(name, orbit, [TONIGHT]))
    )


@pytest.fixture(scope="module")
def earlier():
    tracks = [track for name, orbit in DRIFTERS.items() for track in visits(name, orbit, NIGHTS)]
    return catalog(synthetic.observations(*tracks), propagator="compiled", workers=1)


@pytest.fixture
def results(monkeypatch):
    """What the shortcuts returned, in a survey that is small enough for a sample of five arcs."""
    returned = {}

    def spy(name):
        function = getattr(stages, name)
        monkeypatch.setattr(stages, name, lambda *arguments: returned.setdefault(name, function(*arguments)))

    spy("followed_tracks")
    spy("_errors_hold")
    monkeypatch.setattr(stages, "_SAMPLED_ARCS", 5)
    return returned


def test_followed_objects_end_as_the_search_would_have_left_them(earlier, results, monkeypatch):
    seen = night({name: orbit for name, orbit in DRIFTERS.items() if name != "drifter0"})
    quick = catalog(seen, update=earlier, workers=1)
    assert len(results["followed_tracks"]) == len(DRIFTERS)
    assert results["_errors_hold"]
    assert quick.unlinked.empty

    monkeypatch.setattr(stages, "followed_tracks", lambda *_: {})
    searched = catalog(seen, update=earlier, workers=1)
    assert objects_of(quick) == objects_of(searched)
    for name, orbit in searched.orbits.items():
        miss = quick.orbits[name].state_si - orbit.state_si
        assert np.all(np.abs(miss) < 0.3 * np.sqrt(np.diag(orbit.covariance_si)[:6]))


def test_an_object_that_has_burned_is_not_passed_over_in_silence(earlier):
    moved = kicked(DRIFTERS["drifter0"], (TONIGHT - 0.5) * DAY, along_m_s=0.3)
    result = catalog(night(DRIFTERS | {"drifter0": moved}), update=earlier, workers=1)
    suspected = result.objects["object"][result.objects["flags"].str.contains("manoeuvre")]
    assert [set(objects_of(result)[name]) for name in suspected] == [{"drifter0"}]


@pytest.mark.parametrize("error_s", [0.3, 20.0])
def test_a_wrong_clock_in_the_new_night_is_found(earlier, results, error_s):
    seen = night(DRIFTERS)
    late = replace(seen, table=seen.table.assign(time_s=seen.table["time_s"] + error_s))
    result = catalog(late, update=earlier, workers=1)
    assert not results.get("_errors_hold")
    assert result.night_errors["time_bias_s"].abs().tolist() == [pytest.approx(error_s, abs=0.05)]
    assert result.unlinked.empty


def test_a_short_track_that_has_taken_the_mistimed_tracklets_does_not_hide_their_night():
    pair = {name: DRIFTERS[name] for name in ("drifter0", "drifter7")}
    seen = synthetic.observations(*(track for name in pair for track in visits(name, pair[name], range(6))))
    late = seen.table["tracklet"].str.contains("/5")
    tracklets = prepare_tracklets(replace(seen, table=seen.table.assign(time_s=seen.table["time_s"] + 2.0 * late)))
    groups = [tuple(np.flatnonzero(tracklets.table["tracklet"].str.startswith(name)).tolist()) for name in pair]
    tracks = [Track(group[:-2], row, 0.0) for group, row in zip(groups, rows_of([*pair.values()]), strict=True)]
    short = tracks[0]._replace(members=groups[0][-5:])
    arcs = with_mistimed(tracklets, seen.stations, [short, *tracks], ForceModel())
    assert [group for group, _ in arcs] == groups


def test_an_orbit_that_is_carried_forward_agrees_with_a_fit_of_all_the_open_nights(earlier, monkeypatch):
    monkeypatch.setattr(final_orbits, "_FEW_OBJECTS", 4)
    carried = []
    update = final_orbits.carried_forward
    monkeypatch.setattr(final_orbits, "carried_forward", lambda *given: carried.append(update(*given)) or carried[-1])
    quick = catalog(night(DRIFTERS), update=earlier, workers=1)
    assert sum(orbit is not None for orbit in carried) >= len(DRIFTERS) / 2

    monkeypatch.setattr(final_orbits, "carried_forward", lambda *_: None)
    fitted = catalog(night(DRIFTERS), update=earlier, workers=1)
    for name, orbit in fitted.orbits.items():
        sigmas = np.sqrt(np.diag(orbit.covariance_si)[:6])
        assert np.all(np.abs(quick.orbits[name].state_si - orbit.state_si) < 1.5 * sigmas)
        assert np.sqrt(np.diag(quick.orbits[name].covariance_si)[:6]) == pytest.approx(sigmas, rel=0.4)


@pytest.mark.parametrize("amr", [0.02, 6.0])
@pytest.mark.parametrize("stored_nights", [(0, 1, 2), (0, 1, 2, 3, 5)])
def test_a_stored_object_is_forecast_across_a_gap_only_to_an_arc_that_it_could_have_become(amr, stored_nights):
    orbit = overhead(SOLSTICE, e=0.08, amr=amr)
    epoch_s = SOLSTICE + 6 * DAY
    state = make_propagator().propagate(orbit.epoch_s, orbit.state_si, amr, epoch_s)[0, 0]

    def is_forecast(later):
        seen = synthetic.observations(*visits("it", orbit, stored_nights), *visits("later", later, [21, 22, 23]))
        tracklets = prepare_tracklets(seen)
        new = tracklets.table["tracklet"].str.startswith("later").to_numpy()
        stored, young = (tuple(np.flatnonzero(own).tolist()) for own in (~new, new))
        ages = Ages(new, np.zeros_like(new), 0, frozenset([stored]))
        survey = Survey.build(tracklets, weak_prior(Region.named("high"), Assumptions()), ForceModel(), 0.2, ages)
        rows = rows_of([orbit, later])
        ((arc, covariance),) = gaps._onsets(survey, [Track(young, rows[1], 0.0)])
        return gaps._may_reach(survey, Track(stored, rows[0], 0.0), np.array(young[:1]), arc.path[:1], covariance[None])

    assert is_forecast(Orbit(epoch_s, state, 1.5 * amr))
    assert not is_forecast(overhead(SOLSTICE, e=0.3, i_deg=25, amr=amr))


def test_an_unlinked_tracklet_keeps_its_nearest_object():
    orbit = DRIFTERS["drifter0"]
    stray = visits("stray", kicked(orbit, 3.5 * DAY, along_m_s=0.3), [4], [1.0])
    seen = synthetic.observations(*visits("it", orbit, NIGHTS[:7]), *stray)
    stored = catalog(seen, propagator="compiled", workers=1)
    assert stored.unlinked["nearest_object"].tolist() == ["OBJ00001"]
    result = catalog(synthetic.observations(*visits("it", orbit, [8])), update=stored, workers=1)
    pd.testing.assert_frame_equal(result.unlinked, stored.unlinked)
