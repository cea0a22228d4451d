import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import EQUINOX, SOLSTICE, observations, overhead, pair, period, track

from orekit_iod import InputError, Orbit, correlate, read_observations
from orekit_iod.constants import DAY
from orekit_iod.core.resources import bundled

EXAMPLE = bundled("examples")
share = st.floats(0, 1)


@pytest.mark.parametrize("amr", [0.01, 1, 30])
@pytest.mark.parametrize("revolutions", [0.2, 1.002, 3.1, 6.99])
def test_a_pair_made_by_orekit_is_found_with_its_amr_unknown(amr, revolutions):
    orbit = overhead(EQUINOX, 42000, 0.2, amr=amr)
    result = correlate(pair(orbit, revolutions * period(orbit)), region="thesis")
    row = result.pairs.iloc[0]
    assert row.correlated
    assert row.revolutions == int(revolutions) or abs(revolutions - round(revolutions)) < 0.02
    errors = [
        np.linalg.norm(Orbit.from_row(row).state_si[:3] - orbit.state_si[:3]) for _, row in result.solutions.iterrows()
    ]
    assert min(errors / result.solutions.position_sigma_km) < 4e3


@pytest.mark.parametrize(
    ("region", "a_km", "e", "i_deg", "anomaly"),
    [
        ("meo", 26560, 0.01, 55, 1),
        ("heo", 24400, 0.72, 7, 2),
        ("heo", 24400, 0.72, 27, 4.5),
        ("heo", 26560, 0.72, 63, 3),
    ],
)
def test_ten_minute_tracklets_two_days_apart_on_other_orbits(region, a_km, e, i_deg, anomaly):
    orbit = overhead(SOLSTICE, a_km, e, i_deg, anomaly)
    solutions = correlate(pair(orbit, 2 * DAY - 1500, span_s=600, points=11), region=region).solutions
    assert solutions.a_km[0] == pytest.approx(a_km, rel=0.003)


@given(share, share, st.floats(0, 60), st.floats(0, 6.28), st.floats(0, 30), st.integers(0, 7), st.floats(-0.15, 0.15))
def test_any_pair_in_the_region_is_found(size, shape, i_deg, anomaly, amr, days, shift):
    orbit = overhead(EQUINOX, 38100 + 8200 * size, 0.29 * shape, i_deg, anomaly, amr)
    observed = pair(orbit, abs(days + shift) * period(orbit) + 600, propagator="compiled")
    assert len(correlate(observed, method="direct", propagator="compiled", false_rejection=1e-5).pairs) == 1


def test_listed_pairs_each_get_a_row_in_the_users_order():
    orbit, tilted = overhead(SOLSTICE), overhead(SOLSTICE, i_deg=8)
    tracks = track(orbit, "a", 0), track(orbit, "b", 9000), track(tilted, "c", 9900), track(orbit, "d", 99, points=1)
    listed = pd.DataFrame({"first": ["a", "b", "d"], "second": ["c", "a", "a"]})
    table = correlate(observations(*tracks), listed).pairs
    assert table[["first", "second"]].to_numpy().tolist() == listed.to_numpy().tolist()
    assert table.correlated.tolist() == [False, True, False]
    assert table.reason[2] == "tracklet set aside"
    assert table.x_km.notna().tolist() == [False, True, False]


def test_a_fixed_amr_is_kept_and_a_short_arc_admits_that_it_cannot_tell():
    observed = pair(overhead(SOLSTICE, amr=5), 1200)
    free, fixed = (correlate(observed, amr_m2_kg=amr).pairs.iloc[0] for amr in (None, 5))
    assert free.poorly_determined == "orbit amr"
    assert (fixed.amr_m2_kg, fixed.amr_sigma_m2_kg) == (5, 0)


@pytest.mark.parametrize("points", [1, 5])
def test_a_single_tracklet_gives_an_empty_table(points):
    result = correlate(observations(track(overhead(SOLSTICE), "a", 0, points=points)))
    assert result.pairs.empty
    assert "0 pairs tested" in result.summary()


@pytest.mark.parametrize(
    "options", [{"method": "gauss"}, {"propagator": "sgp4"}, {"amr_m2_kg": -1}, {"false_rejection": 0}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        correlate(pair(overhead(SOLSTICE), 1200), **options)


def test_the_example_by_command_and_by_function_on_one_core(cli, tmp_path):
    files = EXAMPLE / "observations.csv", EXAMPLE / "stations.csv"
    status, printed = cli("correlate", files[0], "--stations", files[1], "--out", tmp_path / "out")
    assert status == 0, printed
    table = pd.read_csv(tmp_path / "out" / "pairs.csv")
    objects = pd.read_csv(EXAMPLE / "truth_tracklets.csv").set_index("tracklet")["object"]
    true = objects[table["first"]].to_numpy() == objects[table["second"]].to_numpy()
    assert true.sum() >= 0.98 * sum(count * (count - 1) // 2 for count in objects.value_counts())
    assert table.log_likelihood[true].median() > table.log_likelihood[~true].median() or true.all()
    assert correlate(read_observations(*files), workers=1).pairs.x_km.tolist() == pytest.approx(
        table.x_km.tolist(), rel=1e-14
    )
    run = json.loads((tmp_path / "out" / "run.json").read_text(encoding="utf-8"))
    assert len(run["inputs"]) == 2
    assert "eigen-6s.gfc" in run["data"]

    status, printed = cli("correlate", files[0], "--stations", files[1], "--out", tmp_path / "out")
    assert status == 2
    assert "--overwrite" in printed


def test_the_true_pairs_of_a_real_night(shared_data):
    night = shared_data / "real" / "geo-night"
    observed = read_observations(night / "observations.csv", night / "stations.csv")
    assert correlate(observed, night / "pairs.csv").pairs.correlated.mean() >= 0.97
