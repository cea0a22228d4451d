"""Clock and pointing offsets, planted in tracklet means whose errors are drawn here."""

from types import SimpleNamespace

import numpy as np
import pytest

from orekit_iod.products.calibration import calibrate, calibration_lines
from orekit_iod.products.offset_likelihood import TrackletMeans

OFFSETS = ["time_bias_s", "east_bias_arcsec", "north_bias_arcsec"]
SIGMAS = ["time_bias_sigma_s", "east_bias_sigma_arcsec", "north_bias_sigma_arcsec"]


def calibrated(offsets, *, seed=0, spread_deg=60.0, shared=0.0, of_objects=0.0, wild=0.0, count=8, precise=True):
    """Eight objects, each seen three times a night. The reference claims a third of its true error `of_objects`."""
    random = np.random.default_rng(seed)
    nights = np.arange(len(offsets)).repeat(24)
    objects = np.arange(len(nights)) % 8
    headings = np.radians(spread_deg) * np.linspace(-1, 1, 8)[objects]
    ahead = np.column_stack([np.cos(headings), np.sin(headings)])
    true = np.array(offsets, dtype=float)[nights]
    residuals = true[:, 1:] - 15 * ahead * true[:, :1] + random.normal(0, np.hypot(0.4, shared), ahead.shape)
    residuals += ahead * random.normal(0, of_objects, 8)[objects, None]
    residuals[0] += wild
    errors = ahead[..., None] * [0, of_objects / 3, 0]
    means = TrackletMeans(
        residuals, 15 * ahead, np.full(len(nights), 0.16), errors, nights, objects % count, 0, precise
    )
    return calibrate(means, [f"night {k}" for k in range(len(offsets))])


@pytest.mark.parametrize(
    ("offsets", "finding"),
    [((0, 0, 0), "none"), ((0.2, 0, 0), "clock"), ((0, 2, 0), "pointing"), ((-0.2, 1, 3), "clock and pointing")],
)
def test_each_offset_is_found_as_what_it_is(offsets, finding):
    result = calibrated([offsets] * 2, wild=500.0)
    assert (result.station["finding"], result.station["separable"], len(result.steps)) == (finding, True, 0)
    for name, sigma, true in zip(OFFSETS, SIGMAS, offsets, strict=True):
        assert result.station[name] == pytest.approx(true, abs=3 * result.station[sigma])
    assert result.station["time_bias_sigma_s"] < 0.02


@pytest.mark.parametrize("offsets", [(0.3, 0, 0), (0, -4.5, 0)])
def test_objects_that_all_move_east_cannot_separate_them(offsets):
    station = calibrated([offsets], spread_deg=0.0).station
    assert (station["finding"], station["separable"]) == ("clock or pointing", False)
    assert station["time_bias_s"] == pytest.approx(offsets[0], abs=station["time_bias_sigma_s"])
    assert station["clock_alone_s"] == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(("offsets", "finding"), [([(2, 0, 0)] * 2, "clock"), ([(0, 0, 0), (2, 0, 0)], "varies")])
def test_what_only_two_objects_show_against_rough_orbits_is_not_put_down_to_the_station(offsets, finding):
    doubtful = calibrated(offsets, count=2, precise=False)
    assert doubtful.station["finding"] == doubtful.nights["finding"].iloc[-1] == "station or reference"
    assert "Apply no correction" in calibration_lines(SimpleNamespace(**doubtful.station), doubtful.steps)[-1]
    assert calibrated(offsets, count=3, precise=False).station["finding"] == finding
    assert calibrated(offsets, count=1, precise=True).station["finding"] == finding


def test_steps_are_named_by_night_and_kind():
    offsets = [(0, 0, 0), (0, 0, 0), (0.3, 0, 0), (0, 0, 0), (0, 0, 2), (0, 0, 2)]
    result = calibrated(offsets)
    assert result.nights["step"].tolist() == ["", "", "clock", "clock", "pointing", ""]
    assert result.steps["time_bias_s"].tolist() == pytest.approx([0.3, -0.3, 0], abs=0.05)
    assert (np.abs(result.nights[OFFSETS].to_numpy() - offsets) < 3.5 * result.nights[SIGMAS].to_numpy()).all()
    assert result.station["finding"] == "varies"
    assert result.station["time_bias_s"] == pytest.approx(0.3, abs=3 * result.station["time_bias_sigma_s"])


def test_a_long_campaign_shows_a_step_that_no_two_nights_do():
    (step,) = calibrated([(0, 0, 0)] * 20 + [(0.025, 0, 0)] * 20).steps.itertuples()
    assert step.night in ("night 19", "night 20", "night 21")
    assert step.time_bias_s == pytest.approx(0.025, abs=3 * step.time_bias_sigma_s)


@pytest.mark.parametrize("errors", [{"shared": 2.0}, {"of_objects": 5.0}])
def test_the_sigmas_cover_errors_that_nobody_stated(errors):
    results = [calibrated([(0, 0, 0)] * 2, seed=seed, **errors) for seed in range(6)]
    scores = [
        item.station[name] / item.station[sigma]
        for item in results
        for name, sigma in zip(OFFSETS, SIGMAS, strict=True)
    ]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.6
    assert not any(len(item.steps) for item in results)
