"""Where a fitted orbit is at any time, and how well that is known. Every product asks here."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import Orbit, orbit_axes
from orekit_iod.core.wander import BALLISTIC, BURN_TIME, LOW_THRUST, PIECE_S, Wander, piece_numbers
from orekit_iod.kernels.layout import AMR, CHANGES, PIECE_PUSH, PUSH, ROW_AMR, STATE_SIZE
from orekit_iod.propagation import compiled_stand_in, make_propagator
from orekit_iod.propagation.orekit import beyond_compiled, fly_with_orekit
from orekit_iod.propagation.pieces import expected_pieces, fly, forecast, linearise, state_covariances
from orekit_iod.propagation.spans import fly_spans, span_covariances

_SHORTEST_COAST_S = 1e-3  # times are written to the microsecond


@dataclass(frozen=True, eq=False)
class Trajectory:
    """An orbit, the forces on it, and the name of the propagator that moves it.

    Whatever the name, Orekit's numerical propagator moves an orbit that has drag, or that the others cannot fly.
    """

    orbit: Orbit
    forces: ForceModel
    propagator: str = "compiled"

    @classmethod
    def fitted(cls, orbit: Orbit, forces: ForceModel, fitted_with: str) -> "Trajectory":
        """An orbit under the dynamics of its fit, which absorbed the errors of its propagator.

        DSST's are large enough to matter, so it stays. The compiled propagator stands in for the numerical one
        wherever it has the same forces, and it is the one that fits an orbit in pieces.
        """
        if orbit.behaviour != BALLISTIC:
            return cls(orbit, compiled_stand_in(forces))
        if cls(orbit, forces).needs_orekit:
            return cls(orbit, forces, "numerical")
        if fitted_with == "dsst":
            return cls(orbit, forces, "dsst")
        return cls(orbit, forces, "numerical" if forces.needs_orekit else "compiled")

    @property
    def needs_orekit(self) -> bool:
        orbit = self.orbit
        return orbit.drag is not None or (orbit.behaviour == BALLISTIC and beyond_compiled(orbit.state_si))

    def states(self, times_s: Floats) -> Floats:
        """GCRF states (m, 6); NaN once the object has met the Earth."""
        if self.needs_orekit:
            return fly_spans(self.forces, self.orbit, times_s)
        if self.orbit.behaviour == BALLISTIC:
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
            forces = compiled_stand_in(self.forces)
            wander = self._wander_over(times_s)
            return state_covariances(forces, wander, times_s) + self._thrust_within_pieces(forces, wander, times_s)
        if self.orbit.covariance_si is None:
            return np.full((len(times_s), STATE_SIZE, STATE_SIZE), np.nan)
        if self.needs_orekit:
            return span_covariances(compiled_stand_in(self.forces), self.orbit, times_s)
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
        covariance = partials @ wander.covariances[number] @ partials.T
        return Orbit(time_s, self.states(times)[0], max(float(wander.pieces[number, ROW_AMR]), 0.0), covariance)

    def _thrust_within_pieces(self, forces: ForceModel, wander: Wander, times_s: Floats) -> Floats | float:
        """What the habit adds between the start of a forecast's piece and a time in it, where gravity hardly acts."""
        if not wander.habit.any():
            return 0.0
        since = np.maximum(wander.times_s[piece_numbers(wander.pieces, times_s)], self.orbit.epoch_s)
        elapsed = np.maximum(times_s - since, 0)
        axes = orbit_axes(fly(forces, wander.pieces, times_s))
        daily = axes.mT @ (wander.daily_allowance[:, None] * axes)
        growth = np.moveaxis(np.array([[elapsed**3 / 3, elapsed**2 / 2], [elapsed**2 / 2, elapsed]]), -1, 0) / DAY
        return np.einsum("nab,nij->naibj", growth, daily).reshape(-1, STATE_SIZE, STATE_SIZE)

    def coasting(self) -> "Trajectory":
        """The same, if the object makes no burn beyond its arc."""
        wander = self.orbit.wander
        if wander is None or not wander.habit.any():
            return self
        return replace(self, orbit=replace(self.orbit, wander=replace(wander, habit=0 * wander.habit)))

    def coasts(self, first_s: float, last_s: float) -> list[tuple[float, float, "Trajectory"]]:
        """The stretches of a span in which the motion is smooth, each with a trajectory for its states.

        They meet at the burns. The pieces spread a burn over its gap, so those within the gap are passed over. Low
        thrust has no times of its own, and breaks the motion a little at each piece.
        """
        wander = self.orbit.wander
        if wander is None or not len(wander.burns):
            return [(first_s, last_s, self)]
        breaks = wander.times_s[1:]
        lasts = np.arange(len(wander.pieces))
        firsts = lasts
        if wander.behaviour != LOW_THRUST:
            breaks = wander.burns[:, BURN_TIME]
            seen = np.flatnonzero(wander.times_s % PIECE_S)  # the pieces that tracklets start
            gaps = np.clip(np.searchsorted(wander.times_s[seen], breaks), 1, len(seen) - 1)
            firsts = np.append(0, seen[gaps])
            lasts = np.maximum(np.append(seen[gaps - 1], lasts[-1]), firsts)
        edges = np.clip([first_s, *breaks, last_s], first_s, last_s).tolist()
        return [
            (start, stop, self._within(slice(first, last + 1)))
            for (start, stop), first, last in zip(pairwise(edges), firsts, lasts, strict=True)
            if stop - start > _SHORTEST_COAST_S
        ]

    def _within(self, own: slice) -> "Trajectory":
        assert self.orbit.wander
        return replace(self, orbit=replace(self.orbit, wander=self.orbit.wander.part(own)))

    def _wander_over(self, times_s: Floats) -> Wander:
        assert self.orbit.wander
        return forecast(compiled_stand_in(self.forces), self.orbit.wander, *self._span(times_s))

    def _span(self, times_s: Floats) -> tuple[float, float]:
        times = np.append(times_s, self.orbit.epoch_s)
        return times.min(), times.max()

    @property
    def _start(self) -> tuple[float, Floats, float]:
        return self.orbit.epoch_s, self.orbit.state_si, self.orbit.amr_m2_kg
