"""The known orbits near each tracklet of a night, and what the tracklet says of their errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import ARCSEC, MU
from orekit_iod.core.angles import directions_and_rates, on_sky, sky_residuals
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.orbit import cartesian_states, keplerian_elements
from orekit_iod.kernels.layout import POSITION, STATE, STEPS, VELOCITY
from orekit_iod.linking import element_errors as model
from orekit_iod.linking.element_errors import LOG_MOTION, LONGITUDE, compared_elements, element_partials
from orekit_iod.products.known_errors import error_sigmas
from orekit_iod.products.references import ElementHistory, Reference
from orekit_iod.tracklets.attributable import Attributable

_STEP_S = 300.0  # over half of this, a high orbit is a straight line to within the gate
_LEAST_GATE = math.radians(1.0)  # room for Kepler's laws over half a day, and for any eccentricity's share of an error
_WIDEST_GATE = math.radians(6.0)  # further from its orbit, an object cannot be told from the others about it
_GATE_SIGMAS = 3.0
_TILT_GATE = 0.3  # of the speed on the sky: orbits whose motion differs by more are not even propagated
# Errors that change within a night, so that constant errors of the elements miss them: SGP4's short-period terms, or a
# telescope's biases. They change over some hours, which gives the error of the rates.
_SET_NOISE = 10 * ARCSEC
_OTHER_NOISE = 3 * ARCSEC
_NOISE_TIME_S = 5000.0
_CURVATURE = 0.1  # times the square of a miss: what the linear model leaves out, by parallax and the sky's curvature


class Candidates(NamedTuple):
    """m pairs of a tracklet and a known orbit, each as a Gaussian likelihood of the errors x of that orbit's elements.

    With y = (x, 1), its log is `log_scales` - y·`forms`·y / 2. Orbits are numbered among `references`, and have their
    errors at `times_s`, where they have `states`.
    """

    tracklets: Ints
    orbits: Ints
    forms: Floats  # (m, 7, 7)
    log_scales: Floats
    misses_rad: Floats
    references: list[Reference]
    times_s: Floats
    states: Floats


def anchors(references: Sequence[Reference], epochs_s: Floats) -> tuple[Floats, Floats]:
    """A time of the night that each orbit covers, as near its middle as can be, and the state then; NaN if none."""
    middle_s = (epochs_s.min() + epochs_s.max()) / 2
    times_s = np.full(len(references), middle_s)
    states = np.concatenate([item.known_states(times_s[:1]) for item in references])
    others_s = epochs_s[np.argsort(np.abs(epochs_s - middle_s))]
    for number in np.flatnonzero(np.isnan(states[:, 0])).tolist():
        if not isinstance(references[number], ElementHistory):
            found = references[number].known_states(others_s)
            first = np.isfinite(found[:, 0]).argmax()
            times_s[number], states[number] = others_s[first], found[first]
    with np.errstate(invalid="ignore"):
        states[~np.isfinite(compared_elements(states)).all(axis=1)] = np.nan
    return times_s, states


def candidates_of(ends: Attributable, references: Sequence[Reference], times_s: Floats, states: Floats) -> Candidates:
    """The candidates of a night's attributables, among orbits that have these `anchors`."""
    tracklets, orbits = _gated(ends, references, times_s, states)
    moved = np.empty((len(orbits), 6))
    used, orbits = np.unique(orbits, return_inverse=True)
    near = [references[number] for number in used]
    order = np.argsort(orbits, kind="stable")
    for item, rows in zip(near, np.split(order, np.cumsum(np.bincount(orbits))[:-1]), strict=False):
        moved[rows] = item.known_states(ends.epoch_s[tracklets[rows]])
    covered = np.isfinite(moved[:, 0])
    tracklets, orbits, moved = tracklets[covered], orbits[covered], moved[covered]

    seen = ends[tracklets]
    computed = _computed(seen, moved)
    steps = STEPS[STATE]
    by_state = np.stack([_computed(seen, moved + nudge) - computed for nudge in np.diag(steps)], axis=-1) / steps
    partials = by_state @ np.linalg.inv(element_partials(moved))
    swept = np.exp(compared_elements(moved)[:, LOG_MOTION]) * (seen.epoch_s - times_s[used][orbits])
    partials[..., LOG_MOTION] += partials[..., LONGITUDE] * swept[:, None]
    misses = np.hstack([np.zeros((len(moved), 2)), seen.sky_rates]) - computed
    angles = np.hypot(*misses[:, :2].T)
    floors = np.array([_SET_NOISE if isinstance(item, ElementHistory) else _OTHER_NOISE for item in near])[orbits]
    noise = np.hypot(floors, _CURVATURE * angles**2)[:, None] * [1, 1, 1 / _NOISE_TIME_S, 1 / _NOISE_TIME_S]
    roots = np.linalg.cholesky(seen.covariance + noise[..., None] ** 2 * np.eye(4))
    whitened = np.linalg.solve(roots, np.concatenate([-partials, misses[..., None]], axis=2))
    log_scales = -np.log(np.einsum("mii->mi", roots)).sum(axis=1)
    return Candidates(tracklets, orbits, whitened.mT @ whitened, log_scales, angles, near, times_s[used], states[used])


def _computed(seen: Attributable, states: Floats) -> Floats:
    """The angles, from the observed direction, and the rates (m, 4) at which these states would be seen."""
    directions, rates = directions_and_rates(states, seen.observer_si)
    return np.hstack([-sky_residuals(seen.direction, directions), on_sky(seen.direction, rates)])


def _gated(ends: Attributable, references: Sequence[Reference], times_s: Floats, states: Floats) -> tuple[Ints, Ints]:
    """The pairs of a tracklet and an orbit that Kepler's laws put near each other."""
    usable = np.flatnonzero(np.isfinite(states[:, 0]))
    elements = keplerian_elements(states[usable])
    motions = np.sqrt(MU / elements[:, 0] ** 3)
    widest = error_sigmas(references, float(times_s.mean()))[usable, LONGITUDE] * model.FACTORS[:, LONGITUDE].max()
    gates = np.cos(np.clip(_GATE_SIGMAS * widest, _LEAST_GATE, _WIDEST_GATE))
    bins = np.rint(ends.epoch_s / _STEP_S)
    found = [(np.empty(0, dtype=int), usable[:0])]
    for step in np.unique(bins):
        own = np.flatnonzero(bins == step)
        anomalies = (elements[:, 5] + motions * (step * _STEP_S - times_s[usable])) % math.tau
        then = cartesian_states(np.column_stack([elements[:, :5], anomalies]))
        later_s = (ends.epoch_s[own] - step * _STEP_S)[:, None, None]
        lines = then[:, POSITION] + later_s * then[:, VELOCITY] - ends.observer_si[own, None, POSITION]
        ranges = np.linalg.norm(lines, axis=2)
        tracklets, orbits = np.nonzero(np.einsum("tkx,tx->tk", lines, ends.direction[own]) > gates * ranges)
        seen = ends[own[tracklets]]
        rates = _computed(
            seen, np.hstack([lines[tracklets, orbits] + seen.observer_si[:, POSITION], then[orbits, VELOCITY]])
        )[:, 2:]
        alike = (
            np.linalg.norm(rates - seen.sky_rates, axis=1)
            < _TILT_GATE * np.linalg.norm(rates, axis=1) + _GATE_SIGMAS * seen.rate_sigma
        )
        found.append((own[tracklets[alike]], usable[orbits[alike]]))
    return np.concatenate([part for part, _ in found]), np.concatenate([part for _, part in found])
