"""The Kalman update of a stored orbit by a night's tracklets, which spares an update the fit of all the open nights.

Each object keeps its motion model. Whatever puts that model or the object's past in doubt leads to a fit instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.force_history import BALLISTIC, BURN_TIME, IMPULSIVE, TUMBLING
from orekit_iod.core.orbit import Orbit
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.motion.coasting import coasting
from orekit_iod.fitting.motion.continued import continued
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.smoother import ROUGH
from orekit_iod.fitting.verdict import widened
from orekit_iod.kernels.attributables import EPOCH
from orekit_iod.linking.continuity import Heir, LinkedObject
from orekit_iod.linking.nights import OPEN_NIGHTS
from orekit_iod.linking.survey import ESTABLISHED, Group, Survey, Track
from orekit_iod.propagation.trajectories import Trajectory

# Under this p-value, of the innovations or of the whole arc at a constant AMR, the motion model is chosen anew.
DOUBT = 0.02
# It is also chosen anew once in every such period of an object's life, so that each night is smoothed before it closes.
_REFIT_S = OPEN_NIGHTS * DAY
# The filter of a constant AMR has a fading memory, which stands for a radiation pressure that varies unseen and for
# station biases that do not average out. With an e-folding time of this share of the open arc, its sigmas match those
# of a fit of that arc.
_MEMORY_SHARE = 1 / 3
_MOST_FADING = 2.0  # e-foldings: after a longer gap, a fit would weigh the old arc no less
_AFTER_A_BURN = 5  # tracklets, which fix the new orbit so well that more would hardly change the burn's time or size


def carried_forward(
    survey: Survey, heir: Heir, angles_of: Callable[[Group], Angles], prior: Prior, epoch_s: float
) -> Orbit | None:
    """The stored orbit updated with the heir's new tracklets, at `epoch_s`; or None if the past must be fitted too."""
    track, earlier = heir.track, heir.earlier
    if track is None or earlier is None or track.members[: len(earlier.members)] != earlier.members:
        return None
    added = track.members[len(earlier.members) :]
    if not (added and _model_holds(survey, track, earlier)) or _due_for_a_fit(survey, earlier, epoch_s):
        return None
    stored = earlier.orbit
    if stored.wander:
        found = continued(angles_of(added), stored.wander, prior, survey.forces)
    else:
        memory_s = _MEMORY_SHARE * (stored.epoch_s - survey.attributables[track.members[0], EPOCH])
        faded = widened(stored, math.exp(min((epoch_s - stored.epoch_s) / memory_s, _MOST_FADING) / 2))
        prior = replace(prior, orbit=faded, varying_srp=False)
        found = coasting(angles_of(added), track.path, prior, survey.forces, ROUGH)
    return found.orbit(epoch_s) if found and found.p_value > DOUBT else None


def _model_holds(survey: Survey, track: Track, earlier: LinkedObject) -> bool:
    """Whether the object is established, and the search has found nothing that its stored motion model lacks."""
    orbit = earlier.orbit
    if len(earlier.members) < ESTABLISHED or not min(track.p_value, earlier.p_value) > DOUBT:
        return False
    if survey.forces.extra or Trajectory.fitted(orbit, survey.forces, "auto").propagator != "compiled":
        return False
    if track.kinds is not None and orbit.wander and orbit.behaviour in (BALLISTIC, IMPULSIVE):
        recent = len(earlier.members) - _AFTER_A_BURN
        recent_s = survey.attributables[earlier.members[recent], EPOCH]
        return not (track.kinds[recent:].any() or (orbit.wander.burns[:, BURN_TIME] > recent_s).any())
    if orbit.behaviour == TUMBLING:
        return track.kinds is None
    return orbit.behaviour == BALLISTIC and track.segments is None and bool(np.isfinite(track.score))


def _due_for_a_fit(survey: Survey, earlier: LinkedObject, epoch_s: float) -> bool:
    """Whether the object is young, or a new period of its life has begun.

    The second of the minute in which it was first seen sets the phase, so each night has an even share of these fits.
    """
    since_s = earlier.since_s or survey.attributables[earlier.members[0], EPOCH]
    ages = (np.array([earlier.orbit.epoch_s, epoch_s]) - since_s) / _REFIT_S
    before, now = np.floor(ages + since_s % 60 / 60)
    return bool(ages[0] < 1 or before != now)
