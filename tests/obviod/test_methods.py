import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import EQUINOX, SOLSTICE, observations, overhead, pair, period, track

from orekit_iod import correlate, read_observations, run_study
from orekit_iod.iod.obviod.lambert import NO_TRANSFER
from orekit_iod.iod.obviod.loss import NO_BRACKET, OVER_THRESHOLD

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
METHODS = ["bisection", "bisection-published", "newton", "lambert"]
LISTED = pd.DataFrame({"first": ["A"], "second": ["B"]})


def outcome(observed, method="bisection", propagator="compiled", **options):
    return correlate(observed, LISTED, method=method, propagator=propagator, **options).pairs.iloc[0]


@pytest.mark.parametrize("discriminator", ["rates", "attributable"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_an_orbit_within_one_night(method, discriminator):
    row = outcome(pair(overhead(SOLSTICE, e=0.01), 4 * 3600), method, discriminator=discriminator)
    assert row["correlated"]
    assert row["a_km"] == pytest.approx(42164, abs=150)
    assert (row["propagations"] == 0) == (method == "lambert")


@pytest.mark.parametrize("propagator", ["numerical", "dsst"])
def test_bisection_runs_on_orekit_with_few_propagations(propagator):
    orbit = overhead(SOLSTICE, e=0.05, amr=1.0)
    row = outcome(pair(orbit, 1.05 * period(orbit)), propagator=propagator, region="thesis", amr_m2_kg=1.0)
    assert row["correlated"]
    assert row["revolutions"] == 1
    assert 0 < row["propagations"] < 40


@settings(max_examples=15)
@given(
    st.floats(0, 0.28),
    st.floats(0, 6.28),
    st.sampled_from([0.01, 1.0, 30.0]),
    st.integers(1, 7),
    st.floats(-0.1, 0.1) | st.just(0.0),
    st.sampled_from(["rates", "attributable"]),
)
def test_bisection_finds_eccentric_fragments_near_whole_revolutions(e, anomaly, amr, turns, more, discriminator):
    orbit = overhead(EQUINOX, e=e, anomaly=anomaly, amr=amr)
    observed = pair(orbit, (turns + more) * period(orbit), noise=0.3, propagator="compiled")
    assert outcome(observed, discriminator=discriminator)["correlated"]


@pytest.mark.parametrize(
    ("region", "elements", "span_s"),
    [
        ("meo", {"a_km": 26560, "e": 0.01, "i_deg": 55}, 600),
        ("heo", {"a_km": 24400, "e": 0.72, "i_deg": 7, "anomaly": 2.5}, 600),
        ("heo", {"a_km": 26560, "e": 0.7, "i_deg": 63.4, "anomaly": 0.6}, 600),
        ("geo", {"e": 0.05}, 3600),
    ],
)
def test_bisection_in_other_regions_and_on_long_tracklets(region, elements, span_s):
    orbit = overhead(SOLSTICE, **elements)
    turns = round(2 * 86400 / period(orbit))
    row = outcome(pair(orbit, (turns + 0.03) * period(orbit), span_s=span_s, points=15), region=region)
    assert row["correlated"]
    assert row["a_km"] == pytest.approx(elements.get("a_km", 42164), rel=0.005)


def test_the_published_variant_finds_the_pairs_of_the_thesis_cells():
    """Mann (2025, table 5.2) misses none of these."""
    cells = {"amr_m2_kg": [0.01, 0.1, 1], "revolutions": [0, 1, 2], "pairs": 7, "decoys": 0, "seed": 1}
    trials = run_study({"methods": "bisection-published", **cells}).trials
    assert len(trials) == 63
    assert trials["verified"].mean() >= 0.95


def test_only_shooting_follows_a_light_fragment():
    orbit = overhead(SOLSTICE, e=0.05, amr=20.0)
    observed = pair(orbit, 3.0 * period(orbit))
    assert not outcome(observed, "lambert")["correlated"]
    assert outcome(observed, "newton")["correlated"]
    assert outcome(observed)["amr_m2_kg"] == pytest.approx(20, abs=3)
    assert outcome(observed, amr_m2_kg=0.02, discriminator="attributable")["reason"] == OVER_THRESHOLD


@pytest.mark.parametrize("method", METHODS)
def test_no_method_joins_two_planes(method):
    one, other = overhead(SOLSTICE, i_deg=5.0), overhead(SOLSTICE, i_deg=5.4)
    row = outcome(observations(track(one, "A", 0), track(other, "B", 90000)), method, amr_m2_kg=0.02)
    assert not row["correlated"]
    assert row["propagations"] or method == "lambert"


@pytest.mark.parametrize("method", METHODS)
def test_an_object_that_cannot_arrive_in_time_gets_a_reason(method):
    one, ahead = overhead(SOLSTICE, i_deg=0.01), overhead(SOLSTICE + 4 * 3600, i_deg=0.01)
    rows = track(ahead, "B", 0)
    rows["ra_deg"] = (rows["ra_deg"] - 50) % 360
    row = outcome(observations(track(one, "A", 0), rows), method, region="thesis")
    assert row["reason"] in (NO_BRACKET, NO_TRANSFER, OVER_THRESHOLD)


@pytest.mark.parametrize("method", ["bisection", "newton", "lambert"])
def test_recall_on_a_part_of_the_grid(shared_data, method):
    folder = shared_data / "grid"
    truth = pd.read_csv(folder / "truth.csv")
    truth = truth[::8] if method == "bisection" else truth.query("revolutions == 0 and amr_m2_kg <= 1")
    observed = read_observations(folder / "observations.csv", folder / "stations.csv")
    found = correlate(observed, truth[["first", "second"]], method=method, region="thesis", propagator="compiled")
    correlated, same = found.pairs["correlated"].to_numpy(), truth["same_object"].to_numpy()
    assert correlated[same].mean() >= 0.97
    assert not correlated[~same].any()
