import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from initiation.inputs import detections, observed, top_groups, true_groups
from synthetic import EQUINOX, SITE, overhead, track

from orekit_iod import ForceModel, InputError, Orbit, Station, fit, predict, read_observations
from orekit_iod.core.resources import bundled
from orekit_iod.formats.observations.stations import stations_csv
from orekit_iod.linking.initiation.groups import assign
from orekit_iod.pipelines.initiate import initiate

TWO_BODY = ForceModel.two_body()
ORBITS = {
    "a": overhead(EQUINOX),
    "b": overhead(EQUINOX, 41000, 0.2, 12, amr=8),
    "c": overhead(EQUINOX, 44000, 0.05, 30),
}
HOURS = [0, 1.1, 2.5, 3.6, 5]


def three_objects(hours=HOURS, **options):
    return [detections(orbit, name, hours, **options) for name, orbit in ORBITS.items()]


@pytest.mark.parametrize(("forces", "i_deg"), [(TWO_BODY, 0.05), (ForceModel(), 0.05), (ForceModel(), 5)])
def test_the_cluster_gives_exactly_the_nine_groups(paper, forces, i_deg):
    result = initiate(paper.cluster(forces, seed=1, i_deg=i_deg))
    assert paper.is_exact(result)
    assert sum(result.verdicts.values()) == 7140
    assert (result.draws["rank"] == "likely").sum() == 36


def test_the_monte_carlo_rejects_the_bumped_observation(paper):
    good, bad = paper.monte_carlo(13)[-1]
    assert bad / (715 * 13) <= 0.0042
    assert good / (495 * 13) > 0.99


@settings(max_examples=20)
@given(st.floats(38500, 46000), st.floats(0, 0.29), st.floats(0, 80), st.floats(0, 6.28), st.floats(0.3, 7))
def test_gauss_gives_the_true_ranges(a_km, e, i_deg, anomaly, step_h):
    table = detections(
        overhead(EQUINOX, a_km, e, i_deg, anomaly), "x", step_h * np.array([0, 0.9, 2, 3.1]), forces=TWO_BODY, noise=0
    )
    draws = initiate(
        observed(table.assign(sigma_arcsec=0.01)), forces=TWO_BODY, draw_size=4, partitions=(2, 2, 3, 4)
    ).draws
    assert draws.filter(regex=r"range_\d").to_numpy().ravel() == pytest.approx(table["range_km"].to_numpy(), rel=1e-3)


def test_top_groups_get_orbits_and_strays_stay_out():
    tables = three_objects()
    strays = [detections(overhead(EQUINOX + 900 * k, i_deg=k), f"stray{k}", [0.4 * k]) for k in range(1, 8)]
    result = initiate(observed(*tables, *strays))
    assert top_groups(result.groups) == true_groups(*tables)
    placed = result.detections.set_index("tracklet")
    assert (placed["group"] == "").sum() == len(strays)
    for table, true in zip(tables, ORBITS.values(), strict=True):
        row = result.orbits.set_index("group").loc[placed.loc[table["tracklet"][0], "group"]]
        assert np.linalg.norm(Orbit.from_row(row).state_si[:3] - true.state_si[:3]) < 4e3 * row["position_sigma_km"]
        assert placed.loc[table["tracklet"], "range_km"].to_numpy() == pytest.approx(table["range_km"], rel=0.01)


def test_groups_grow_across_nights():
    tables = three_objects([*HOURS, 24.5, 27, 49, 74])
    assert top_groups(initiate(observed(*tables), max_span_h=8).groups) == true_groups(*tables)


@pytest.mark.parametrize(("a_km", "i_deg"), [(7200, 85), (42164, 1), (70000, 20)])
def test_observers_in_orbit(a_km, i_deg):
    tables = three_objects(observer=overhead(EQUINOX, a_km, 0, i_deg, latitude=1.5))
    assert top_groups(initiate(observed(*tables, sites=())).groups) == true_groups(*tables)


def test_two_stations_at_once():
    teide = Station("TEIDE", 28.3, -16.5, 2390.0)
    table = pd.concat([detections(ORBITS["a"], "x", [0, 2]), detections(ORBITS["a"], "y", [0, 2], site=teide)])
    assert top_groups(initiate(observed(table, sites=(SITE, teide))).groups) == true_groups(table)


def test_rates_narrow_the_bounds():
    plain, rated = (initiate(observed(*three_objects(rates=rates))) for rates in (False, True))
    assert top_groups(rated.groups) == top_groups(plain.groups)
    assert rated.verdicts["valid"] == 30
    assert rated.detections["range_max_km"].sum() < plain.detections["range_max_km"].sum()
    assert rated.detections["range_rate_max_km_s"].between(0.5, 5).all()
    assert plain.detections["range_rate_max_km_s"].isna().all()


def test_a_tracklet_is_one_detection_and_other_namesakes_are_told_apart(caplog):
    tracklets = [track(ORBITS["a"], f"T{k}", 5000 * k, propagator="compiled") for k in range(4)]
    result = initiate(observed(*tracklets, detections(ORBITS["c"], "c", HOURS).assign(tracklet="c")))
    assert top_groups(result.groups) == {
        frozenset(f"T{k}" for k in range(4)),
        frozenset(f"c#{k + 1}" for k in range(5)),
    }
    assert '"c#1"' in caplog.text


def test_results_do_not_depend_on_workers_or_on_the_order_of_rows():
    observations = observed(*three_objects())
    shuffled = replace(observations, table=observations.table.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(initiate(observations, workers=1).groups, initiate(shuffled, workers=3).groups)


def test_partitions_run_on_dask():
    distributed = pytest.importorskip("distributed")
    observations = observed(*three_objects())
    options = {"processes": False, "n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(protocol="tcp://", **options) as cluster, distributed.Client(cluster) as client:
        pd.testing.assert_frame_equal(initiate(observations, scheduler=client).groups, initiate(observations).groups)


def test_smaller_partitions_spare_lambert_solutions():
    coarse, fine = (
        initiate(observed(*three_objects()), partitions=cut).screens for cut in ((1, 1, 1, 1), (1, 1, 6, 4))
    )
    assert fine["lambert_solutions"].max() < coarse["lambert_solutions"].max() / 1.5
    fates = ["plane", "least_a", "least_e", "parabolic", "outside", "inside"]
    assert (fine[fates].sum(axis=1) == fine["hypotheses"]).all()


@given(st.lists(st.tuples(st.frozensets(st.integers(0, 7), min_size=2), st.floats(-5, 20)), max_size=7))
def test_the_assignment_is_the_best_of_all(claims):
    members, scores = [tuple(group) for group, _ in claims], np.array([score for _, score in claims])

    def total(flags):
        used = [k for group in itertools.compress(members, flags) for k in group]
        return scores[np.array(flags, dtype=bool)].sum() if len(used) == len(set(used)) else -np.inf

    best = max(map(total, itertools.product([False, True], repeat=len(claims))))
    assert total(assign(members, scores, 8)) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_draws": 20}, "--max-span-h"),
        ({"draw_size": 2}, "from 3 to 8"),
        ({"partitions": (1, 0, 1, 1)}, "positive whole"),
        ({"partitions": (2, 2)}, "four"),
        ({"max_span_h": float("nan")}, "cannot span"),
        ({"false_rejection": 1}, "between 0 and 1"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        initiate(observed(*three_objects()), **options)


@pytest.mark.parametrize(("count", "words"), [(600, "about .* draws"), (5000, "pairs, too many")])
def test_an_endless_input_is_refused_before_it_is_searched(count, words):
    with pytest.raises(InputError, match=words):
        initiate(observed(detections(ORBITS["a"], "x", np.linspace(0, 8, count), forces=TWO_BODY)))


@pytest.mark.parametrize(
    ("hours", "region", "said"),
    [(HOURS, "geo", "3 more likely"), ([0], "geo", "0 more likely"), (HOURS, "meo", "--region")],
)
def test_the_command(cli, tmp_path, hours, region, said):
    tables = three_objects(hours)
    observed(*tables).to_frame().to_csv(tmp_path / "o.csv", index=False)
    (tmp_path / "s.csv").write_text(stations_csv({SITE.name: SITE}))
    out = tmp_path / "out"
    status, text = cli(
        "initiate", tmp_path / "o.csv", "--stations", tmp_path / "s.csv", "--out", out, "--region", region
    )
    assert status == 0
    assert said in text
    groups = pd.read_csv(out / "groups.csv", dtype=str)
    assert list(groups) == ["group", "rank", "tracklet"]
    assert top_groups(groups) == (true_groups(*tables) if said.startswith("3") else set())
    assert json.loads((out / "run.json").read_text())["settings"]["draw_size"] == 3


def test_two_detections_a_night_suffice_even_for_light_fragments():
    folder = bundled("examples")
    lone = pd.read_csv(folder / "observations.csv").drop_duplicates("tracklet")
    objects = pd.read_csv(folder / "truth_tracklets.csv").groupby("object")
    result = initiate(read_observations(lone, folder / "stations.csv"))
    assert top_groups(result.groups) == true_groups(*(table for _, table in objects))


def test_the_groups_get_the_orbits_of_fit_and_other_commands_read_them(tmp_path):
    tables = three_objects()
    result = initiate(observed(*tables))
    result.save(tmp_path)
    assert result.orbits["fitted"].all() and "Fitted with Orekit: 3 of 3" in result.summary()
    group = result.detections.set_index("tracklet")["group"][tables[1]["tracklet"].iloc[0]]
    alone = fit(observed(tables[1]), ORBITS["b"]).objects.iloc[0]
    row = result.objects.set_index("object").loc[group]
    assert row["epoch_utc"] == alone["epoch_utc"]
    assert abs(row["x_km"] - alone["x_km"]) < 0.2 * alone["position_sigma_km"]
    last = tables[1].iloc[-1]
    for source in (result, tmp_path):
        said = predict(source, SITE, objects=group, times_utc=alone["epoch_utc"]).ephemeris.iloc[0]
        assert abs(said["dec_deg"] - last["dec_deg"]) * 3600 < 4
    assert "More likely groups" in (tmp_path / "report.html").read_text(encoding="utf-8")
