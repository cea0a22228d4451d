"""A forecast against draws of the push from the Matérn kernel, flown piece by piece."""

import numpy as np
import pytest
from fragments import FORCES
from synthetic import SOLSTICE, overhead

from orekit_iod.constants import DAY
from orekit_iod.core.force_history import AXIS_SHARES, SEGMENT_S, ForceHistory, matern
from orekit_iod.kernels.layout import CHANGES, MEAN_SRP, PROCESS_SIZE, SEGMENT_SRP, STATE_SIZE
from orekit_iod.kernels.segments import propagate_segments
from orekit_iod.propagation.compiled import dynamics
from orekit_iod.propagation.segments import forecast, segment_states, state_covariances

START_S = SOLSTICE // SEGMENT_S * SEGMENT_S
STATE = overhead(START_S, e=0.2).state_si
MEAN = np.array([10.0, 0.3, -0.2])
SWING, MEMORY_DAYS, STEPS, DRAWS = 1.0, 2.0, 12, 1500
KNOWN = np.array([[0.8, -0.5, 0.4], [0.6, 0.5, -0.4]])  # the push less its mean, and its slope by days


def kernel(days):
    x = np.sqrt(7) * np.abs(days) / MEMORY_DAYS
    return (1 + x + 2 * x**2 / 5 + x**3 / 15) * np.exp(-x)


def given_the_first_two(covariance):
    gain = np.linalg.solve(covariance[:2, :2], covariance[:2]).T
    return gain @ KNOWN, covariance - gain @ covariance[:2]


@pytest.mark.parametrize("sign", [1, -1], ids=["forwards", "backwards"])
def test_a_forecast_has_the_mean_and_covariance_of_flown_draws(sign):
    moving, left = given_the_first_two(matern(0.0, MEMORY_DAYS)[2])
    covariance = np.zeros((1, PROCESS_SIZE, PROCESS_SIZE))
    covariance[0, STATE_SIZE:MEAN_SRP, STATE_SIZE:MEAN_SRP] = SWING**2 * np.kron(left, np.diag(AXIS_SHARES))
    segment = np.r_[START_S, STATE, MEAN + moving[0]]
    known = covariance[:, :CHANGES, :CHANGES], covariance[[0, 0]]
    history = ForceHistory(segment[None], np.r_[moving[1:].ravel(), MEAN][None], *known, SWING, MEMORY_DAYS, True)
    end = np.array([START_S + sign * STEPS * SEGMENT_S])
    expected = forecast(FORCES, history, min(START_S, end[0]), max(START_S, end[0]))

    # Going back, the first piece to be flown is the one before the start.
    days = sign * (np.arange(STEPS) + (sign < 0)) * SEGMENT_S / DAY
    nudge = 1e-3
    times = np.r_[0, nudge, -nudge, days]
    mix = np.delete(np.eye(len(times)), 2, axis=0)
    mix[1, 1:3] = np.array([1, -1]) / (2 * nudge)
    means, spread = given_the_first_two(mix @ kernel(times[:, None] - times) @ mix.T)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(STEPS), spread[2:, 2:], (DRAWS, 3))
    srp_series = MEAN + means[2:] + SWING * np.sqrt(AXIS_SHARES) * draws.mT
    assert expected.segments[::sign][(sign < 0) :][:STEPS, SEGMENT_SRP] == pytest.approx(MEAN + means[2:], abs=1e-4)
    states = np.tile(STATE, (DRAWS, 1))
    model = dynamics(FORCES, *expected.times_s[[0, -1]])
    for step in range(STEPS):
        epochs = np.full(DRAWS, START_S + sign * step * SEGMENT_S)
        segments = np.column_stack([epochs, states, srp_series[:, step]])
        states = propagate_segments(model, segments, np.arange(DRAWS + 1), epochs + sign * SEGMENT_S)

    root = np.linalg.cholesky(state_covariances(FORCES, expected, end)[0, :3, :3])
    misses = np.linalg.solve(root, (states - segment_states(FORCES, expected.segments, end))[:, :3].T)
    assert np.abs(misses.mean(axis=1)).max() < 4 / np.sqrt(DRAWS)
    assert np.cov(misses) == pytest.approx(np.eye(3), abs=4 * np.sqrt(2 / DRAWS))
