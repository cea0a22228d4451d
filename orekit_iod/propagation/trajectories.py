"""Where a fitted orbit is at any time, and how well that is known. Every product asks here."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.force_history import (
    BALLISTIC,
    BURN_TIME,
    IMPULSIVE,
    LOW_THRUST,
    PERTURBED,
    ForceHistory,
    segment_numbers,
)
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import Orbit, orbit_axes
from orekit_iod.kernels.layout import AMR, CHANGES, POSITION, ROW_AMR, ROW_POSITION, SEGMENT_SRP, SRP, STATE_SIZE
from orekit_iod.propagation import compiled_stand_in, make_propagator
from orekit_iod.propagation.joins import joined_covariances, joined_path
from orekit_iod.propagation.orekit import beyond_compiled, propagate_with_orekit
from orekit_iod.propagation.segments import expected_segments, forecast, linearise, segment_states, state_covariances
from orekit_iod.propagation.spans import propagate_spans, span_covariances

_UNJOINED = (IMPULSIVE, LOW_THRUST, PERTURBED)  # the behaviours whose segments do not meet
_LEAST_SEAM_M = 15.0  # under 0.1" at GEO: the segments of one fit may miss each other by as much
_SHORTEST_COAST_S = 1e-3  # times are written to the microsecond


@dataclass(frozen=True, eq=False)
class Trajectory:
    """An orbit, the forces on it, and the name of the propagator that moves it.

    Whatever the name, Orekit's numerical propagator moves an orbit that has drag, or that the others cannot handle.
    """

    orbit: Orbit
    forces: ForceModel
    propagator: str = "compiled"

    @classmethod
    def fitted(cls, orbit: Orbit, forces: ForceModel, fitted_with: str) -> "Trajectory":
        """An orbit under the dynamics of its fit, which absorbed the errors of its propagator.

        DSST's are large enough to matter, so it stays. The compiled propagator stands in for the numerical one
        wherever it has the same forces, and it is the one that fits an orbit in segments.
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
        """GCRF states (m, 6) on an unbroken path; NaN once the object has met the Earth."""
        if not (joined := self._joined(times_s)).any():
            return self.smoothed(times_s)
        assert self.orbit.wander
        states = np.empty((len(times_s), STATE_SIZE))
        states[joined] = joined_path(self._propagate, self.orbit.wander, times_s[joined]).states
        states[~joined] = self.smoothed(times_s[~joined])
        return states

    def smoothed(self, times_s: Floats) -> Floats:
        """The states that the residuals of the fit are of. Under thrust, they jump from one segment to the next."""
        if self.needs_orekit:
            return propagate_spans(self.forces, self.orbit, times_s)
        if self.orbit.behaviour == BALLISTIC:
            return make_propagator(self.propagator, self.forces).propagate(*self._start, times_s)[0]
        assert self.orbit.wander
        segments = expected_segments(compiled_stand_in(self.forces), self.orbit.wander, *self._span(times_s))
        return self._propagate(segments, times_s, segment_numbers(segments, times_s))

    def covariances(self, times_s: Floats) -> Floats:
        """Covariances (m, 6, 6) of the states, including process noise; NaN if the orbit has none."""
        if self.orbit.wander:
            forces = compiled_stand_in(self.forces)
            history = self._history_over(times_s)
            covariances = state_covariances(forces, history, times_s)
            if (joined := self._joined(times_s)).any():
                compiled = partial(segment_states, forces)
                covariances[joined] = joined_covariances(compiled, forces, self.orbit.wander, times_s[joined])
            if self.orbit.wander.starts_only_a_forecast and (past := times_s < self.orbit.wander.times_s[0]).any():
                # The arc fits a constant AMR, which a process that ran backwards from its end would not know.
                covariances[past] = replace(self, orbit=replace(self.orbit, wander=None)).covariances(times_s[past])
            return covariances + self._thrust_within_segments(forces, history, times_s)
        if self.orbit.covariance_si is None:
            return np.full((len(times_s), STATE_SIZE, STATE_SIZE), np.nan)
        if self.needs_orekit:
            return span_covariances(compiled_stand_in(self.forces), self.orbit, times_s)
        partials = make_propagator("compiled", compiled_stand_in(self.forces)).partials(*self._start, times_s)[1][0]
        return partials @ self.orbit.covariance_si @ partials.mT

    def srp_at(self, time_s: float) -> tuple[Floats, Floats]:
        """The three SRP coefficients at a time, in m²/kg, and their sigmas. The orbit must have a force history."""
        history = self._history_over(np.array([time_s]))
        number = segment_numbers(history.segments, time_s)
        return history.segments[number, SEGMENT_SRP], np.sqrt(np.diag(history.covariances[number])[SRP])

    push_at = srp_at  # its earlier name, which programs may use

    def cannonball_at(self, time_s: float) -> Orbit:
        """The constant-AMR orbit, with covariance, that approximates an orbit with a force history near a time."""
        times = np.array([time_s])
        history = self._history_over(times)
        [number] = numbers = segment_numbers(history.segments, times)
        propagated = linearise(compiled_stand_in(self.forces), history.segments, times, numbers)
        partials = np.vstack([propagated.state_partials[0], np.eye(CHANGES)[AMR]])
        covariance = partials @ history.covariances[number] @ partials.T
        return Orbit(time_s, self.states(times)[0], max(float(history.segments[number, ROW_AMR]), 0.0), covariance)

    def _thrust_within_segments(self, forces: ForceModel, history: ForceHistory, times_s: Floats) -> Floats | float:
        """The covariance that manoeuvre noise adds within a forecast's segment, over which gravity is neglected."""
        if not history.manoeuvre_noise.any():
            return 0.0
        since = np.maximum(history.times_s[segment_numbers(history.segments, times_s)], self.orbit.epoch_s)
        elapsed = np.maximum(times_s - since, 0)
        axes = orbit_axes(segment_states(forces, history.segments, times_s))
        daily = axes.mT @ (history.daily_allowance[:, None] * axes)
        growth = np.moveaxis(np.array([[elapsed**3 / 3, elapsed**2 / 2], [elapsed**2 / 2, elapsed]]), -1, 0) / DAY
        return np.einsum("nab,nij->naibj", growth, daily).reshape(-1, STATE_SIZE, STATE_SIZE)

    def coasting(self) -> "Trajectory":
        """This trajectory, if the object makes no burn beyond its arc."""
        history = self.orbit.wander
        if history is None or not history.manoeuvre_noise.any():
            return self
        return replace(
            self, orbit=replace(self.orbit, wander=replace(history, manoeuvre_noise=0 * history.manoeuvre_noise))
        )

    def coasts(self, first_s: float, last_s: float) -> list[tuple[float, float]]:
        """The stretches of a span in which the motion is smooth, so that states may be interpolated.

        They meet at the burns. Low thrust and unmodelled forces have no times of their own, and change at each segment.
        """
        history = self.orbit.wander
        if history is None or history.behaviour not in _UNJOINED:
            return [(first_s, last_s)]
        breaks = history.burns[:, BURN_TIME] if history.behaviour == IMPULSIVE else history.times_s[1:]
        edges = np.clip([first_s, *breaks, last_s], first_s, last_s).tolist()
        return [(start, stop) for start, stop in pairwise(edges) if stop - start > _SHORTEST_COAST_S]

    def _joined(self, times_s: Floats) -> Flags:
        """The times between segments that do not meet. Those of a tumbling object part where an update began."""
        history = self.orbit.wander
        if history is None or history.behaviour == BALLISTIC or self.needs_orekit:
            return np.zeros(len(times_s), dtype=bool)
        within = (times_s >= history.times_s[0]) & (times_s < history.times_s[-1])
        if history.behaviour in _UNJOINED or not within.any():
            return within
        numbers, places = np.unique(segment_numbers(history.segments, times_s[within]), return_inverse=True)
        ends = segment_states(compiled_stand_in(self.forces), history.segments, history.times_s[numbers + 1], numbers)
        steps_m = np.linalg.norm(ends[:, POSITION] - history.segments[numbers + 1, ROW_POSITION], axis=1)
        within[within] = (steps_m > _LEAST_SEAM_M)[places]
        return within

    def _propagate(self, segments: Floats, times_s: Floats, numbers: Ints) -> Floats:
        propagate = propagate_with_orekit if self.propagator == "numerical" else segment_states
        return propagate(compiled_stand_in(self.forces), segments, times_s, numbers)

    def _history_over(self, times_s: Floats) -> ForceHistory:
        assert self.orbit.wander
        return forecast(compiled_stand_in(self.forces), self.orbit.wander, *self._span(times_s))

    def _span(self, times_s: Floats) -> tuple[float, float]:
        times = np.append(times_s, self.orbit.epoch_s)
        return times.min(), times.max()

    @property
    def _start(self) -> tuple[float, Floats, float]:
        return self.orbit.epoch_s, self.orbit.state_si, self.orbit.amr_m2_kg
