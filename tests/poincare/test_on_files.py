import json

import numpy as np
import pandas as pd
import pytest
from synthetic import EQUINOX, SITE, observations, overhead, pair, track

from orekit_iod import InputError, Orbit, correlate, read_observations
from orekit_iod.constants import DAY, MU
from orekit_iod.core.orbit import keplerian_elements
from orekit_iod.formats.observations.stations import stations_csv
from orekit_iod.pipelines.poincare_posterior import poincare_posterior

ORBIT = overhead(EQUINOX, e=0.05)


def catalogue(path, orbit):
    """An OMM of the orbit. Osculating GCRF elements pass for mean ones within the prior's allowance."""
    a, e, *angles = keplerian_elements(orbit.state_si)
    names = ["INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY"]
    record = {"NORAD_CAT_ID": 1, "EPOCH": orbit.epoch_utc, "MEAN_MOTION": np.sqrt(MU / a**3) * DAY / 2 / np.pi}
    path.write_text(json.dumps([record | {"ECCENTRICITY": e} | dict(zip(names, np.degrees(angles), strict=True))]))
    return path


@pytest.fixture(scope="module")
def night():
    tracks = [track(ORBIT, name, hours * 3600) for name, hours in zip(["A", "$B^$", "C"], (0, 2, 5), strict=True)]
    return observations(*tracks, track(overhead(EQUINOX, i_deg=9), "other", 3 * 3600))


@pytest.mark.parametrize(("hours", "amr"), [(3, 0.02), (26, 10.0)])
def test_a_pair_gets_its_orbit(hours, amr):
    orbit = overhead(EQUINOX, e=0.1, amr=amr)
    ((_, row),) = correlate(pair(orbit, hours * 3600), method="poincare").pairs.iterrows()
    assert np.linalg.norm(Orbit.from_row(row).state_si[:3] - orbit.state_si[:3]) < 4e3 * row["position_sigma_km"]


def test_the_tle_prior_keeps_only_catalogued_objects(night, cli, tmp_path):
    night.to_frame().to_csv(tmp_path / "o.csv", index=False)
    (tmp_path / "s.csv").write_text(stations_csv({SITE.name: SITE}))
    start = [
        "correlate",
        tmp_path / "o.csv",
        "--stations",
        tmp_path / "s.csv",
        "--out",
        tmp_path / "out",
        "--overwrite",
    ]
    for orbit, found in ((ORBIT, 3), (overhead(EQUINOX + 7200, e=0.05), 0)):
        status, text = cli(*start, "--method", "poincare", "--tle", catalogue(tmp_path / "c.json", orbit))
        assert (status, len(pd.read_csv(tmp_path / "out" / "pairs.csv"))) == (0, found)
    assert "no overlap near a catalogued orbit" in text
    assert str(tmp_path / "c.json") in json.loads((tmp_path / "out" / "run.json").read_text())["inputs"]
    status, text = cli(*start, "--tle", tmp_path / "c.json")
    assert status == 2
    assert "--method poincare" in text


def test_each_tracklet_and_the_prior_narrow_the_posterior(night, tmp_path):
    names = ["A", "$B^$", "C"]
    results = [poincare_posterior(night, names[:count], amr_m2_kg=0.02) for count in (1, 2, 3)]
    results.append(poincare_posterior(night, names[:1], tle=catalogue(tmp_path / "c.json", ORBIT)))
    sizes = [len(result.bins) for result in results]
    assert sizes[0] > sizes[1] > sizes[2] > 0
    assert sizes[3] < sizes[0] / 5
    assert all(result.holds(ORBIT) for result in results)
    assert results[2].orbits["a_km"].tolist() == pytest.approx([42164], abs=30)
    results[2].save(tmp_path / "out")
    assert (tmp_path / "out" / "projections.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(tmp_path / "out" / "bins.csv")["probability"].sum() == pytest.approx(1, abs=1e-5)


def test_different_objects_do_not_overlap(night, tmp_path):
    result = poincare_posterior(night)
    assert result.bins.empty
    assert result.orbits.empty
    assert "do not overlap" in result.summary()
    assert len(result.figure(ORBIT).axes) == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tracklets": ["Z"]}, 'no tracklet "Z"'),
        ({"tracklets": []}, "no tracklets"),
        ({"mapping": "cubic"}, "linear, exact"),
        ({"fineness": float("nan")}, "fineness"),
        ({"range_km": (5, 1)}, "smaller first"),
        ({"apogee_max_km": 100}, "perigee below"),
    ],
)
def test_bad_options_are_refused(night, options, words):
    with pytest.raises(InputError, match=words):
        poincare_posterior(night, **options)


def test_grid_pairs_under_one_revolution(shared_data):
    folder = shared_data / "grid"
    truth = pd.read_csv(folder / "truth.csv").query("revolutions == 0 and (amr_m2_kg <= 1 or not same_object)")
    found = (
        correlate(
            read_observations(folder / "observations.csv", folder / "stations.csv"),
            truth,
            method="poincare",
            propagator="compiled",
        )
        .pairs["correlated"]
        .to_numpy()
    )
    assert found[truth["same_object"]].mean() >= 0.95
    assert not found[~truth["same_object"]].any()
