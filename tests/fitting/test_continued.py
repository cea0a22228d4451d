"""A fit that is continued from its last state, against the truth and against one fit of all the nights."""

import numpy as np
import pytest
from fragments import FORCES, NIGHTS, PRIOR, sightings, true_segments

from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.motion.coasting import coasting
from orekit_iod.fitting.motion.continued import continued
from orekit_iod.propagation.segments import segment_states
from orekit_iod.propagation.trajectories import Trajectory
from orekit_iod.tracklets.preparation import prepare_tracklets


def nights(truth, which):
    tracklets = prepare_tracklets(sightings(truth, which))
    return Angles.of(tracklets.normal, np.arange(len(tracklets)))


def carried(truth):
    """The estimate of the first nights, continued through each of three more in turn."""
    found = coasting(nights(truth, range(NIGHTS)), truth, PRIOR, FORCES)
    for night in range(NIGHTS, NIGHTS + 3):
        found = continued(nights(truth, [night]), found.history, PRIOR, FORCES)
        assert found.p_value > 1e-3
    return found


@pytest.mark.parametrize(("process_sigma", "behaviour"), [(0.0, "ballistic"), (1.0, "tumbling")])
def test_it_is_about_as_good_and_as_sure_as_a_fit_of_all_the_nights(process_sigma, behaviour):
    truth = true_segments(process_sigma)
    everything = nights(truth, range(NIGHTS + 3))
    epoch_s = everything.middles_s[-1]
    orbit = carried(truth).orbit(epoch_s)
    fitted = coasting(everything, truth, PRIOR, FORCES).orbit(epoch_s)
    assert orbit.behaviour == fitted.behaviour == behaviour
    miss = orbit.state_si - segment_states(FORCES, truth, np.array([epoch_s]))[0]
    assert miss @ np.linalg.solve(orbit.covariance_si[:6, :6], miss) < 22  # χ² with six degrees of freedom, at 0.999
    ratios = np.sqrt(np.diag(orbit.covariance_si) / np.diag(fitted.covariance_si))[:6]
    assert np.all((ratios > 0.7) & (ratios < 1.5))


def test_another_object_does_not_continue_it():
    truth = true_segments()
    history = coasting(nights(truth, range(NIGHTS)), truth, PRIOR, FORCES).history
    found = continued(nights(true_segments(2.0), [NIGHTS]), history, PRIOR, FORCES)
    assert found is None or found.p_value < 1e-6


def test_the_path_has_no_step_where_an_update_began():
    found = carried(true_segments())
    trajectory = Trajectory(found.orbit(found.history.times_s[-1]), FORCES)
    seams_s = found.history.times_s[1:]

    def largest_step_m(states_at):
        before, after = (states_at(seams_s + shift_s) for shift_s in (-1e-3, 0))
        return np.abs(after[:, :3] - before[:, :3] - 1e-3 * after[:, 3:]).max()

    assert largest_step_m(trajectory.states) < 15 < largest_step_m(trajectory.smoothed)
