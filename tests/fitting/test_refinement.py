from dataclasses import replace

import numpy as np
import pytest
from synthetic import SITE, SOLSTICE, observations, overhead, period, track

from orekit_iod import ForceModel, Region, make_propagator
from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import apparent_directions
from orekit_iod.core.orbit import keplerian_elements
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.refinement import refine
from orekit_iod.kernels.measurement import DIRECTION, OBSERVER, TIME
from orekit_iod.tracklets.preparation import prepare_tracklets

PRIOR = Prior(region=Region())


def refined(orbit, revolutions, trials, shared_arcsec=0.0, confirm=None):
    """Many noisy copies of one object's tracklets, each set refined from the true orbit."""
    offsets = np.random.default_rng(1).normal(0, shared_arcsec / 3600, (trials, len(revolutions), 2))
    tracks = []
    for (trial, k), _ in np.ndenumerate(offsets[..., 0]):
        rows = track(orbit, f"{trial:03}-{k}", revolutions[k] * period(orbit), propagator="compiled")
        tracks.append(
            rows.assign(ra_deg=rows.ra_deg + offsets[trial, k, 0], dec_deg=rows.dec_deg + offsets[trial, k, 1])
        )
    tracklets = prepare_tracklets(observations(*tracks, site=replace(SITE, tracklet_sigma_arcsec=shared_arcsec)))
    seeds = np.tile([orbit.epoch_s, *orbit.state_si, orbit.amr_m2_kg], (trials, 1))
    groups = np.argsort(tracklets.names).reshape(trials, -1)
    return tracklets, refine(tracklets, groups, seeds, PRIOR, ForceModel(), confirm)


@pytest.mark.parametrize("revolutions", [[0, 0.2], [0, 1.01], [0, 0.1, 1, 2.1]])
def test_the_acceptance_test_rejects_no_more_than_its_stated_share(revolutions):
    _, fits = refined(overhead(SOLSTICE, e=0.1, amr=3), revolutions, 150)
    assert 0.1 < 1 - fits.accepted(0.2).mean() < 0.3


@pytest.mark.parametrize("shared_arcsec", [0, 2])
def test_the_covariance_matches_the_errors(shared_arcsec):
    orbit = overhead(SOLSTICE, e=0.1, amr=3)
    _, fits = refined(orbit, [0, 0.15, 0.9, 1.1, 2], 80, shared_arcsec)
    errors = fits.orbits[:, 1:] - [*orbit.state_si, orbit.amr_m2_kg]
    assert np.mean(
        np.sum(errors * np.linalg.solve(fits.covariances, errors[..., None])[..., 0], axis=1)
    ) == pytest.approx(7, abs=1.2)


def test_an_orbit_confirmed_by_dsst_fits_under_dsst():
    dsst = make_propagator("dsst")
    tracklets, fits = refined(overhead(SOLSTICE, e=0.1, amr=20), [0, 2.1], 1, confirm=dsst)
    rows, orbit = tracklets.raw.rows, fits.orbit(0)
    states = dsst.propagate(orbit.epoch_s, orbit.state_si, orbit.amr_m2_kg, rows[:, TIME])[0]
    misses = apparent_directions(states, rows[:, OBSERVER : OBSERVER + 3]) - rows[:, DIRECTION : DIRECTION + 3]
    assert fits.accepted().all()
    assert np.sqrt(np.sum(misses**2) / (2 * len(rows))) < 1.3 * ARCSEC


def test_an_orbit_held_at_the_regions_bound_keeps_its_whole_uncertainty():
    orbit = overhead(SOLSTICE, e=0.1)
    tracklets, free = refined(orbit, [0, 0.04], 1)
    a_km = keplerian_elements(free.orbits[0, 1:7])[0] / 1e3
    held = refine(tracklets, [[0, 1]], free.orbits, Prior(region=Region(a_max_km=a_km - 100)), ForceModel())
    assert keplerian_elements(held.orbits[0, 1:7])[0] / 1e3 == pytest.approx(a_km - 100, abs=5)
    assert np.diag(held.covariances[0]) == pytest.approx(np.diag(free.covariances[0]), rel=0.3)
