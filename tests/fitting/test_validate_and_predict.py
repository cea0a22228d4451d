from dataclasses import replace

import erfa
import numpy as np
import pandas as pd
import pytest
from synthetic import EQUINOX, SITE, SOLSTICE, overhead

from orekit_iod.constants import DAY
from orekit_iod.core.angles import ra_dec
from orekit_iod.core.errors import InputError
from orekit_iod.core.time import format_utc
from orekit_iod.fitting.residuals import ANGLES
from orekit_iod.products.comparison import compare
from orekit_iod.products.prediction import predict
from orekit_iod.products.validation import validate
from orekit_iod.tracklets.sightlines import observed_directions


def changed(nights, **columns):
    return replace(nights, table=nights.table.assign(**columns))


def test_an_offset_comes_back_with_its_sign(nights, orbit_files):
    result = validate(changed(nights, dec_deg=nights.table["dec_deg"] + 3 / 3600), orbit_files["cpf2"])
    station = result.stations.iloc[0]
    assert station[["mean_dra_cosdec_arcsec", "mean_ddec_arcsec", "scatter_arcsec"]].tolist() == pytest.approx(
        [0, 3, 1], abs=0.35
    )
    assert 0.003 < station["rms_rate_arcsec_s"] < 0.015  # 1" over seven points in 150 s gives 0.0076
    assert len(result.tracklets) == 9
    assert not result.hints


def test_a_fit_as_the_reference_gives_its_own_residuals(nights, fitted):
    np.testing.assert_allclose(validate(nights, fitted).residuals[ANGLES], fitted.residuals[ANGLES], atol=0.02)


def test_a_clock_that_runs_ahead_is_found(nights, orbit_files):
    station = validate(changed(nights, time_s=nights.table["time_s"] + 0.4), orbit_files["oem"]).stations.iloc[0]
    assert station["time_bias_s"] == pytest.approx(0.4, abs=3 * station["time_bias_sigma_s"])
    assert station["clock_alone_s"] == pytest.approx(0.4, abs=3 * station["clock_alone_sigma_s"])
    assert station["clock_alone_sigma_s"] < 0.05


@pytest.mark.parametrize(("sigma_m", "blames_station"), [(30.0, True), (1000.0, False)])
def test_one_object_judges_a_station_only_if_its_orbit_is_precise(nights, orbit, sigma_m, blames_station):
    reference = replace(orbit, covariance_si=np.diag([1.0, 1.0, sigma_m**2, 1e-12, 1e-12, 1e-12, 1e-12]))
    station = validate(changed(nights, time_s=nights.table["time_s"] + 30), {"one": reference}).stations.iloc[0]
    assert station["finding"] in (("clock", "clock or pointing") if blames_station else ("station or reference",))


@pytest.mark.parametrize("bias_s", [-1.2, 1.2, 37.0])
def test_a_large_clock_error_is_taken_neither_for_aberration_nor_for_pointing(nights, orbit_files, bias_s):
    result = validate(changed(nights, time_s=nights.table["time_s"] + bias_s), orbit_files["oem"])
    assert not result.hints
    assert result.stations["finding"][0] in ("clock", "clock or pointing")
    assert result.nights["night"].tolist() == ["2024-06-21", "2024-06-22", "2024-06-23"]


@pytest.mark.parametrize(("sign", "verdict"), [(-1, "uncorrected"), (1, "twice corrected")])
def test_aberration_is_recognised(nights, orbit_files, sign, verdict):
    beta = erfa.epv00(erfa.DJ00, nights.table["time_s"].to_numpy() / DAY)[1]["v"] / erfa.DC
    ra, dec = np.degrees(ra_dec(observed_directions(nights.table) + sign * beta))
    result = validate(changed(nights, ra_deg=ra, dec_deg=dec), orbit_files["oem"])
    assert result.stations["aberration_hint"].tolist() == [verdict]
    assert "aberration" in result.summary()


def test_the_object_must_be_clear(nights, orbit_files):
    with pytest.raises(InputError, match="nearest to the first observation is C01"):
        validate(changed(nights, object="other"), orbit_files["sp3"])
    assert validate(nights, orbit_files["sp3"]).tracklets["object"].tolist() == ["C01"] * 9
    with pytest.raises(InputError, match="one of: C01, C02"):
        validate(nights, orbit_files["sp3"], object="C03")
    with pytest.raises(InputError, match="never extrapolated"):
        validate(nights, orbit_files["opm"])
    labelled = changed(nights, object=np.where(nights.table["tracklet"] < "T3", "C01", "other"))
    assert validate(labelled, orbit_files["sp3"]).tracklets["tracklet"].tolist() == ["T0", "T1", "T2"]


def test_an_old_tle_of_another_object_draws_both_warnings(nights, tmp_path, caplog):
    header = "EPOCH,MEAN_MOTION,ECCENTRICITY,INCLINATION,RA_OF_ASC_NODE,ARG_OF_PERICENTER,MEAN_ANOMALY,NORAD_CAT_ID"
    (tmp_path / "omm.csv").write_text(f"{header}\n2024-06-01T00:00:00,1.0027,0,0,0,0,0,7\n")
    assert "half a degree" in validate(nights, tmp_path / "omm.csv").summary()
    assert "TLE of 00007 is 23.0 days old" in caplog.text


def test_an_orbit_one_second_ahead_is_ahead_along_the_track(orbit, orbit_files):
    errors = compare({"x": replace(orbit, epoch_s=SOLSTICE - 1)}, orbit_files["sp3"]).errors
    assert set(errors["reference"]) == {"C01"}
    assert errors["along_track_km"].to_numpy() == pytest.approx(3.07, abs=0.1)
    assert errors[["radial_km", "cross_track_km"]].abs().max().max() < 0.1
    with pytest.raises(InputError, match="outside"):
        compare({"x": orbit}, orbit_files["oem"], stop_utc="2024-06-26")


def test_a_saved_fit_is_validated_and_predicted(fitted, orbit_files, cli, tmp_path):
    fitted.save(saved := tmp_path / "fit")
    assert cli("validate", saved, "--reference", orbit_files["oem"], "--out", tmp_path / "v")[0] == 0
    row = pd.read_csv(tmp_path / "v" / "comparison.csv").iloc[0]
    assert row["within_3_sigma"] > 0.9
    assert row["epoch_distance_km"] < 1
    pd.DataFrame([vars(SITE)]).to_csv(tmp_path / "s.csv", index=False)
    command = "predict", saved, "--stations", tmp_path / "s.csv", "--start", "2024-06-25", "--stop", "2024-06-25T01:00"
    assert cli(*command, "--step-s", 600, "--out", tmp_path / "p")[0] == 0
    assert len(pd.read_csv(tmp_path / "p" / "ephemeris.csv")) == 7
    for bad in (["--step-s", 0], ["--step-s", 1e-9], ["--object", "nobody"], ["--stop", "2024-01-01"]):
        assert cli(*command, *bad, "--out", tmp_path / "q")[0] == 2
    assert cli(*command, "--out", saved, "--overwrite")[0] == 2


def test_predictions_match_orekits_horizon_and_their_own_rates(orbit, truth):
    from orekit_iod.orekit.context import GCRF, earth, to_date

    # isort: split
    from org.hipparchus.geometry.euclidean.threed import Vector3D
    from org.orekit.bodies import GeodeticPoint
    from org.orekit.frames import TopocentricFrame

    time = SOLSTICE + 5000
    table = predict({"x": orbit}, SITE, times_utc=format_utc([time - 5, time, time + 5])).ephemeris
    row = table.iloc[1]
    frame = TopocentricFrame(earth(), GeodeticPoint(*np.radians([SITE.lat_deg, SITE.lon_deg]), SITE.alt_m), "site")
    emitted = Vector3D(truth(time - row["range_km"] / 299792.458)[0, :3].tolist())
    seen = frame.getTrackingCoordinates(emitted, GCRF, to_date(time))
    expected = np.degrees([seen.getAzimuth(), seen.getElevation()])
    assert row[["azimuth_deg", "elevation_deg"]].tolist() == pytest.approx(expected, abs=1e-5)
    for name, up in (("ra", "dec"), ("dec", None), ("azimuth", "elevation"), ("elevation", None)):
        rate = np.diff(table[f"{name}_deg"][::2])[0] * 360 * (np.cos(np.radians(row[f"{up}_deg"])) if up else 1)
        assert row[f"{name}_rate_arcsec_s"] == pytest.approx(rate, abs=1e-3)


def test_the_predicted_ellipse_matches_a_cloud_of_orbits(fitted):
    orbit, when = replace(fitted.orbits["unnamed"], wander=None), {"times_utc": ["2024-06-27T12:00"]}
    draws = np.random.default_rng(0).normal(size=(7, 7))
    steps = (np.linalg.cholesky(orbit.covariance_si) @ np.linalg.qr(draws)[0]).T  # seven sigma points
    cloud = {
        str(k): replace(orbit, state_si=orbit.state_si + step[:6], amr_m2_kg=orbit.amr_m2_kg + step[6])
        for k, step in enumerate(steps)
    }
    row, table = predict({"mean": orbit}, SITE, **when).ephemeris.iloc[0], predict(cloud, SITE, **when).ephemeris
    offsets = [
        (table["ra_deg"] - row["ra_deg"]) * np.cos(np.radians(row["dec_deg"])),
        table["dec_deg"] - row["dec_deg"],
    ]
    axes, lengths, _ = np.linalg.svd(np.array(offsets) * 3600)
    assert row[["sigma_major_arcsec", "sigma_minor_arcsec"]].tolist() == pytest.approx(lengths, rel=0.01)
    assert row["sigma_angle_deg"] == pytest.approx(np.degrees(np.arctan2(*axes[:, 0])) % 180, abs=0.5)


def test_a_geostationary_eclipse_at_the_equinox_lasts_seventy_minutes():
    orbits = {"x": overhead(EQUINOX, i_deg=0.01)}
    table = predict(orbits, SITE, start_utc="2024-03-20T12:00", stop_utc="2024-03-21T12:00").ephemeris
    assert 68 <= (~table["sunlit"]).sum() <= 71
    assert table.loc[~table["sunlit"], "phase_angle_deg"].max() < 15
    assert 7 * 60 < table["visible"].sum() < 10 * 60
