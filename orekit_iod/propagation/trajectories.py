"""Where a fitted orbit is at any time, and how well that is known. Every product asks here."""

from dataclasses import dataclass

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import Orbit
from orekit_iod.core.wander import Wander, piece_numbers
from orekit_iod.kernels.layout import AMR, CHANGES, PIECE_PUSH, PUSH, ROW_AMR, STATE_SIZE
from orekit_iod.propagation import compiled_stand_in, make_propagator
from orekit_iod.propagation.orekit import fly_with_orekit
from orekit_iod.propagation.pieces import expected_pieces, fly, forecast, linearise, state_covariances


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
        wherever it has the same forces, and it is the one that fits a tumbling object.
        """
        if orbit.tumbling:
            return cls(orbit, compiled_stand_in(forces))
        if fitted_with == "dsst":
            return cls(orbit, forces, "dsst")
        return cls(orbit, forces, "numerical" if forces.needs_orekit else "compiled")

    def states(self, times_s: Floats) -> Floats:
        """GCRF states (m, 6); NaN once the object has met the Earth."""
        if not self.orbit.tumbling:
            return make_propagator(self.propagator, self.forces).propagate(*self._start, times_s)[0]
        assert self.orbit.wander
        forces = compiled_stand_in(self.forces)
        pieces = expected_pieces(forces, self.orbit.wander, *self._span(times_s))
        if self.propagator == "numerical":
            return fly_with_orekit(forces, pieces, times_s, piece_numbers(pieces, times_s))
        return fly(forces, pieces, times_s)

    def covariances(self, times_s: Floats) -> Floats:
        """Covariances (m, 6, 6) of the states, with how the push may wander; NaN if the orbit has none."""
        if self.orbit.wander:
            return state_covariances(compiled_stand_in(self.forces), self._wander_over(times_s), times_s)
        if self.orbit.covariance_si is None:
            return np.full((len(times_s), STATE_SIZE, STATE_SIZE), np.nan)
        partials = make_propagator("compiled", compiled_stand_in(self.forces)).partials(*self._start, times_s)[1][0]
        return partials @ self.orbit.covariance_si @ partials.mT

    def push_at(self, time_s: float) -> tuple[Floats, Floats]:
        """The three components of the push on an orbit that has a `wander`, and their sigmas."""
        wander = self._wander_over(np.array([time_s]))
        number = piece_numbers(wander.pieces, time_s)
        return wander.pieces[number, PIECE_PUSH], np.sqrt(np.diag(wander.covariances[number])[PUSH])

    def cannonball_at(self, time_s: float) -> Orbit:
        """The orbit of constant AMR that stands for one with a `wander` near a time: its state, AMR and covariance."""
        times = np.array([time_s])
        wander = self._wander_over(times)
        [number] = numbers = piece_numbers(wander.pieces, times)
        flown = linearise(compiled_stand_in(self.forces), wander.pieces, times, numbers)
        partials = np.vstack([flown.state_partials[0], np.eye(CHANGES)[AMR]])
        covariance = partials @ wander.covariances[number, :CHANGES, :CHANGES] @ partials.T
        return Orbit(time_s, self.states(times)[0], max(float(wander.pieces[number, ROW_AMR]), 0.0), covariance)

    def _wander_over(self, times_s: Floats) -> Wander:
        assert self.orbit.wander
        return forecast(compiled_stand_in(self.forces), self.orbit.wander, *self._span(times_s))

    def _span(self, times_s: Floats) -> tuple[float, float]:
        times = np.append(times_s, self.orbit.epoch_s)
        return times.min(), times.max()

    @property
    def _start(self) -> tuple[float, Floats, float]:
        return self.orbit.epoch_s, self.orbit.state_si, self.orbit.amr_m2_kg
