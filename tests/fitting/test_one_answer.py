"""Jobs that several commands share must give them all the same answer."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic import SITE, SOLSTICE, observations, overhead, track

from orekit_iod import catalog, fit
from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import on_sky, sky_axes
from orekit_iod.core.forces import ForceModel
from orekit_iod.fitting.verdict import poor_amr, poor_position
from orekit_iod.propagation import almanac, make_propagator
from orekit_iod.tracklets.rates import rates_as_points
from orekit_iod.tracklets.sightlines import Sites, observed_directions


def dense_covariance(orbit, table, shared_arcsec):
    """Generalised least squares with the whole covariance of the angles written out, and Orekit's partials."""
    times = table["time_s"].to_numpy()
    states, partials = make_propagator("numerical").partials(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, times)
    lines = states[0, :, :3] - almanac.station_states(SITE, times)[:, :3]
    names = table["tracklet"].to_numpy()
    noise = (np.eye(len(times)) + shared_arcsec**2 * (names[:, None] == names)) * ARCSEC**2
    normal = np.zeros((7, 7))
    for axis in sky_axes(lines):
        design = np.einsum("ni,nik->nk", axis / np.linalg.norm(lines, axis=1, keepdims=True), partials[0, :, :3])
        normal += design.T @ np.linalg.solve(noise, design)
    return np.linalg.inv(normal)


@pytest.mark.parametrize("command", [fit, catalog])
def test_an_error_shared_by_a_tracklet_is_weighed_exactly(command, orbit):
    starts = [-7000, 0, 8000, 86400]
    tracks = [track(orbit, f"T{k}", start, span_s=600, noise=0.0) for k, start in enumerate(starts)]
    given = observations(*tracks, site=replace(SITE, tracklet_sigma_arcsec=3.0))
    (found,) = command(given).orbits.values()
    expected = dense_covariance(found, given.table, 3.0)
    assert np.sqrt(np.diag(found.covariance_si)) == pytest.approx(np.sqrt(np.diag(expected)), rel=0.03)


def test_a_rate_becomes_two_points_on_the_curved_track():
    orbit = overhead(SOLSTICE, a_km=12200, i_deg=52)

    def sight(times):
        states = make_propagator("compiled", ForceModel.two_body()).propagate(SOLSTICE, orbit.state_si, 0.0, times)[0]
        return Sites.at(SITE, np.asarray(times)).sight(states)

    def bend(rows, offsets):
        directions, rates = sight(rows["time_s"].to_numpy())
        return sight(rows["time_s"].to_numpy() + offsets)[0] - directions - rates * offsets[:, None]

    row = track(orbit, "A", 0, points=1, noise=0.0)
    rates = on_sky(*sight([SOLSTICE]))[0] / ARCSEC
    row = row.assign(ra_rate_arcsec_s=rates[0], dec_rate_arcsec_s=rates[1], rate_sigma_arcsec_s=0.02)

    def worst_miss(points):
        misses = observed_directions(points) - sight(points["time_s"].to_numpy())[0]
        return np.linalg.norm(misses, axis=1).max() / ARCSEC

    assert worst_miss(rates_as_points(row, np.array([True]))) > 5
    assert worst_miss(rates_as_points(row, np.array([True]), bend)) < 0.01


@pytest.mark.parametrize("gap_s", [1500, 3000, 9000])
def test_fit_flags_what_the_shared_verdict_calls_poor(gap_s):
    orbit = overhead(SOLSTICE, a_km=26500, i_deg=55)
    row = fit(observations(track(orbit, "A", 0), track(orbit, "B", gap_s))).objects.iloc[0]
    radius_km = np.linalg.norm(row[["x_km", "y_km", "z_km"]].to_numpy(float))
    assert ("poorly determined orbit" in row["flags"]) == poor_position(row["position_sigma_km"], radius_km)
    assert ("poorly determined AMR" in row["flags"]) == poor_amr(row["amr_sigma_m2_kg"], row["amr_m2_kg"])


def test_a_poor_position_is_judged_against_the_size_of_the_orbit():
    assert poor_position(110.0, [12_000.0, 42_164.0]).tolist() == [True, False]
