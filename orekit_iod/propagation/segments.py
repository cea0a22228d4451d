"""Propagation of an orbit that is held in segments, and the forecast of its varying SRP beyond them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.force_history import AXIS_SHARES, SEGMENT_S, ForceHistory, knots, matern, segment_numbers
from orekit_iod.core.forces import ForceModel
from orekit_iod.kernels.covariances import stepped_covariances
from orekit_iod.kernels.elements import LONGITUDE, MOTION
from orekit_iod.kernels.forces import Dynamics
from orekit_iod.kernels.layout import (
    CHANGES,
    MEAN_SRP,
    PROCESS_SIZE,
    ROW_EPOCH,
    ROW_STATE,
    SEGMENT_SIZE,
    SEGMENT_SRP,
    SRP,
    STATE,
    STATE_SIZE,
)
from orekit_iod.kernels.segments import coast, linearise_segments, propagate_segments
from orekit_iod.propagation.compiled import dynamics_between
from orekit_iod.propagation.impulses import impulse_covariances

# The mean SRP drifts as the Sun moves round the spin axis, which an arc of a few nights cannot show. A forecast allows
# for a trend of this fraction of the AMR a day, until it has reached _MOST_DRIFT.
_DAILY_DRIFT = 0.003
_MOST_DRIFT = 0.1
_IDENTITY = np.eye(PROCESS_SIZE)
_MOVING = slice(STATE_SIZE, MEAN_SRP)  # the SRP and its derivatives


class Linearised(NamedTuple):
    """States (m, 6), and the derivatives (m, 6, CHANGES) of them and of their elements by their segments."""

    states: Floats
    state_partials: Floats
    element_partials: Floats


def as_segment(orbit_row: Floats) -> Floats:
    """An orbit row as the only segment (1, SEGMENT_SIZE) of an orbit of constant AMR."""
    segments = np.zeros((1, SEGMENT_SIZE))
    segments[0, : len(orbit_row)] = orbit_row
    return segments


def segment_states(forces: ForceModel, segments: Floats, times_s: Floats, numbers: Ints | None = None) -> Floats:
    """States (m, 6), each from the segment that `numbers` gives it, or else from the one that holds its time."""
    numbers = segment_numbers(segments, times_s) if numbers is None else numbers
    arguments, ranks = _sorted(forces, segments, times_s, numbers)
    return propagate_segments(*arguments)[ranks]


def linearise(forces: ForceModel, segments: Floats, times_s: Floats, numbers: Ints) -> Linearised:
    """States and partials, with each time propagated from the segment that `numbers` gives it."""
    arguments, ranks = _sorted(forces, segments, times_s, numbers)
    return Linearised(*(part[ranks] for part in linearise_segments(*arguments)))


def resampled(forces: ForceModel, segments: Floats, times_s: Floats) -> Floats:
    """The same motion in segments that start at `times_s`."""
    out = segments[segment_numbers(segments, times_s)]
    if (new := out[:, ROW_EPOCH] != times_s).any():
        out[new, ROW_STATE] = segment_states(forces, segments, times_s[new])
        out[:, ROW_EPOCH] = times_s
    return out


def forecast(forces: ForceModel, history: ForceHistory, first_s: float, last_s: float) -> ForceHistory:
    """The history extended to cover these two times, with the segments and covariances that the process predicts."""
    before, after = (_continued(forces, history, *side) for side in _sides(history, first_s, last_s))
    segments = np.concatenate([before[0][::-1], history.segments, after[0]])
    process = np.concatenate([before[1][::-1], history.process, after[1]])
    earlier, later = before[2], after[2]
    covariances = np.concatenate([earlier[::-1, :CHANGES, :CHANGES], history.covariances, later[:, :CHANGES, :CHANGES]])
    ends = np.array([side[-1] if len(side) else own for side, own in zip((earlier, later), history.ends, strict=True)])
    return replace(history, segments=segments, process=process, covariances=covariances, ends=ends)


def expected_segments(forces: ForceModel, history: ForceHistory, first_s: float, last_s: float) -> Floats:
    """The segments of `forecast` alone, which spares the cost of their covariances."""
    before, after = (_coasted(forces, history, *side)[0] for side in _sides(history, first_s, last_s))
    return np.concatenate([before[::-1], history.segments, after])


def state_covariances(
    forces: ForceModel, history: ForceHistory, times_s: Floats, numbers: Ints | None = None
) -> Floats:
    """Covariances (m, 6, 6) of the `segment_states` at times that the segments hold."""
    numbers = segment_numbers(history.segments, times_s) if numbers is None else numbers
    partials = linearise(forces, history.segments, times_s, numbers).state_partials
    return partials @ history.covariances[numbers] @ partials.mT


def rough_element_covariances(history: ForceHistory, times_s: Floats) -> Floats:
    """Covariances (m, 6, 6) of the elements, interpolated between the neighbouring segments without propagation."""
    numbers = segment_numbers(history.segments, times_s)
    share = np.clip((times_s - history.times_s[numbers]) / SEGMENT_S, 0, 1)[:, None, None]
    sides = []
    for side in (numbers, np.minimum(numbers + 1, len(history.segments) - 1)):
        drift = np.tile(np.eye(STATE_SIZE), (len(side), 1, 1))
        drift[:, LONGITUDE, MOTION] = times_s - history.times_s[side]
        sides.append(drift @ history.covariances[side, STATE, STATE] @ drift.mT)
    return (1 - share) * sides[0] + share * sides[1]


def _sides(history: ForceHistory, first_s: float, last_s: float) -> list[tuple[int, Floats]]:
    """Each end of an orbit, and the epochs of the segments that lead away from it."""
    times = history.times_s
    return [(0, knots(first_s, times[0] - SEGMENT_S)[::-1]), (-1, knots(times[-1] + SEGMENT_S, last_s))]


def _coasted(forces: ForceModel, history: ForceHistory, end: int, times_s: Floats) -> tuple[Floats, Floats]:
    """The segments and process that are expected at times that lead away from one end."""
    if not len(times_s):
        return history.segments[:0], history.process[:0]
    start = history.segments[end]
    *derivatives, mean = history.process[end].reshape(-1, 3)
    elapsed = (times_s - start[ROW_EPOCH]) / DAY
    moving = matern(elapsed, history.correlation_days)[0] @ [start[SEGMENT_SRP] - mean, *derivatives]
    segments = coast(_dynamics(forces, start[None], times_s), start, np.ascontiguousarray(times_s), mean + moving[:, 0])
    return segments, np.hstack([moving[:, 1:].reshape(len(segments), -1), np.tile(mean, (len(segments), 1))])


def _continued(forces: ForceModel, history: ForceHistory, end: int, times_s: Floats) -> tuple[Floats, Floats, Floats]:
    """The segments, process and covariances at times that lead away from one end."""
    segments, process = _coasted(forces, history, end, times_s)
    if not (count := len(segments)):
        return segments, process, history.ends[:0]
    start = history.segments[end]
    mean = process[0, -3:]
    elapsed = (times_s - start[ROW_EPOCH]) / DAY

    # Forwards, a segment is propagated with its SRP, and then the process steps. Backwards, the order is reversed.
    ahead = elapsed[0] > 0
    steps = np.diff(elapsed, prepend=0.0)
    origins = np.vstack([start, segments[:-1]])
    if not ahead:
        origins[:, SEGMENT_SRP] = segments[:, SEGMENT_SRP]
    propagations = _identities(count)
    propagations[:, STATE, :CHANGES] = linearise(forces, origins, times_s, np.arange(count)).element_partials
    drifts, noises = _process_steps(steps, history)
    drifted = (np.minimum(_DAILY_DRIFT * np.abs(elapsed), _MOST_DRIFT) * mean[0]) ** 2
    noises[:, MEAN_SRP:, MEAN_SRP:] = np.diff(drifted, prepend=0.0)[:, None, None] * np.diag(AXIS_SHARES)
    transitions = drifts @ propagations if ahead else propagations @ drifts
    if not ahead:
        noises = propagations @ noises @ propagations.mT
    if history.manoeuvre_noise.any():
        daily = impulse_covariances(origins, times_s) @ history.daily_allowance
        noises[:, STATE, STATE] += daily * np.abs(steps)[:, None, None]
    return segments, process, stepped_covariances(history.end_covariance(end), transitions, noises)


def _process_steps(days: Floats, history: ForceHistory) -> tuple[Floats, Floats]:
    """What the process alone does to the process state in each step, and the noise that it adds.

    All steps but the first are of one length.
    """
    transitions, gained, _ = matern(days[:2], history.correlation_days)
    drifts = _identities(len(transitions))
    noises = np.zeros_like(drifts)
    for axis, share in enumerate(AXIS_SHARES):
        own = slice(STATE_SIZE + axis, MEAN_SRP, 3)
        drifts[:, own, own] = transitions
        noises[:, own, own] = gained * (share * history.process_sigma_m2_kg**2)
    drifts[:, _MOVING, MEAN_SRP:] = _IDENTITY[_MOVING, SRP] - drifts[:, _MOVING, SRP]
    like = np.minimum(np.arange(len(days)), 1)
    return drifts[like], noises[like]


def _identities(count: int) -> Floats:
    return _IDENTITY[None].repeat(count, axis=0)


def _dynamics(forces: ForceModel, segments: Floats, times_s: Floats) -> Dynamics:
    times = np.concatenate([segments[:, ROW_EPOCH], times_s])
    return dynamics_between(forces, times.min(), times.max())


def _sorted(forces: ForceModel, segments: Floats, times_s: Floats, numbers: Ints) -> tuple[tuple, Ints]:
    """The kernels' arguments, with the times in their order, and where each time has gone."""
    order = np.lexsort((times_s, numbers))
    starts = np.searchsorted(numbers[order], np.arange(len(segments) + 1))
    arguments = _dynamics(forces, segments, times_s), np.ascontiguousarray(segments), starts, times_s[order]
    return arguments, np.argsort(order)
