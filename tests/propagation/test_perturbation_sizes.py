"""The sizes that the cheap tests allow for, against what Orekit's forces do to an object in ten seconds."""

import numpy as np
import pytest
from numba import njit

from orekit_iod.constants import DAY, MU
from orekit_iod.core.angles import normalised
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.time import parse_utc
from orekit_iod.kernels.perturbations import oblateness, sunlight, tides
from orekit_iod.propagation import almanac, make_propagator

GEO_M = 42164e3
STEP_S = 10.0
NONE = {"degree": 0, "sun": False, "moon": False, "radiation_pressure": False}


def acceleration(epoch_s, position_m, amr_m2_kg=0.0, **forces):
    velocity = normalised(np.cross(position_m, [0.3, 0.5, 0.8])) * np.sqrt(MU / np.linalg.norm(position_m))
    state = np.concatenate([position_m, velocity])
    perturbed, plain = (
        make_propagator("numerical", ForceModel(**model)).propagate(epoch_s, state, amr_m2_kg, [epoch_s + STEP_S])[0, 0]
        for model in (NONE | forces, NONE)
    )
    return np.linalg.norm((perturbed - plain)[3:]) / STEP_S


@pytest.mark.parametrize("radius_m", [7000e3, 26560e3, GEO_M])
@pytest.mark.parametrize(("up", "share"), [([0.0, 0.0, 1.0], 1.0), ([1.0, 0.0, 0.0], 0.5)])
def test_oblateness_over_the_pole_and_the_equator(radius_m, up, share):
    found = acceleration(parse_utc("2025-03-20"), radius_m * np.array(up), degree=2, order=0)
    assert found == pytest.approx(share * oblateness(radius_m), rel=2e-3)


def test_tides_at_a_new_moon_near_perigee_and_perihelion():
    epoch = parse_utc("2014-01-01T11:14")
    position = GEO_M * normalised(almanac.sun_positions(np.array([epoch]))[0])
    near, far = (acceleration(epoch, side * position, sun=True, moon=True) / tides(GEO_M) for side in (1, -1))
    assert 6 / 7 < far < 1 < near < 8 / 7
    assert (near + far) / 2 == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("days", "share"), [(0, 1.034), (90, 1.0)])
def test_sunlight_at_perihelion_and_at_the_mean_distance(days, share):
    found = acceleration(parse_utc("2025-01-04") + days * DAY, np.array([0, 0, GEO_M]), 10.0, radiation_pressure=True)
    assert found == pytest.approx(share * sunlight(10.0), rel=2e-3)


def test_kernels_get_the_same_sizes():
    def total(radius_m, amr_m2_kg):
        return oblateness(radius_m) + tides(radius_m) + sunlight(amr_m2_kg)

    assert njit(total)(GEO_M, 1.0) == pytest.approx(total(GEO_M, 1.0), rel=1e-14)
