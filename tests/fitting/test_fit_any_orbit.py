"""`fit` on orbits that need Orekit: low perigees, and those beyond the compiled propagator."""

import json

import numpy as np
import pytest
from synthetic import SITE, SOLSTICE, observations, overhead
from true_paths import passes, seen, sigmas_off, true_path

from orekit_iod import Orbit, correlate, export_orbits, fit, predict, read_orbits, validate
from orekit_iod.constants import DAY
from orekit_iod.core.angles import unit_vectors
from orekit_iod.core.errors import InputError
from orekit_iod.core.time import format_utc

HOUR = 3600
TRANSFER = {"a_km": 24400, "e": 0.732, "i_deg": 27, "anomaly": 2}


@pytest.fixture(scope="module")
def transfer(tmp_path_factory):
    """A perigee 160 km high, in air that changes by a tenth every twelve hours."""
    path = true_path(overhead(SOLSTICE, **TRANSFER), 1.6 * DAY, [0.05, 0.055, 0.05])
    given = observations(seen(path, SOLSTICE + HOUR * np.array([0, 2, 10, 12, 22, 24])))
    folder = tmp_path_factory.mktemp("transfer")
    result = fit(given, amr_m2_kg=0.02)
    result.save(folder)
    return path, given, result, folder


def test_drag_is_solved_for_and_the_errors_are_as_claimed(transfer):
    path, _, result, _ = transfer
    row = result.objects.iloc[0]
    assert (row["tracklets"], row["behaviour"]) == (6, "ballistic")
    assert row["rms_arcsec"] < 1.2
    assert abs(row["drag_m2_kg"] - 0.05) < 2 * row["drag_sigma_m2_kg"] < 0.05
    assert row["position_sigma_km"] < 2
    assert (sigmas_off(result, path, SOLSTICE + HOUR * np.array([12, 24, 36])) < 3).all()


def test_a_folder_keeps_its_drag_for_validate_and_predict(transfer):
    path, given, result, folder = transfer
    assert json.loads((folder / "run.json").read_text())["format_version"] == 3
    checked = validate(given, folder).residuals["ddec_arcsec"]
    assert checked.to_numpy() == pytest.approx(result.residuals["ddec_arcsec"], abs=0.2)

    later = seen(path, [SOLSTICE + 35 * HOUR], points=1)
    row = predict(folder, SITE, times_utc=format_utc(later["time_s"])).ephemeris.iloc[0]
    ours, true = (unit_vectors(*np.radians([item["ra_deg"], item["dec_deg"]])) for item in (row, later.iloc[0]))
    assert np.degrees(np.linalg.norm(ours - true)) * 3600 < 3 * row["sigma_arcsec"] < 3600


def test_export_keeps_the_drag_whatever_the_propagator(transfer, caplog):
    _, _, result, folder = transfer
    orbit = read_orbits(folder).orbits["unnamed"]
    stop = orbit.epoch_s + 12 * HOUR
    files = export_orbits(folder, stop_utc=format_utc(stop)[0], propagator="compiled", step_s=3600).files
    assert f"DRAG_AREA = {orbit.drag.mean_m2_kg:.12e}" in files["unnamed.opm"]
    last = files["unnamed.oem"].split("\n\nCOVARIANCE_START")[0].splitlines()[-1].split()[1:4]
    expected = result.trajectories()["unnamed"].states(np.array([stop]))[0, :3] / 1e3
    assert np.array(last, dtype=float) == pytest.approx(expected, abs=0.01)
    assert "no drag term" in caplog.text


def test_a_row_keeps_the_mean_drag_and_a_damaged_file_is_refused(transfer, tmp_path):
    result = transfer[2]
    assert Orbit.from_row(result.objects.iloc[0]).drag.mean_m2_kg == result.objects["drag_m2_kg"][0]
    for file in transfer[3].glob("*.*"):
        (tmp_path / file.name).write_bytes(file.read_bytes()[: 100 if file.name == "drag.npz" else None])
    with pytest.raises(InputError, match=r"drag\.npz"):
        read_orbits(tmp_path)


def test_drag_that_is_left_out_is_named_with_the_perigee(transfer, caplog):
    night = observations(transfer[1].table.head(8))
    correlate(night, region="heo", propagator="compiled")
    predict({"bare": overhead(SOLSTICE, **TRANSFER)}, SITE, times_utc=format_utc([SOLSTICE]))
    assert caplog.text.count("km high, where there is drag") == 2
    assert "perigee 161 km high" in caplog.text
    assert "drag left out with a perigee" in fit(night, drag=False, amr_m2_kg=0.02).objects["flags"][0]


def test_a_low_circular_orbit_is_fitted_over_its_passes():
    path = true_path(overhead(SOLSTICE - 300, a_km=6750, e=0.002, i_deg=60, latitude=0.8), 0.4 * DAY, [0.02])
    starts = passes(path, SOLSTICE - 300, SOLSTICE + 0.33 * DAY, 100) - 30
    result = fit(observations(seen(path, starts, span_s=60)), amr_m2_kg=0.02)
    row = result.objects.iloc[0]
    assert row["tracklets"] == len(starts) >= 3
    assert abs(row["drag_m2_kg"] - 0.02) < 2 * row["drag_sigma_m2_kg"] < 0.02
    assert sigmas_off(result, path) < 3


@pytest.mark.parametrize(
    ("shape", "hours"),
    [
        ({"a_km": 30000, "e": 0.1, "i_deg": 180}, [0, 1, 2, 4]),
        ({"a_km": 500000, "e": 0.982, "i_deg": 50, "anomaly": -0.05}, [0, 2, 5, 9]),
    ],
)
def test_orekit_takes_over_where_the_compiled_propagator_cannot_go(shape, hours):
    path = true_path(overhead(SOLSTICE, amr=0, **shape), 0.6 * DAY)
    result = fit(observations(seen(path, SOLSTICE + HOUR * np.array(hours))), amr_m2_kg=0)
    row = result.objects.iloc[0]
    assert (row["tracklets"], row["flags"]) == (len(hours), "")
    assert row["e"] == pytest.approx(shape["e"], abs=0.002)
    assert (sigmas_off(result, path, SOLSTICE + HOUR * (hours[-1] + np.array([0, 3]))) < 3).all()
