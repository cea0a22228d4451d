"""Our own propagator: compiled kernels, fed with Orekit's ephemerides, frames and gravity field."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from orekit_iod.constants import AU, DAY, SOLAR_PRESSURE
from orekit_iod.core.arrays import Floats
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.parallel import Pool, slices
from orekit_iod.kernels.forces import Dynamics, field_table
from orekit_iod.kernels.integrator import propagate_batch
from orekit_iod.kernels.layout import AMR, CHANGES, SIZE, STATE, STEPS
from orekit_iod.orekit import tables
from orekit_iod.propagation import almanac
from orekit_iod.propagation.protocol import as_batch, differenced

_CHUNK = 1024  # orbits in one thread's task: some milliseconds of work
_CHUNK_S = 30 * _CHUNK * DAY  # of all their arcs together, at most: Ctrl-C waits for a task to end
_DENSE_ROWS = 64  # of the almanac: up to a month, it is quicker to fill them all than to find those needed


@dataclass(frozen=True)
class CompiledPropagator:
    """The compiled `Propagator`. It ignores the forces that only Orekit has, which `make_propagator` refuses."""

    forces: ForceModel
    workers: int | None = None
    name = "compiled"

    def __post_init__(self) -> None:
        force_constants(self.forces)

    def propagate(self, epochs_s: ArrayLike, states_si: ArrayLike, amr_m2_kg: ArrayLike, times_s: ArrayLike) -> Floats:
        return self.with_neighbours(epochs_s, states_si, amr_m2_kg, times_s, np.empty((0, SIZE)))[:, 0]

    def partials(
        self, epochs_s: ArrayLike, states_si: ArrayLike, amr_m2_kg: ArrayLike, times_s: ArrayLike
    ) -> tuple[Floats, Floats]:
        return differenced(self.with_neighbours(epochs_s, states_si, amr_m2_kg, times_s, np.diag(STEPS)))

    def with_neighbours(
        self, epochs_s: ArrayLike, states_si: ArrayLike, amr_m2_kg: ArrayLike, times_s: ArrayLike, steps: Floats
    ) -> Floats:
        """States (n, 1 + k, m, 6): of each orbit itself, and then moved by each of its small `steps` (n, k, SIZE)."""
        epochs, states, amr, times = as_batch(epochs_s, states_si, amr_m2_kg, times_s)
        starts = np.zeros((len(states), 1 + steps.shape[-2], CHANGES))
        starts[..., STATE] = states[:, None]
        starts[..., AMR] = amr[:, None]
        starts[:, 1:, :SIZE] += steps
        if (times[:, 1:] >= times[:, :-1]).all():
            return self._propagate(epochs, starts, times)
        order = np.argsort(times, axis=1)
        ascending = self._propagate(epochs, starts, np.take_along_axis(times, order, axis=1))
        return np.take_along_axis(ascending, np.argsort(order, axis=1)[:, None, :, None], axis=2)

    def dynamics(self, first_s: ArrayLike, last_s: ArrayLike) -> Dynamics:
        return dynamics(self.forces, first_s, last_s)

    def _propagate(self, epochs: Floats, starts: Floats, times: Floats) -> Floats:
        if times.size == 0:
            return np.empty((*starts.shape[:2], times.shape[1], 6))
        first_s = np.minimum(epochs, times[:, 0])
        last_s = np.maximum(epochs, times[:, -1])
        model = self.dynamics(first_s, last_s)

        def run(part: slice) -> Floats:
            return propagate_batch(model, epochs[part], starts[part], times[part])

        orbits = min(_CHUNK, _CHUNK_S / max(DAY, (last_s - first_s).max()))
        parts = slices(len(starts), 1 + int(orbits / starts.shape[1]))
        return run(parts[0]) if len(parts) == 1 else np.concatenate(Pool(self.workers).map(run, parts))


def dynamics(forces: ForceModel, first_s: ArrayLike, last_s: ArrayLike) -> Dynamics:
    """The force model as kernels take it, for arcs from `first_s` to `last_s` (numbers, or arrays with one an arc)."""
    if forces.is_two_body:
        return Dynamics(np.zeros((1, 9, 7)), 0.0, almanac.SPACING_S, *force_constants(forces))
    firsts = np.floor(np.ravel(first_s) / almanac.SPACING_S).astype(int) - 1
    lasts = np.ceil(np.ravel(last_s) / almanac.SPACING_S).astype(int) + 1
    start = int(firsts.min())
    end = int(lasts.max())
    # Arcs that lie years apart need no table for the time between them.
    spans = frozenset(
        zip(firsts.tolist(), lasts.tolist(), strict=True) if end - start > _DENSE_ROWS else [(start, end)]
    )
    return Dynamics(
        _almanac_table(start, end, spans), start * almanac.SPACING_S, almanac.SPACING_S, *force_constants(forces)
    )


def dynamics_between(forces: ForceModel, first_s: float, last_s: float) -> Dynamics:
    """`dynamics` for one arc, which is asked for at every step of a fit."""
    return _dynamics_of_rows(forces, math.floor(first_s / almanac.SPACING_S), math.ceil(last_s / almanac.SPACING_S))


@lru_cache(maxsize=256)
def _dynamics_of_rows(forces: ForceModel, first: int, last: int) -> Dynamics:
    return dynamics(forces, first * almanac.SPACING_S, last * almanac.SPACING_S)


@lru_cache(maxsize=256)
def _almanac_table(start: int, end: int, spans: frozenset[tuple[int, int]]) -> Floats:
    table = np.full((end - start + 1, 9, 7), np.nan)
    for index in sorted({index for first, last in spans for index in range(first, last + 1)}):
        table[index - start] = almanac.polynomials(index)[:9]
    return table


@cache
def force_constants(forces: ForceModel) -> tuple[Floats, float, float, float, float, bool]:
    """The fields of `Dynamics` that follow the almanac."""
    if forces.is_two_body:
        return np.zeros((1, 1, 8)), 1.0, 0.0, 0.0, 0.0, True
    radius, cosine, sine = tables.gravity_coefficients(forces.degree, forces.field_order)
    gm_sun, gm_moon = tables.body_parameters()
    sunlight = SOLAR_PRESSURE * AU**2 * forces.radiation_pressure
    return field_table(cosine, sine), radius, gm_sun * forces.sun, gm_moon * forces.moon, sunlight, False
