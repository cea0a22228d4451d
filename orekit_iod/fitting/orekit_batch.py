"""Finishing one object's fit with Orekit's `BatchLSEstimator`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import from_sky, ra_dec
from orekit_iod.core.arrays import Floats
from orekit_iod.fitting.arc import Arc, Solution
from orekit_iod.kernels.layout import AMR, SIZE
from orekit_iod.propagation.orekit import shadow_check_interval
from orekit_iod.propagation.protocol import Propagator
from orekit_iod.tracklets.rates import rates_as_points
from orekit_iod.tracklets.sightlines import Sites, observed_directions

_WELL_KNOWN = 0.1  # a sigma under this share of its prior's: the prior does not matter, so Orekit can do without


def finish_in_orekit(arc: Arc, solution: Solution, propagator: Propagator) -> tuple[Solution, int, str]:
    """Orekit's solution, its iterations, and why it failed if it did. Values that lean on their prior are held."""
    from orekit_iod.orekit.estimator import Angles, BatchState, estimate

    free = np.sqrt(np.diag(arc.covariance(solution))) < _WELL_KNOWN * arc.prior_sigmas
    table = _as_points(arc, solution)
    directions = observed_directions(table)
    horizontal = any(kind == "azimuth" for _, kind in arc.biases)
    if horizontal:
        directions = Sites.of(table, arc.stations).to_horizon(directions)
    stations = [arc.stations[name] for name in table["station"]]
    start = solution.orbit
    span = float(np.ptp(arc.times_s))
    found = estimate(
        propagator.name,
        propagator.forces,
        BatchState(start, dict(zip(arc.biases, solution.values[SIZE:].tolist(), strict=True))),
        Angles(
            table["time_s"].to_numpy(),
            np.column_stack(ra_dec(directions)),
            table["sigma_arcsec"].to_numpy() * ARCSEC,
            stations,
            horizontal,
        ),
        free_amr=free[AMR] and start.amr_m2_kg > 0,
        free_biases=[key for key, is_free in zip(arc.biases, free[SIZE:], strict=True) if is_free],
        shadow_check_s=shadow_check_interval(start.epoch_s, start.state_si, start.amr_m2_kg, span),
    )
    values = np.array([*found.orbit.state_si, found.orbit.amr_m2_kg, *(found.biases[key] for key in arc.biases)])
    return replace(solution, values=values), found.iterations, found.failure


def _as_points(arc: Arc, solution: Solution) -> pd.DataFrame:
    """The rows in use as Orekit can take them: it knows neither rates of angles, nor errors that points share.

    Each tracklet's likeliest shared error is taken out, which leaves the best orbit where it is.
    """

    def bend(rows: pd.DataFrame, offsets_s: Floats) -> Floats:
        here = replace(arc, rows=rows)
        there = replace(arc, rows=rows.assign(time_s=rows["time_s"] + offsets_s))
        directions, rates = here.computed(solution, here.states(solution))
        return there.computed(solution, there.states(solution))[0] - directions - rates * offsets_s[:, None]

    offsets = arc.shared_offsets(arc.residuals(solution, arc.states(solution)), solution.kept)
    ra, dec = np.degrees(ra_dec(arc.observed - from_sky(arc.observed, offsets)))
    rows = arc.rows.assign(ra_deg=ra, dec_deg=dec)[solution.kept]
    return rates_as_points(rows, np.isfinite(arc.sigmas[solution.kept, 2]), bend)
