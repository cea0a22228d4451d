"""Moving an orbit that is held in pieces, and carrying its wandering push beyond them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.wander import AXIS_SHARES, PIECE_S, Wander, knots, matern, piece_numbers
from orekit_iod.kernels.elements import LONGITUDE, MOTION
from orekit_iod.kernels.forces import Dynamics
from orekit_iod.kernels.layout import (
    CHANGES,
    MEAN_PUSH,
    PIECE_PUSH,
    PIECE_SIZE,
    PROCESS_SIZE,
    PUSH,
    ROW_EPOCH,
    ROW_STATE,
    STATE,
    STATE_SIZE,
)
from orekit_iod.kernels.pieces import coast, fly_pieces, linearise_pieces
from orekit_iod.propagation.compiled import dynamics
from orekit_iod.propagation.impulses import impulse_covariances

# The mean push drifts as the Sun moves round a spin axis, which an arc of a few nights cannot show. A forecast allows
# for a trend of this share of the AMR a day, until it has reached _MOST_DRIFT.
_DAILY_DRIFT = 0.003
_MOST_DRIFT = 0.1
_MOVING = slice(STATE_SIZE, MEAN_PUSH)  # the push and its derivatives


class Linearised(NamedTuple):
    """States (m, 6), and the derivatives (m, 6, CHANGES) of them and of their elements by their pieces."""

    states: Floats
    state_partials: Floats
    element_partials: Floats


def as_piece(orbit_row: Floats) -> Floats:
    """An orbit row as the only piece (1, PIECE_SIZE) of an orbit of constant AMR."""
    return np.pad(orbit_row, (0, PIECE_SIZE - len(orbit_row)))[None]


def fly(forces: ForceModel, pieces: Floats, times_s: Floats) -> Floats:
    """States (m, 6). The first piece and the last reach as far as is asked."""
    arguments, ranks = _sorted(forces, pieces, times_s, piece_numbers(pieces, times_s))
    return fly_pieces(*arguments)[ranks]


def linearise(forces: ForceModel, pieces: Floats, times_s: Floats, numbers: Ints) -> Linearised:
    """Each time is reached from the piece that `numbers` gives it."""
    arguments, ranks = _sorted(forces, pieces, times_s, numbers)
    return Linearised(*(part[ranks] for part in linearise_pieces(*arguments)))


def resampled(forces: ForceModel, pieces: Floats, times_s: Floats) -> Floats:
    """The same motion in pieces that start at `times_s`."""
    out = pieces[piece_numbers(pieces, times_s)]
    if (new := out[:, ROW_EPOCH] != times_s).any():
        out[new, ROW_STATE] = fly(forces, pieces, times_s[new])
        out[:, ROW_EPOCH] = times_s
    return out


def forecast(forces: ForceModel, wander: Wander, first_s: float, last_s: float) -> Wander:
    """With further pieces, as expected and as uncertain as the process makes them, to hold these two times."""
    before, after = (_continued(forces, wander, *side) for side in _sides(wander, first_s, last_s))
    pieces = np.concatenate([before[0][::-1], wander.pieces, after[0]])
    process = np.concatenate([before[1][::-1], wander.process, after[1]])
    earlier, later = before[2], after[2]
    covariances = np.concatenate([earlier[::-1, :CHANGES, :CHANGES], wander.covariances, later[:, :CHANGES, :CHANGES]])
    ends = np.array([side[-1] if len(side) else own for side, own in zip((earlier, later), wander.ends, strict=True)])
    return replace(wander, pieces=pieces, process=process, covariances=covariances, ends=ends)


def expected_pieces(forces: ForceModel, wander: Wander, first_s: float, last_s: float) -> Floats:
    """The pieces of `forecast` alone, which spares the cost of their covariances."""
    before, after = (_coasted(forces, wander, *side)[0] for side in _sides(wander, first_s, last_s))
    return np.concatenate([before[::-1], wander.pieces, after])


def state_covariances(forces: ForceModel, wander: Wander, times_s: Floats) -> Floats:
    """Covariances (m, 6, 6) of the states at times that the pieces hold."""
    numbers = piece_numbers(wander.pieces, times_s)
    partials = linearise(forces, wander.pieces, times_s, numbers).state_partials
    return partials @ wander.covariances[numbers] @ partials.mT


def rough_element_covariances(wander: Wander, times_s: Floats) -> Floats:
    """Covariances (m, 6, 6) of the elements, with no propagation: between those of the pieces on either side."""
    numbers = piece_numbers(wander.pieces, times_s)
    share = np.clip((times_s - wander.times_s[numbers]) / PIECE_S, 0, 1)[:, None, None]
    sides = []
    for side in (numbers, np.minimum(numbers + 1, len(wander.pieces) - 1)):
        drift = np.tile(np.eye(STATE_SIZE), (len(side), 1, 1))
        drift[:, LONGITUDE, MOTION] = times_s - wander.times_s[side]
        sides.append(drift @ wander.covariances[side, STATE, STATE] @ drift.mT)
    return (1 - share) * sides[0] + share * sides[1]


def _sides(wander: Wander, first_s: float, last_s: float) -> list[tuple[int, Floats]]:
    """Each end of an orbit, and the epochs of the pieces that lead away from it."""
    times = wander.times_s
    return [(0, knots(first_s, times[0] - PIECE_S)[::-1]), (-1, knots(times[-1] + PIECE_S, last_s))]


def _coasted(forces: ForceModel, wander: Wander, end: int, times_s: Floats) -> tuple[Floats, Floats]:
    """The pieces and process that are expected at times that lead away from one end."""
    if not len(times_s):
        return wander.pieces[:0], wander.process[:0]
    start = wander.pieces[end]
    *derivatives, mean = wander.process[end].reshape(-1, 3)
    elapsed = (times_s - start[ROW_EPOCH]) / DAY
    moving = matern(elapsed, wander.memory_days)[0] @ [start[PIECE_PUSH] - mean, *derivatives]
    pieces = coast(_dynamics(forces, start[None], times_s), start, np.ascontiguousarray(times_s), mean + moving[:, 0])
    return pieces, np.hstack([moving[:, 1:].reshape(len(pieces), -1), np.tile(mean, (len(pieces), 1))])


def _continued(forces: ForceModel, wander: Wander, end: int, times_s: Floats) -> tuple[Floats, Floats, Floats]:
    """The pieces, process and covariances at times that lead away from one end."""
    pieces, process = _coasted(forces, wander, end, times_s)
    if not (count := len(pieces)):
        return pieces, process, wander.ends[:0]
    start = wander.pieces[end]
    mean = process[0, -3:]
    elapsed = (times_s - start[ROW_EPOCH]) / DAY

    # Forwards, a piece is flown with its push and the process moves on after it. Backwards, the order is the reverse.
    ahead = elapsed[0] > 0
    steps = np.diff(elapsed, prepend=0.0)
    origins = np.vstack([start, pieces[:-1]])
    if not ahead:
        origins[:, PIECE_PUSH] = pieces[:, PIECE_PUSH]
    flights = np.tile(np.eye(PROCESS_SIZE), (count, 1, 1))
    flights[:, STATE, :CHANGES] = linearise(forces, origins, times_s, np.arange(count)).element_partials
    drifts, noises = _process_steps(steps, wander)
    drifted = (np.minimum(_DAILY_DRIFT * np.abs(elapsed), _MOST_DRIFT) * mean[0]) ** 2
    noises[:, MEAN_PUSH:, MEAN_PUSH:] = np.diff(drifted, prepend=0.0)[:, None, None] * np.diag(AXIS_SHARES)
    transitions = drifts @ flights if ahead else flights @ drifts
    if not ahead:
        noises = flights @ noises @ flights.mT
    if wander.habit.any():
        daily = impulse_covariances(origins, times_s) @ wander.daily_allowance
        noises[:, STATE, STATE] += daily * np.abs(steps)[:, None, None]
    covariances = np.empty_like(transitions)
    covariance = wander.end_covariance(end)
    for k in range(count):
        covariance = covariances[k] = transitions[k] @ covariance @ transitions[k].T + noises[k]
    return pieces, process, covariances


def _process_steps(days: Floats, wander: Wander) -> tuple[Floats, Floats]:
    """What the process alone does to the process state in each step, and the noise that it adds."""
    transitions, gained, _ = matern(days, wander.memory_days)
    drifts = np.tile(np.eye(PROCESS_SIZE), (len(days), 1, 1))
    drifts[:, _MOVING, _MOVING] = np.kron(transitions, np.eye(3))
    drifts[:, _MOVING, MEAN_PUSH:] = np.eye(PROCESS_SIZE)[_MOVING, PUSH] - drifts[:, _MOVING, PUSH]
    noises = np.zeros_like(drifts)
    noises[:, _MOVING, _MOVING] = np.kron(gained, np.diag(AXIS_SHARES)) * wander.swing_m2_kg**2
    return drifts, noises


def _dynamics(forces: ForceModel, pieces: Floats, times_s: Floats) -> Dynamics:
    times = np.concatenate([pieces[:, ROW_EPOCH], times_s])
    return dynamics(forces, times.min(), times.max())


def _sorted(forces: ForceModel, pieces: Floats, times_s: Floats, numbers: Ints) -> tuple[tuple, Ints]:
    """The kernels' arguments, with the times in their order, and where each time has gone."""
    order = np.lexsort((times_s, numbers))
    starts = np.searchsorted(numbers[order], np.arange(len(pieces) + 1))
    return (_dynamics(forces, pieces, times_s), np.ascontiguousarray(pieces), starts, times_s[order]), np.argsort(order)
