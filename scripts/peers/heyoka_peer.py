"""heyoka's batch Taylor integrator on the same forces, without the shadow, which it cannot express smoothly."""

from collections.abc import Callable
from functools import reduce

import heyoka as hy
import numpy as np

from orekit_iod.constants import AU, EARTH_RATE, MU, SOLAR_PRESSURE
from orekit_iod.core.arrays import Floats
from orekit_iod.orekit.samples import body_parameters
from orekit_iod.propagation import almanac


def heyoka_propagator(epoch_s: float, span_s: float, amr_m2_kg: float) -> Callable[[Floats], Floats]:
    """A compiled function from states (n, 6) to positions after `span_s`. It works on the Earth's axes at the epoch."""
    axes = almanac.itrf_to_gcrf(epoch_s)
    times = np.linspace(0, span_s, 40)
    position = np.array(hy.make_vars("x", "y", "z"))
    velocity = np.array(hy.make_vars("vx", "vy", "vz"))

    def path(positions: Floats, degree: int) -> np.ndarray:
        fits = np.polyfit(times / span_s, positions @ axes, degree).T
        return np.array([reduce(lambda value, term: value * (hy.time / span_s) + term, fit.tolist()) for fit in fits])

    def pull(offset: np.ndarray) -> np.ndarray:
        return offset * hy.sum([part**2 for part in offset]) ** -1.5

    cos = hy.cos(EARTH_RATE * hy.time)
    sin = hy.sin(EARTH_RATE * hy.time)
    x, y, z = position
    gx, gy, gz = hy.model.egm2008_acc([cos * x + sin * y, cos * y - sin * x, z], 6, 6, mu=MU)
    sun = path(almanac.sun_positions(epoch_s + times), 3)
    moon = path(almanac.moon_positions(epoch_s + times), 6)
    gm_sun, gm_moon = body_parameters()
    acceleration = np.array([cos * gx - sin * gy, sin * gx + cos * gy, gz])
    acceleration += pull(sun - position) * (gm_sun - SOLAR_PRESSURE * AU**2 * amr_m2_kg) - pull(sun) * gm_sun
    acceleration += (pull(moon - position) - pull(moon)) * gm_moon
    system = list(zip([*position, *velocity], [*velocity, *acceleration], strict=True))
    width = 2 * hy.recommended_simd_size()
    integrator = hy.taylor_adaptive_batch(system, np.ones((6, width)), tol=1e-7, compact_mode=False, fast_math=True)

    def propagate(states: Floats) -> Floats:
        ends = []
        for batch in (states.reshape(-1, 3) @ axes).reshape(-1, width, 6):
            integrator.set_time(0.0)
            integrator.state[:] = batch.T
            integrator.propagate_until(span_s)
            ends.append(integrator.state[:3].T @ axes.T)
        return np.concatenate(ends)

    return propagate
