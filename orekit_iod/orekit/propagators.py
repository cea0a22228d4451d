"""Orekit's numerical and DSST propagators, one orbit at a time."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats
from orekit_iod.core.forces import ForceModel
from orekit_iod.orekit import dynamics
from orekit_iod.orekit.atmosphere import drag_model
from orekit_iod.orekit.context import FIXED_ATTITUDE, bare_orbit, to_date, to_orbit
from orekit_iod.orekit.extra_forces import extra_models, one_at_a_time
from orekit_iod.orekit.limits import Limits
from orekit_iod.orekit.runtime import in_turn
from orekit_iod.orekit.sky import Sky

# isort: split
from java.lang import RuntimeException
from org.hipparchus.ode.nonstiff import DormandPrince853Integrator
from org.orekit.orbits import OrbitType, PositionAngleType
from org.orekit.propagation import PropagationType, SpacecraftState, ToleranceProvider
from org.orekit.propagation.numerical import NumericalPropagator
from org.orekit.propagation.semianalytical.dsst import DSSTPropagator

# Not Orekit's own exceptions alone: on a state that is not a number it also fails with a null pointer.
FAILURES = (RuntimeException,)
MIN_STEP_S = 1e-3
# Equinoctial elements are singular for a parabola and at an inclination of 180°, so near those the state is integrated.
_MOST_ECCENTRIC = 0.95
_MOST_INCLINED = math.radians(175)
_CARTESIAN_TOLERANCE = 0.01  # of the usual one, for the same accuracy
# Within this share of the semimajor axis the first step shrinks with the time scale of the motion. A whole step near a
# low perigee tries points under the ground, where Orekit's shadow and atmosphere raise an error.
_NEAR_PERIGEE = 0.8
_EQUINOX_S = 9210 * DAY  # in March 2025, when a geostationary orbit has eclipses
_shared_gravity_models = lru_cache(maxsize=64)(dynamics.gravity_models)


def step_control(name: str, period_s: float, shadow_check_s: float, amr_m2_kg: float = 1.0) -> tuple[float, float]:
    """The tolerance in metres and the longest step.

    A step that spans a shadow's edge is less exact than the integrator believes, so eclipses call for shorter ones,
    and for a tolerance that shrinks as the AMR grows: a grazing eclipse can hide between a step's stages.
    """
    if name == "dsst":
        return 0.1, period_s
    if math.isinf(shadow_check_s):
        return 1e-3, period_s / 10
    return 3e-4 / min(max(abs(amr_m2_kg), 0.3), 30.0), period_s / 24


def _coordinates(orbit: Any) -> Any:
    regular = orbit.getE() < _MOST_ECCENTRIC and orbit.getI() < _MOST_INCLINED
    return OrbitType.EQUINOCTIAL if regular else OrbitType.CARTESIAN


def _integrator(name: str, orbit: Any, shadow_check_s: float, amr_m2_kg: float) -> Any:
    tolerance_m, max_step_s = step_control(name, orbit.getKeplerianPeriod(), shadow_check_s, amr_m2_kg)
    coordinates = OrbitType.EQUINOCTIAL if name == "dsst" else _coordinates(orbit)
    tolerance_m *= _CARTESIAN_TOLERANCE if coordinates == OrbitType.CARTESIAN else 1
    tolerances = ToleranceProvider.getDefaultToleranceProvider(tolerance_m)
    absolute, relative = tolerances.getTolerances(orbit, coordinates, PositionAngleType.ECCENTRIC)
    integrator = DormandPrince853Integrator(MIN_STEP_S, max_step_s, absolute, relative)
    nearness = 1.0 if name == "dsst" else orbit.getPosition().getNorm() / (_NEAR_PERIGEE * abs(orbit.getA()))
    integrator.setInitialStepSize(max_step_s * min(nearness, 1.0) ** 1.5)
    return integrator


def numerical_propagator(
    forces: ForceModel,
    orbit: Any,
    epoch_s: float,
    srp: Sequence[float],
    shadow_check_s: float,
    *,
    body: Any = None,
    limits: Limits | None = None,
) -> Any:
    """Orekit's numerical propagator, with the radiation-pressure coefficients `srp` or else a `body` of Orekit's.

    With a `body`, `srp` only sets the tolerance. With `limits`, the propagator serves for one run. Without them it is
    for a user's own calls, and Ctrl-C does not interrupt it.
    """
    integrator = _integrator("numerical", orbit, shadow_check_s, math.hypot(*srp))
    integrator = limits.for_one_run(integrator) if limits else integrator
    propagator = NumericalPropagator(integrator, FIXED_ATTITUDE)
    propagator.setOrbitType(_coordinates(orbit))
    sky = Sky.about(epoch_s)
    bodies = [body] if body is not None else [dynamics.cannonball(srp[0])] if srp[0] else []
    if any(srp[1:]):
        propagator.setAttitudeProvider(dynamics.facing_the_sun(sky.body("Sun")))
        bodies = dynamics.srp_bodies(srp)
    radiation = [dynamics.radiation_models(forces, own, epoch_s, shadow_check_s, sky) for own in bodies]
    for model in chain(_shared_gravity_models(forces, sky), *radiation, extra_models(forces)):
        propagator.addForceModel(model)
    propagator.setInitialState(SpacecraftState(orbit).withMass(1.0))
    return propagator


def _dsst(forces: ForceModel, orbit: Any, epoch_s: float, amr_m2_kg: float, limits: Limits) -> Any:
    integrator = limits.for_one_run(_integrator("dsst", orbit, math.inf, amr_m2_kg))
    propagator = DSSTPropagator(integrator, PropagationType.OSCULATING, FIXED_ATTITUDE)
    for model in dynamics.dsst_models(forces, dynamics.cannonball(amr_m2_kg), epoch_s):
        propagator.addForceModel(model)
    propagator.setInitialState(SpacecraftState(orbit).withMass(1.0), PropagationType.OSCULATING)
    return propagator


def coordinate_numbers(coordinates: Any) -> list[float]:
    position = coordinates.getPosition()
    velocity = coordinates.getVelocity()
    return [position.getX(), position.getY(), position.getZ(), velocity.getX(), velocity.getY(), velocity.getZ()]


def _numbers(state: Any) -> list[float]:
    return coordinate_numbers(state.getPVCoordinates())


def _run(propagator: Any, times_s: list[float]) -> list[list[float]]:
    """States at times that lead away from the epoch, all from one integration."""
    *inner, last = times_s
    with in_turn():
        end = to_date(last)
        generator: Any = propagator.getEphemerisGenerator() if inner else None
    final = propagator.propagate(end)
    with in_turn():
        ephemeris: Any = generator.getGeneratedEphemeris() if inner else None
        return [*(_numbers(ephemeris.basicPropagate(to_date(time_s))) for time_s in inner), _numbers(final)]


def propagate(
    name: str,
    forces: ForceModel,
    epoch_s: float,
    state: Floats,
    srp: Sequence[float],
    times_s: Floats,
    shadow_check_s: float,
    drag_m2_kg: float = 0.0,
) -> Floats:
    """States (m, 6) of one orbit; NaN on a side of the epoch on which Orekit gives up.

    The `srp` is the AMR, and for the numerical propagator perhaps the two components across the Sun line. Only that
    one has drag, for a coefficient Cd·A/m.
    """
    times, which = np.unique(times_s, return_inverse=True)
    states = np.where((times == epoch_s)[:, None], state, np.nan)
    for side in (np.flatnonzero(times > epoch_s), np.flatnonzero(times < epoch_s)[::-1]):
        if not len(side):
            continue
        try:
            with in_turn():
                orbit = (to_orbit if name == "dsst" or drag_m2_kg else bare_orbit)(epoch_s, state)
                limits = Limits(name, forces, orbit, abs(times[side[-1]] - epoch_s))
                if name == "dsst":
                    propagator = _dsst(forces, orbit, epoch_s, srp[0], limits)
                else:
                    propagator = numerical_propagator(forces, orbit, epoch_s, srp, shadow_check_s, limits=limits)
                    if drag_m2_kg:
                        propagator.addForceModel(drag_model(drag_m2_kg))
            with one_at_a_time(forces):
                states[side] = _run(propagator, times[side].tolist())
        except FAILURES:
            continue
    return states[which]


def rehearse() -> None:
    """Propagate a geostationary orbit for a few days, so that Java loads and compiles the code that all others need."""
    state = np.array([42164e3, 0, 0, 0, 3075.0, 0])
    propagate("numerical", ForceModel(), _EQUINOX_S, state, [1.0], np.array([_EQUINOX_S + 3 * DAY]), 900.0)
