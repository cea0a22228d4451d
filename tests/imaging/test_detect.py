import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import GCRS
from astropy.time import Time
from astropy.utils import iers

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import apparent_directions, normalised, sky_axes, unit_vectors
from orekit_iod.core.errors import InputError
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.station import Station
from orekit_iod.core.time import parse_utc
from orekit_iod.formats.images.frames import read_frame
from orekit_iod.formats.observations.files import read_observations, write_observations
from orekit_iod.formats.observations.stations import stations_csv
from orekit_iod.imaging.detection import detect
from orekit_iod.imaging.simulation import observe, plant_streak, simulate_frame, simulate_handoff
from orekit_iod.imaging.view import FrameGeometry
from orekit_iod.propagation import almanac, make_propagator

PLACE = [147.8, 115.9]


def misses_arcsec(orbit, station, times_s, rows):
    states = make_propagator().propagate(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, times_s)[0]
    truth = apparent_directions(states, almanac.station_states(station, times_s)[:, :3])
    return np.linalg.norm(truth - unit_vectors(*np.radians(rows[["ra_deg", "dec_deg"]].to_numpy().T)), axis=1) / ARCSEC


def places(result):
    return result.detections[["x_px", "y_px"]].to_numpy()


def test_the_papers_handoff():
    case = simulate_handoff()
    result = detect(case.frame, case.tracklet, "SECOND")
    [row] = result.detections.itertuples()
    assert row.time_utc.endswith(":05.000000") and 6 < row.snr < 12 and row.p_value < 1e-4
    assert misses_arcsec(case.orbit, case.station, [case.orbit.epoch_s + 5], result.detections) < 200
    assert 11000 < result.region.a_min_km < 12658 < result.region.a_max_km < 15000
    assert result.particles["weight"].sum() == pytest.approx(1)
    orbit = Orbit.from_row(result.objects.iloc[0])
    error = (
        orbit.state_si - make_propagator().propagate(case.orbit.epoch_s, case.orbit.state_si, 0, orbit.epoch_s)[0, 0]
    )
    assert error @ np.linalg.solve(orbit.covariance_si[:6, :6], error) < 25


def test_a_streak_that_could_run_either_way_keeps_the_truth_in_the_region():
    case = simulate_handoff()
    options = {"size_px": 512, "peak_snr": 4, "tracking": (200, -35)}
    frame = simulate_frame(case.orbit, case.station, case.orbit.epoch_utc, **options)
    region = detect(frame, case.tracklet, case.station, particles=2000).region
    assert region.a_min_km < 12658 < region.a_max_km


@pytest.mark.parametrize("tracking", ["sidereal", "fixed", (15.0, 1.8), (-5.0, 8.0)])
@pytest.mark.parametrize("peak_snr", [0, 5, 300])
def test_one_streak_among_stars_gives_one_detection(scene, tracking, peak_snr):
    frame = scene.frame(peak_snr=peak_snr, tracking=tracking, stars=25, hot_pixels=20, seed=2)
    result = detect(frame, scene.orbit, scene.station, particles=500)
    assert len(result.detections) == bool(peak_snr) != bool(result.reason)
    if peak_snr:
        ends = result.observations.table
        assert np.abs(places(result) - PLACE).max() < 1
        assert (misses_arcsec(scene.orbit, scene.station, ends["time_s"], ends) < 4 * ends["sigma_arcsec"]).all()


def test_noise_alarms_no_more_often_than_allowed(scene):
    frames = (scene.frame(peak_snr=0, size_px=96, seed=seed) for seed in range(40))
    results = [detect(frame, scene.orbit, scene.station, particles=100, false_alarm=0.1) for frame in frames]
    assert sum(len(result.detections) for result in results) <= 4


def test_a_stopped_telescope_holds_the_ground_still(scene):
    view = FrameGeometry.of(scene.frame(), scene.station, "fixed")
    fixed = view.axis @ almanac.itrf_to_gcrf(view.middle_s)
    assert np.ptp(view.paths(almanac.itrf_to_gcrf(view.times_s) @ fixed), axis=0).max() < 0.01


def test_aberration_agrees_with_astropy(scene):
    frame = scene.frame()
    with iers.conf.set_temp("auto_download", False):
        apparent = frame.wcs.pixel_to_world(10, 20).transform_to(GCRS(obstime=Time(scene.start, scale="tdb")))
    view = FrameGeometry.of(frame, scene.station)
    assert np.linalg.norm(view.directions(np.array([10.0, 20.0])) - apparent.cartesian.xyz.value) < 0.1 * ARCSEC
    assert np.linalg.norm(view.aberration) > 20 * ARCSEC


def test_another_objects_streak_is_no_detection_and_hides_nothing(scene):
    other = replace(scene.orbit, state_si=scene.orbit.state_si + np.array([0, 0, 0, 0, 0, 1200.0]))
    for peak_snr in (0, 1.5):
        frame = plant_streak(scene.frame(peak_snr=peak_snr), other, scene.station, peak_counts=200, fwhm_px=2.5)
        result = detect(frame, scene.orbit, scene.station, particles=500)
        assert len(result.detections) == bool(peak_snr)
        assert (result.detections["dy_px"] < 12).all()


@pytest.mark.parametrize("profile", [[40], [8], [-40], [8, 12, 8]])
def test_a_bad_row_is_no_detection(scene, profile):
    orbit = replace(scene.orbit, state_si=scene.orbit.state_si * [1, 1, 1, 1, 1, 0])
    frame = scene.frame(orbit, peak_snr=0)
    frame.pixels[116 : 116 + len(profile)] += np.array(profile)[:, None]
    assert detect(frame, orbit, scene.station, particles=500).detections.empty


def test_two_neighbours_give_two_detections(scene):
    other = replace(scene.orbit, state_si=scene.orbit.state_si + np.array([0, 0, 2e4, 0, 0, 0]))
    frame = plant_streak(scene.frame(peak_snr=3), other, scene.station, peak_counts=15, fwhm_px=2.5)
    result = detect(frame, scene.orbit, scene.station, particles=500, test="fisher")
    assert len(result.detections) == result.observations.table["tracklet"].nunique() == 2
    assert np.abs(places(result)[0] - PLACE).max() < 2
    assert result.objects["position_sigma_km"].iat[0] < 21  # of 35 before: only the range is left open


def test_the_width_of_the_stars_is_measured(scene):
    frame = replace(scene.frame(fwhm_px=5, stars=80), fwhm_px=None)
    assert detect(frame, scene.orbit, scene.station, particles=100).search["fwhm_px"] == pytest.approx(5, rel=0.1)


def test_a_prior_that_misses_the_frame_is_a_result(scene, tmp_path):
    elsewhere = replace(scene.orbit, state_si=scene.orbit.state_si + np.array([0, 0, 5e6, 0, 0, 0]))
    result = detect(scene.frame(elsewhere), scene.orbit, scene.station, particles=200)
    result.save(tmp_path)
    assert "misses it by about 7" in result.summary()
    assert (tmp_path / "detections.csv").read_text().startswith("time_utc,ra_deg,dec_deg,snr,p_value")


@pytest.mark.parametrize(
    "options",
    [{"tracking": "fast"}, {"false_alarm": 0}, {"fwhm_px": np.nan}, {"name": "T9"}, {"region": "meo"}, {"seed": -1}],
)
def test_bad_options_are_refused(scene, options):
    with pytest.raises(InputError):
        detect(scene.frame(), scene.tracklet(), "HOME", particles=100, **options)


def test_a_blank_frame_is_refused(scene):
    with pytest.raises(InputError, match="blank"):
        detect(replace(scene.frame(), pixels=np.zeros((64, 64), "f4")), scene.orbit, scene.station)


@pytest.mark.parametrize("conventions", [{}, {"aberration": "uncorrected", "time_bias_s": 0.7}])
def test_the_command_writes_what_other_commands_read(scene, cli, tmp_path, conventions):
    station = replace(scene.station, **conventions)
    frame, prior, stations, out = (tmp_path / name for name in ("frame.fits", "prior.csv", "stations.csv", "out"))
    scene.frame(station=station, peak_snr=20, tracking="fixed").save(frame)
    write_observations(scene.tracklet(station=station), prior)
    stations.write_text(stations_csv(station))
    common = ["--stations", stations, "--station", "HOME", "--particles", 500]
    status, text = cli("detect", frame, "--prior", prior, *common, "--region", "geo", "--out", out)
    assert status == 0 and "Detected at" in text and (out / "detection.png").exists()
    assert str(frame) in json.loads((out / "run.json").read_text())["inputs"]
    ends = read_observations(out / "observations.csv", stations).table
    assert ends["time_s"].iat[0] == pytest.approx(parse_utc(scene.start) - station.time_bias_s, abs=1e-4)
    assert misses_arcsec(scene.orbit, station, ends["time_s"], ends).max() < 1
    assert (
        cli("correlate", prior, out / "observations.csv", "--stations", stations, "--out", tmp_path / "pairs")[0] == 0
    )
    assert pd.read_csv(tmp_path / "pairs" / "pairs.csv")["correlated"].tolist() == [True]
    status, text = cli("detect", frame, "--prior", out, *common, "--no-figure", "--out", tmp_path / "again")
    assert status == 0 and "Detected at" in text


def test_the_real_frame(shared_data):
    frame, station = read_frame(shared_data / "real/frames/streak.fits"), Station("SAAO", -32.38, 20.81, 1800)
    assert (frame.start_s, frame.exposure_s) == (parse_utc("2002-07-26T19:36:37"), 60)
    view = FrameGeometry.of(frame, station)
    position = view.observer_m[2] + 37e6 * view.directions(np.array([260.0, 180.0]))
    orbit = Orbit(view.middle_s, np.append(position, 3070 * sky_axes(normalised(position))[0]))
    tracklet = observe(orbit, station, view.middle_s - 3600 + 20.0 * np.arange(6))
    assert detect(frame, tracklet, station, particles=1500).detections.empty
    planted = plant_streak(frame, orbit, station, peak_counts=2.6, fwhm_px=4)
    [(x, y)] = places(detect(planted, tracklet, station, particles=1500))
    assert abs(x - 260) < 25 and abs(y - 180) < 1.5
