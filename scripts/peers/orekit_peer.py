"""Orekit's numerical propagator as it comes, and tuned for speed with its spherical shadow."""

import numpy as np
from numpy.typing import ArrayLike

from orekit_iod import ForceModel
from orekit_iod.constants import AU, EARTH_RADIUS, SOLAR_PRESSURE
from orekit_iod.core.arrays import Floats
from orekit_iod.orekit import dynamics
from orekit_iod.orekit.context import DATA, earth, from_coordinates, to_date, to_orbit
from orekit_iod.propagation.protocol import as_batch

# isort: split
from org.hipparchus.ode.nonstiff import DormandPrince853Integrator
from org.orekit.errors import OrekitException
from org.orekit.forces.radiation import ConicallyShadowedLightFluxModel, RadiationPressureModel, SolarRadiationPressure
from org.orekit.orbits import OrbitType
from org.orekit.propagation import SpacecraftState, ToleranceProvider
from org.orekit.propagation.events import EventDetectionSettings
from org.orekit.propagation.numerical import NumericalPropagator
from org.orekit.utils import Constants


class OrekitPeer:
    def __init__(self, name: str, forces: ForceModel) -> None:
        self.name = name
        self.forces = forces
        self._gravity = dynamics.gravity_models(forces)

    def propagate(self, epochs_s: ArrayLike, states_si: ArrayLike, amr_m2_kg: ArrayLike, times_s: ArrayLike) -> Floats:
        epochs, states, ratios, times = as_batch(epochs_s, states_si, amr_m2_kg, times_s)
        result = np.full((*times.shape, 6), np.nan)
        for row in np.flatnonzero(np.isfinite(states).all(axis=1)):
            try:
                propagator = self._propagator(epochs[row], states[row], ratios[row])
                result[row] = [
                    from_coordinates(propagator.propagate(to_date(t)).getPVCoordinates()) for t in times[row]
                ]
            except OrekitException:
                continue
        return result

    def _propagator(self, epoch_s: float, state: Floats, amr_m2_kg: float) -> NumericalPropagator:
        orbit = to_orbit(epoch_s, state)
        sun = DATA.getCelestialBodies().getSun()
        body = dynamics.cannonball(amr_m2_kg)
        tolerances = ToleranceProvider.getDefaultToleranceProvider(0.1).getTolerances(orbit, OrbitType.EQUINOCTIAL)
        propagator = NumericalPropagator(DormandPrince853Integrator(1e-3, 86400.0, tolerances[0], tolerances[1]))
        if self.name == "stock":
            pressure = SolarRadiationPressure(sun, earth(), body)
        else:
            search = EventDetectionSettings(900.0, 1e-3, 100)
            flux = ConicallyShadowedLightFluxModel(
                SOLAR_PRESSURE * AU**2, Constants.SUN_RADIUS, sun, EARTH_RADIUS, search
            )
            pressure = RadiationPressureModel(flux, body)
        for model in (*self._gravity, pressure):
            propagator.addForceModel(model)
        propagator.setInitialState(SpacecraftState(orbit).withMass(1.0))
        return propagator
