import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev
from synthetic import SITE, SOLSTICE, observations, track

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import from_sky, on_sky, ra_dec, sky_axes, sky_residuals, unit_vectors
from orekit_iod.formats.observations.files import read_observations
from orekit_iod.pipelines.smooth import smooth
from orekit_iod.tracklets.preparation import prepare_tracklets
from orekit_iod.tracklets.sightlines import observed_directions, observed_rates
from orekit_iod.tracklets.windows import split_windows

SPEED = 200 * ARCSEC


def great_circle(times, ra, dec, heading):
    """Directions and rates of a steady motion that passes a point at the solstice."""
    centre = unit_vectors(ra, dec)
    ahead = np.array([np.sin(heading), np.cos(heading)]) @ sky_axes(centre)
    angle = SPEED * (times[:, None] - SOLSTICE)
    return centre * np.cos(angle) + ahead * np.sin(angle), SPEED * (ahead * np.cos(angle) - centre * np.sin(angle))


def observed(path, errors_arcsec, sigma=2.0):
    times = SOLSTICE + 0.5 * (np.arange(len(errors_arcsec)) - len(errors_arcsec) / 2)
    true = great_circle(times, *path)[0]
    ra, dec = np.degrees(ra_dec(true + from_sky(true, errors_arcsec * ARCSEC)))
    rows = pd.DataFrame({"tracklet": "P", "time_s": times, "ra_deg": ra, "dec_deg": dec, "station": SITE.name})
    return observations(rows.assign(sigma_arcsec=sigma, object="", file="", line=np.arange(len(rows))))


def errors(result, path):
    table = result.observations.table
    directions, rates = great_circle(table["time_s"].to_numpy(), *path)
    found = observed_directions(table)
    return sky_residuals(found, directions) / ARCSEC, (observed_rates(table) - on_sky(found, rates)) / ARCSEC


@given(st.sampled_from([0.0, 1.0, 6.283]), st.sampled_from([-np.pi / 2, -0.3, 0.8, np.pi / 2]), st.floats(0, 6.3))
def test_exact_tracks_come_back_through_zero_and_the_poles(ra, dec, heading):
    angles, rates = errors(smooth(observed((ra, dec, heading), np.zeros((121, 2)))), (ra, dec, heading))
    assert len(angles) == 3
    assert max(np.abs(angles).max(), np.abs(rates).max()) < 0.005


@pytest.mark.parametrize("stated", [2.0, 1.0])
def test_the_papers_accuracy_and_honest_errors_despite_outliers(stated):
    random, path = np.random.default_rng(1), (1.0, 0.5, 1.0)
    noise, bad = random.normal(0, 2, (6000, 2)), random.choice(6000, 120, replace=False)
    noise[bad] += random.choice([-1, 1], (120, 2)) * 10 ** random.uniform(1.2, 4, (120, 1))
    result = smooth(observed(path, noise, stated))
    assert set(bad) <= set(result.outliers["line"])
    assert len(result.outliers) < 140
    assert len(result.attributables) == 150
    for found, column, limit in zip(
        errors(result, path), ("sigma_arcsec", "rate_sigma_arcsec_s"), (0.9, 0.09), strict=True
    ):
        assert found.std() < limit
        assert found.std() == pytest.approx(result.attributables[column].mean(), rel=0.15)


def test_a_window_gives_what_numpys_chebyshev_fit_gives():
    source = observed((1, 0.3, 1), np.random.default_rng(3).normal(0, 2, (37, 2)))
    times = source.table["time_s"] - SOLSTICE
    found = smooth(source).observations.table
    parts = [Chebyshev.fit(times, part, 2) for part in observed_directions(source.table).T]
    value, rate = (np.array([[part.deriv(k)(found["time_s"][0] - SOLSTICE) for part in parts]]) for k in (0, 1))
    np.testing.assert_allclose(observed_directions(found), value, atol=1e-3 * ARCSEC, rtol=0)
    np.testing.assert_allclose(observed_rates(found), on_sky(value, rate), atol=1e-4 * ARCSEC, rtol=0)


def test_a_window_and_a_tracklet_lose_the_same_outliers():
    random = np.random.default_rng(4)
    noise = random.normal(0, 2, (36, 2))
    noise[::4] += random.choice([-1, 1], (9, 2)) * random.uniform(30, 300, (9, 2))
    source = observed((1, 0.3, 1), noise)
    assert smooth(source).outliers["line"].tolist() == list(range(0, 36, 4))
    assert prepare_tracklets(source).raw.rows[:, 0].tolist() == source.table["time_s"].drop(range(0, 36, 4)).tolist()


def test_short_windows_keep_their_points_and_honest_errors_when_the_noise_is_understated():
    path = (1.0, 0.5, 1.0)
    result = smooth(observed(path, np.random.default_rng(5).normal(0, 2, (6000, 2)), sigma=1.0), window_s=5)
    assert len(result.outliers) < 30
    assert errors(result, path)[0].std() == pytest.approx(result.attributables["sigma_arcsec"].mean(), rel=0.1)


def test_points_that_share_a_time_are_fitted():
    table = observed((1, 0.3, 1), np.zeros((4, 2))).table.iloc[[0, 0, 1, 2, 3, 3]].reset_index(drop=True)
    table.loc[0, "dec_deg"] += 0.1
    result = smooth(observations(table))
    assert np.abs(errors(result, (1, 0.3, 1))[0]).max() < 0.005
    assert len(result.outliers) == 1


def test_a_noisy_window_is_rejected():
    noise = np.random.default_rng(2).normal(size=(120, 2)) * np.repeat([2, 8, 2], 40)[:, None]
    assert smooth(observed((1, 0, 1), noise)).windows["reason"].tolist() == ["", 'RMS over 5"', ""]


def test_too_few_points_are_a_result(tmp_path):
    result = smooth(observed((1, 0, 1), np.zeros((3, 2))))
    result.save(tmp_path)
    assert result.attributables.empty
    assert "fewer than 4 points" in result.summary()


@given(st.lists(st.floats(0.01, 100), max_size=60), st.none() | st.floats(0.1, 500))
def test_windows_hold_each_point_once(steps, window_s):
    times = np.cumsum([0.0, *steps])
    assert np.concatenate(split_windows(times, window_s)).tolist() == list(range(len(times)))


def test_the_output_is_read_back_unchanged_and_correlates(orbit, cli, tmp_path):
    passes = (track(orbit, name, start, points=200, span_s=100) for name, start in (("A", 0), ("B", 7200)))
    observations(*passes).to_frame().to_csv(tmp_path / "o.csv", index=False)
    pd.DataFrame([vars(SITE) | {"time_bias_s": 1.0, "aberration": "uncorrected"}]).to_csv(
        tmp_path / "s.csv", index=False
    )
    stations, written = ("--stations", tmp_path / "s.csv"), tmp_path / "out" / "attributables.csv"
    assert cli("smooth", tmp_path / "o.csv", *stations, "--out", written.parent)[0] == 0
    columns = ["ra_deg", "dec_deg", "ra_rate_arcsec_s", "rate_sigma_arcsec_s"]
    np.testing.assert_allclose(
        read_observations(written, stations[1]).table[columns], pd.read_csv(written)[columns], atol=1e-9, rtol=0
    )
    assert cli("correlate", written, *stations, "--out", tmp_path / "pairs")[0] == 0
    assert pd.read_csv(tmp_path / "pairs" / "pairs.csv")["correlated"].any()
