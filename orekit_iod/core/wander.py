"""How the forces on an object have varied, be they sunlight's push or its own thrust, and how they may vary next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import companion, solve_continuous_lyapunov

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.kernels.layout import CHANGES, ORDER, ROW_EPOCH

BEHAVIOURS = ("ballistic", "tumbling", "impulsive", "low thrust", "perturbed")
BALLISTIC, TUMBLING, IMPULSIVE, LOW_THRUST, PERTURBED = BEHAVIOURS
# The columns of a burn: its time, its three components in m/s and their sigmas, and the ends of its window.
BURN_TIME = 0
BURN_CHANGE = slice(1, 4)
BURN_SIGMAS = slice(4, 7)
BURN_WINDOW = slice(7, 9)
BURN_SIZE = 9
PIECE_S = DAY / 4  # steps this short stay within tens of metres of a smooth push, even for a fifth of 20 m²/kg
# Of the variance along the Sun line. A turning shape changes its area more than the direction of what it reflects.
AXIS_SHARES = np.array([1.0, 0.4, 0.4])
# Burns are rare and large, so the 3σ ellipse of their variance holds only 90 to 94 % of satellites in the next days,
# where a normal error's holds 99 %. That of twice their variance holds 94 to 99 %.
_RARE_BURN_WIDENING = 2.0

# In units of its decay time, the process obeys (d/dt + 1)^ORDER x = white noise, so its exponential is a short series.
_DYNAMICS = companion(np.poly([-1] * ORDER))[::-1, ::-1]
_SERIES = [np.linalg.matrix_power(_DYNAMICS + np.eye(ORDER), power) / math.factorial(power) for power in range(ORDER)]
_STEADY = solve_continuous_lyapunov(_DYNAMICS, -np.diag(np.eye(ORDER)[-1]))
_STEADY /= _STEADY[0, 0]


@dataclass(frozen=True, eq=False)
class Wander:
    """An orbit in k pieces, under a push whose three components each wander about a mean as a Matérn-7/2 process.

    `pieces` and the process state are those of `kernels.layout`. `process` has the rest of each piece's process state,
    after its push. `covariances` is of each piece's elements and push. Before the first piece and after the last, the
    process goes on with the length scale `memory_days`, and the sigma `swing_m2_kg` along the Sun line. So only those
    two need the covariance of their whole process state, the rest of which is in `ends`.

    A ballistic object fits a constant AMR, which all its pieces have. Only its covariances then allow for a wandering
    that is too small to have shown yet. Where an object thrusts, each piece starts a little off the end of the last.
    Its `burns` say what that amounts to. `habit` is the variance of the change of velocity that is to be expected in a
    day: radial, along and across the track. A perturbed object is held like an impulsive one, but its `burns` only
    stand in for forces near its perigee that the model lacks. `spent` is the sum of the squares of the burns that were
    made before the first piece.
    """

    pieces: Floats
    process: Floats
    covariances: Floats
    ends: Floats
    swing_m2_kg: float
    memory_days: float
    behaviour: str
    habit: Floats = field(default_factory=lambda: np.zeros(3))
    burns: Floats = field(default_factory=lambda: np.empty((0, BURN_SIZE)))
    spent: Floats = field(default_factory=lambda: np.zeros(3))

    @property
    def tumbling(self) -> bool:
        return self.behaviour == TUMBLING

    @property
    def has_engine(self) -> bool:
        return self.behaviour in (IMPULSIVE, LOW_THRUST)

    @property
    def daily_allowance(self) -> Floats:
        """The variance of velocity that a forecast adds in a day: the `habit`, and room for its tails."""
        return self.habit * (1.0 if self.behaviour in (LOW_THRUST, PERTURBED) else _RARE_BURN_WIDENING)

    @property
    def times_s(self) -> Floats:
        return self.pieces[:, ROW_EPOCH]

    @property
    def mean_push(self) -> Floats:
        return self.process[-1, -3:]

    def end_covariance(self, end: int) -> Floats:
        """Of the whole process state of the first piece (0) or the last (-1)."""
        covariance = self.ends[end].copy()
        covariance[:CHANGES, :CHANGES] = self.covariances[end]
        return covariance

    def part(self, own: slice) -> "Wander":
        first, stop, _ = own.indices(len(self.pieces))
        known = {0: self.ends[0], len(self.pieces) - 1: self.ends[-1]}
        ends = np.array([known.get(number, 0 * self.ends[0]) for number in (first, stop - 1)])
        cut = replace(self, pieces=self.pieces[own], process=self.process[own], covariances=self.covariances[own])
        return replace(cut, ends=ends)

    def before(self, time_s: float) -> "Wander":
        """What `since` leaves out."""
        burns = self.burns[self.burns[:, BURN_TIME] < time_s]
        return replace(self.part(slice(int(piece_numbers(self.pieces, time_s)))), burns=burns)

    def since(self, time_s: float) -> "Wander":
        """From the piece that holds a time on.

        Only an orbit's ends are stored with their process, so a new first piece takes the mean and spread of the last.
        """
        first = int(piece_numbers(self.pieces, time_s))
        rest = self.part(slice(first, None))
        process = rest.process.copy()
        ends = rest.ends.copy()
        if 0 < first < len(self.pieces) - 1:
            process[0] = np.append(np.zeros(process.shape[1] - 3), self.mean_push)
            ends[0, CHANGES:, CHANGES:] = ends[-1, CHANGES:, CHANGES:]
        past = self.burns[:, BURN_TIME] < time_s
        spent = self.spent + self.has_engine * np.sum(self.burns[past, BURN_CHANGE] ** 2, axis=0)
        return replace(rest, process=process, ends=ends, burns=self.burns[~past], spent=spent)


def stitched(parts: Sequence[Wander]) -> Wander:
    """Successive stretches of one object's orbit as one, which behaves as the last does."""
    last = parts[-1]
    burns = np.concatenate([part.burns for part in parts if part.has_engine == last.has_engine])
    times = np.concatenate([part.times_s for part in parts])
    own = times < np.append(np.minimum.accumulate(times[::-1])[::-1][1:], np.inf)
    pieces, process, covariances = (
        np.concatenate(arrays)[own]
        for arrays in zip(*((p.pieces, p.process, p.covariances) for p in parts), strict=True)
    )
    first = [part for part in parts if len(part.pieces) and part.times_s[0] == pieces[0, ROW_EPOCH]][-1]
    whole = replace(last, pieces=pieces, process=process, covariances=covariances, burns=burns, spent=parts[0].spent)
    return replace(whole, ends=np.array([first.ends[0], last.ends[-1]]))


def split_covariances(whole: Floats) -> tuple[Floats, Floats]:
    """The `covariances` and `ends` of a `Wander`, which are a fifth of the size, from those of all process states."""
    return whole[:, :CHANGES, :CHANGES].copy(), whole[[0, -1]]


def knots(first_s: float, last_s: float) -> Floats:
    """The epochs of the pieces that hold these two times and all between. All objects share one grid."""
    return np.arange(first_s // PIECE_S, last_s // PIECE_S + 1) * PIECE_S


def piece_numbers(pieces: Floats, times_s: ArrayLike) -> Ints:
    """Which piece holds each time; the first for a time before them all."""
    return np.maximum(np.searchsorted(pieces[:, ROW_EPOCH], np.asarray(times_s), side="right") - 1, 0)


def matern(days: ArrayLike, memory_days: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Matrices (..., ORDER, ORDER) for a Matérn-7/2 process of unit variance and its derivatives.

    They are the transition over so many days, or back if those are negative; the covariance gained meanwhile; and the
    steady covariance.
    """
    rate = (np.sqrt(2 * ORDER - 1) / np.asarray(memory_days))[..., None, None]
    time = np.asarray(days)[..., None, None]
    x = np.abs(time) * rate
    units = (rate * np.where(time < 0, -1, 1)) ** np.arange(ORDER)
    transition = np.exp(-x) * sum(term * x**power for power, term in enumerate(_SERIES)) * units.mT / units
    steady = _STEADY * units.mT * units
    return transition, steady - transition @ steady @ transition.mT, steady
