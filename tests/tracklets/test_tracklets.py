import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import SITE, SOLSTICE, observations, overhead, track

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import apparent_directions, sky_axes
from orekit_iod.kernels.measurement import TIME, WEIGHT
from orekit_iod.propagation import almanac, make_propagator
from orekit_iod.tracklets.preparation import prepare_tracklets


def errors(orbit, attributable):
    """Angles and rates of an attributable less the true ones."""
    times = attributable.epoch_s + np.array([-1.0, 0.0, 1.0])
    states = make_propagator().propagate(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, times)[0]
    before, now, after = apparent_directions(states, almanac.station_states(SITE, times)[:, :3])
    axes = np.array(sky_axes(now))
    return np.concatenate([axes @ (attributable.direction - now), axes @ (attributable.rate - (after - before) / 2)])


@pytest.mark.parametrize(("a_km", "i_deg", "span_s"), [(42164, 5, 150), (42164, 40, 3600), (26560, 55, 600)])
def test_an_attributables_covariance_is_honest_for_short_and_long_tracklets(a_km, i_deg, span_s):
    orbit = overhead(SOLSTICE, a_km, 0.1, i_deg)
    tracks = [track(orbit, f"T{k}", 0, span_s=span_s, points=15, propagator="compiled") for k in range(150)]
    attributables = prepare_tracklets(observations(*tracks)).attributables
    misses = [errors(orbit, attributables[k]) for k in range(150)]
    chi2 = [miss @ np.linalg.solve(attributables.covariance[k], miss) for k, miss in enumerate(misses)]
    assert np.mean(chi2) == pytest.approx(4, abs=0.7)


def test_two_normal_points_lie_one_standard_deviation_from_the_mean_time():
    rows = track(overhead(SOLSTICE), "A", 0, noise=0)
    normal = prepare_tracklets(observations(rows)).normal.rows
    assert normal[:, TIME] - rows.time_s.mean() == pytest.approx(np.array([-1, 1]) * rows.time_s.std(ddof=0))
    assert np.sum((normal[:, WEIGHT] * ARCSEC) ** 2) == pytest.approx(len(rows))


@given(st.integers(0, 9), st.floats(15, 5000), st.integers(0, 99))
def test_one_wild_point_is_rejected_wherever_it_lies(where, jump_arcsec, seed):
    rows = track(overhead(SOLSTICE), "A", 0, points=10, noise=0.5, seed=seed, propagator="compiled")
    rows.loc[where, "dec_deg"] += jump_arcsec / 3600
    assert prepare_tracklets(observations(rows)).raw.rows[:, TIME].tolist() == rows.time_s.drop(where).tolist()


def test_a_noisy_tracklet_is_kept_with_wider_errors():
    tracks = [track(overhead(SOLSTICE), f"T{k}", 0, points=12, noise=4, propagator="compiled") for k in range(40)]
    table = prepare_tracklets(observations(*tracks)).table
    assert len(table) == 40
    assert table.noise_factor.median() == pytest.approx(4, rel=0.2)


def test_unusable_tracklets_are_set_aside_and_the_rest_go_on():
    orbit = overhead(SOLSTICE)
    mixed, repeated = track(orbit, "mixed", 0, points=10), track(orbit, "repeated", 900, points=2, span_s=0)
    mixed.loc[::2, "dec_deg"] += 0.03
    tracks = mixed, track(orbit, "lone", 500, points=1), repeated, track(orbit, "good", 1000, points=2)
    tracklets = prepare_tracklets(observations(*tracks))
    reasons = dict(tracklets.set_aside.to_numpy())
    assert tracklets.names.tolist() == ["good"]
    assert "mixed or corrupt" in reasons["mixed"]
    assert "one point" in reasons["lone"]
    assert "same time" in reasons["repeated"]


def test_right_ascension_may_pass_through_zero():
    rows = track(overhead(SOLSTICE), "A", 0)
    turned = rows.assign(ra_deg=(rows.ra_deg - rows.ra_deg.mean()) % 360)
    rates = [prepare_tracklets(observations(table)).attributables.sky_rates for table in (rows, turned)]
    assert rates[1] == pytest.approx(rates[0], abs=1e-12)


def test_one_smoothed_point_with_its_rates_is_a_tracklet():
    rates = {"ra_rate_arcsec_s": 14.9, "dec_rate_arcsec_s": -1.2, "rate_sigma_arcsec_s": 0.02}
    attributable = prepare_tracklets(
        observations(track(overhead(SOLSTICE), "A", 0, points=1).assign(**rates))
    ).attributables
    assert attributable.sky_rates[0] / ARCSEC == pytest.approx([14.9, -1.2], abs=1e-3)
    assert np.sqrt(np.diag(attributable.covariance[0])) / ARCSEC == pytest.approx([1, 1, 0.02, 0.02])
