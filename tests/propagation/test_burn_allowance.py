"""The forecast of a kept satellite against random burns, carried by Hill's equations."""

import numpy as np
import pytest
from synthetic import SOLSTICE, overhead

from orekit_iod import Assumptions, ForceModel, Orbit
from orekit_iod.constants import DAY, EARTH_RATE
from orekit_iod.core.force_history import BURN_SIZE, IMPULSIVE, SEGMENT_S, ForceHistory
from orekit_iod.core.orbit import orbit_axes
from orekit_iod.fitting.burns import manoeuvre_noise_of
from orekit_iod.kernels.layout import CHANGES, PROCESS_SIZE
from orekit_iod.propagation.trajectories import Trajectory

START_S = SOLSTICE // SEGMENT_S * SEGMENT_S
DRAWS = 20_000


def drifted(turn):
    return 4 * np.sin(turn) - 3 * turn


def offsets_m(random, days, every_days, size_m_s, response):
    owners = np.repeat(np.arange(DRAWS), random.poisson(days / every_days, DRAWS))
    turns = EARTH_RATE * random.uniform(0, days * DAY, len(owners))
    return np.bincount(owners, random.choice([-size_m_s, size_m_s], len(owners)) * response(turns), DRAWS) / EARTH_RATE


@pytest.mark.parametrize(("days", "least"), [(1, 0.94), (2, 0.98), (3, 0.98), (7, 0.98)])
def test_the_ellipse_holds_satellites_that_burn_as_usual_and_is_not_needlessly_wide(days, least):
    state = overhead(START_S, a_km=42164, e=0, i_deg=0).state_si
    known = np.zeros((1, CHANGES, CHANGES)), np.zeros((2, PROCESS_SIZE, PROCESS_SIZE))
    manoeuvre_noise = manoeuvre_noise_of(np.empty((0, BURN_SIZE)), 0.0, Assumptions())
    history = ForceHistory(
        np.r_[START_S, state, 0, 0, 0][None], np.zeros((1, 12)), *known, 0.0, 1.0, IMPULSIVE, manoeuvre_noise
    )
    path = Trajectory(Orbit(START_S, state, 0.0, np.eye(7), history), ForceModel())
    time = np.array([START_S + days * DAY])
    axes = orbit_axes(path.states(time))[0]
    sigmas = np.sqrt(np.diag(axes @ path.covariances(time)[0, :3, :3] @ axes.T))[1:]

    random = np.random.default_rng(0)
    along = offsets_m(random, days, 9, 0.06, drifted)
    along += offsets_m(random, days, 18, 0.06, drifted)  # the east-west burns that come with north-south ones
    across = offsets_m(random, days, 18, 2.0, np.sin)
    assert np.mean(np.hypot(along / sigmas[0], across / sigmas[1]) < 3) > least
    assert (sigmas < 1.5 * np.std([along, across], axis=1)).all()
