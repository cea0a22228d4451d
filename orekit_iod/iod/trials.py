"""Trying first orbits on more and more of one object's tracklets, with the work that it takes counted."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import DAY, EARTH_RADIUS, MU, TURN
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.orbit import Orbit, conic_shape, rows_of
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.arc import Arc
from orekit_iod.fitting.editing import blames_sunlight_wrongly
from orekit_iod.fitting.growth import lengthened
from orekit_iod.fitting.least_squares import fit_orbits
from orekit_iod.fitting.priors import for_foils, widened_for
from orekit_iod.fitting.smoother import ROUGH, smooth_orbit
from orekit_iod.kernels.layout import ROW_STATE
from orekit_iod.kernels.measurement import TIME
from orekit_iod.propagation.pieces import as_piece, forecast
from orekit_iod.tracklets.points import Points

FALSE_REJECTION = 1e-6  # the tracklets are said to be of one object, so hardly any group is refused
_ITERATIONS = 80  # a doubled arc can start far from its minimum
_TOLERATED_FLOOR = 20.0
_TOLERATED = 5.0  # χ² a degree of freedom; loose, because the only question is whether a tracklet is of this object
_HOPELESS = 1000.0  # times what is tolerated: a fit that cannot promise less has been given a stranger
_WANDERING_SEEDS = 2  # of each group: those that a constant AMR took furthest
_CALL_WORK = 100.0  # what any fit costs outside the kernels
_SMOOTHING_WORK = 500.0  # for each day of the arc


def flight_work(orbits: Floats, span_s: float) -> Floats:
    """What one flight of each orbit row costs, in units of about a revolution of a distant, circular orbit."""
    inverse_axis, e_cos, e_sin = conic_shape(orbits[..., ROW_STATE])
    inverse_axis = np.nan_to_num(inverse_axis).clip(1e-9, 1 / EARTH_RADIUS)
    roundness = np.nan_to_num(1 - np.hypot(e_cos, e_sin)).clip(0.02)
    revolutions = np.maximum(span_s * np.sqrt(MU * inverse_axis**3) / TURN, 1.0)
    return revolutions * (1 + 4 * np.minimum(EARTH_RADIUS * inverse_axis / roundness, 1)) / np.sqrt(roundness)


class Grown(NamedTuple):
    """An orbit, the tracklets that it takes in, and its cost."""

    group: Ints
    orbit: Orbit
    cost: float


@dataclass(eq=False)
class Trials:
    """The orbits `grown` so far on the `points` of an arc's tracklets, and the `work` that is still allowed.

    Work is counted and not timed, so that the outcome is the same on every machine.
    """

    arc: Arc
    points: Points
    grown: list[Grown]
    work: float = 0.0

    @property
    def epochs_s(self) -> Floats:
        return np.add.reduceat(self.points.rows[:, TIME], self.points.starts[:-1]) / self.points.counts

    @property
    def most(self) -> int:
        return max((len(item.group) for item in self.grown), default=0)

    def grow(self, group: Ints, seeds: list[Orbit]) -> None:
        """Fit each seed to the group and lengthen its arc, with a wandering push if a constant one falls short."""
        started = []
        own = []
        for seed in seeds:
            if self.work > 0 and (start := self._constant(group, Grown(group, seed, np.inf))):
                started.append(start)
                own.append(lengthened(self._constant, self.epochs_s, group, start)[1])
        self.grown += own
        for k in sorted(range(len(own)), key=lambda k: (-len(own[k].group), own[k].cost))[:_WANDERING_SEEDS]:
            if self.arc.prior.wanders and self.most < len(self.points.counts):
                further = lengthened(self._wandering, self.epochs_s, group, started[k])[1]
                self.grown += [further] * (len(further.group) > len(own[k].group))

    def _constant(self, group: Ints, start: Grown) -> Grown | None:
        prior = widened_for(self.arc.prior, start.orbit.amr_m2_kg)
        seed = rows_of([start.orbit])
        hopeless = _HOPELESS * (_TOLERATED * 2 * self.points.counts[group].sum() + _TOLERATED_FLOOR)
        forces = self.arc.propagator.forces
        fits = fit_orbits(self.points, [group], seed, prior, forces, iterations=_ITERATIONS, hopeless=hopeless)
        each = flight_work(np.vstack([seed, fits.orbits]), np.ptp(self.epochs_s[group])).max()
        self.work -= _CALL_WORK + fits.propagations[0] * each
        good = fits.chi2[0] < _TOLERATED * fits.freedom[0] + _TOLERATED_FLOOR
        return Grown(group, fits.orbit(0), float(fits.cost[0])) if good else None

    def _wandering(self, group: Ints, start: Grown) -> Grown | None:
        """The test is tighter than for a constant AMR, since this model can bend towards a stranger."""
        forces = self.arc.propagator.forces
        angles = Angles.of(self.points, group[np.argsort(self.epochs_s[group], kind="stable")])
        first, last = angles.middles_s.min(), angles.middles_s.max()
        row = rows_of([start.orbit])[0]
        pieces = forecast(forces, start.orbit.wander, first, last).pieces if start.orbit.wander else as_piece(row)
        smoothed = smooth_orbit(angles, pieces, for_foils(self.arc.prior), forces, ROUGH)
        self.work -= _SMOOTHING_WORK * (1 + (last - first) / DAY)
        if smoothed is None or smoothed.p_value < FALSE_REJECTION or blames_sunlight_wrongly(smoothed.wander):
            return None
        return Grown(group, smoothed.orbit(last, forces), smoothed.chi2)
