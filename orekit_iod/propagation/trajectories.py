"""Where a fitted orbit is at any time, and how well that is known. Every product asks here."""

from dataclasses import dataclass

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.wander import Wander
from orekit_iod.kernels.layout import STATE_SIZE
from orekit_iod.propagation import compiled_stand_in, make_propagator
from orekit_iod.propagation.pieces import fly, forecast, state_covariances


@dataclass(frozen=True, eq=False)
class Trajectory:
    """An orbit, the forces on it, and the name of the propagator that moves it."""

    orbit: Orbit
    forces: ForceModel
    propagator: str = "compiled"

    @classmethod
    def fitted(cls, orbit: Orbit, forces: ForceModel, fitted_with: str) -> "Trajectory":
        """An orbit under the dynamics of its fit, which absorbed the errors of its propagator.

        DSST's are large enough to matter, so it stays. The compiled propagator stands in for the numerical one
        wherever it has the same forces.
        """
        if fitted_with == "dsst":
            return cls(orbit, forces, "dsst")
        return cls(orbit, forces, "numerical" if forces.needs_orekit else "compiled")

    def states(self, times_s: Floats) -> Floats:
        """GCRF states (m, 6); NaN once the object has met the Earth."""
        if self.orbit.tumbling:
            return fly(compiled_stand_in(self.forces), self._wander_over(times_s).pieces, times_s)
        return make_propagator(self.propagator, self.forces).propagate(*self._start, times_s)[0]

    def covariances(self, times_s: Floats) -> Floats:
        """Covariances (m, 6, 6) of the states, with how the push may wander; NaN if the orbit has none."""
        if self.orbit.wander:
            return state_covariances(compiled_stand_in(self.forces), self._wander_over(times_s), times_s)
        if self.orbit.covariance_si is None:
            return np.full((len(times_s), STATE_SIZE, STATE_SIZE), np.nan)
        partials = make_propagator("compiled", compiled_stand_in(self.forces)).partials(*self._start, times_s)[1][0]
        return partials @ self.orbit.covariance_si @ partials.mT

    def _wander_over(self, times_s: Floats) -> Wander:
        assert self.orbit.wander
        times = np.append(times_s, self.orbit.epoch_s)
        return forecast(compiled_stand_in(self.forces), self.orbit.wander, times.min(), times.max())

    @property
    def _start(self) -> tuple[float, Floats, float]:
        return self.orbit.epoch_s, self.orbit.state_si, self.orbit.amr_m2_kg
