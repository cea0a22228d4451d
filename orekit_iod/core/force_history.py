"""How the radiation pressure and thrust on an object have varied, and how they may vary next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter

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
SEGMENT_S = DAY / 4  # steps this short stay within tens of metres of a smooth SRP that varies by a fifth of 20 m²/kg
# The process variance on each SRP axis, relative to that along the Sun line. A turning shape changes its area more than
# the direction of what it reflects.
AXIS_SHARES = np.array([1.0, 0.4, 0.4])
# Burns are rare and large, so the 3σ ellipse of their variance holds only 90 to 94 % of satellites in the next days,
# where a normal error's holds 99 %. That of twice their variance holds 94 to 99 %.
_RARE_BURN_WIDENING = 2.0

# In units of its decay time, the process obeys (d/dt + 1)^ORDER x = white noise, so its exponential is a short series.
_DYNAMICS = companion(np.poly([-1] * ORDER))[::-1, ::-1]
_POWERS = np.arange(ORDER)
_SERIES = np.dstack([np.linalg.matrix_power(_DYNAMICS + np.eye(ORDER), k) / math.factorial(k) for k in range(ORDER)])
_STEADY = solve_continuous_lyapunov(_DYNAMICS, -np.diag(np.eye(ORDER)[-1]))
_STEADY /= _STEADY[0, 0]


@dataclass(frozen=True, eq=False)
class ForceHistory:
    """An orbit in k segments, each with its own state and three coefficients of solar radiation pressure (SRP).

    Each coefficient is a constant mean plus a Matérn-7/2 process. `segments` and the process state are laid out in
    `kernels.layout`. `process` has the part of each segment's process state that follows its SRP coefficients, and
    `covariances` is of each segment's elements and SRP coefficients. Beyond the first and last segments the process
    continues with the correlation time `correlation_days` and, along the Sun line, the sigma `process_sigma_m2_kg`.
    Only those two segments need the covariance of their whole process state, the rest of which is in `ends`.

    A ballistic object fits a constant AMR, which all its segments have. Its covariances still allow for a variation
    that is too small to have shown yet. Where an object thrusts, each segment starts a little off the end of the one
    before, and `burns` lists the equivalent impulses. `manoeuvre_noise` is the variance of the change of velocity to
    be expected in a day: radial, along and across the track. The segments of a perturbed object do not meet either,
    under forces that the model lacks. `spent` is the sum of the squares of the burns before the first segment.
    """

    segments: Floats
    process: Floats
    covariances: Floats
    ends: Floats
    process_sigma_m2_kg: float
    correlation_days: float
    behaviour: str
    manoeuvre_noise: Floats = field(default_factory=lambda: np.zeros(3))
    burns: Floats = field(default_factory=lambda: np.empty((0, BURN_SIZE)))
    spent: Floats = field(default_factory=lambda: np.zeros(3))

    # Programs may read these fields of `Orbit.wander` by the names that they had in release 0.2.
    pieces = property(attrgetter("segments"))
    swing_m2_kg = property(attrgetter("process_sigma_m2_kg"))
    memory_days = property(attrgetter("correlation_days"))
    habit = property(attrgetter("manoeuvre_noise"))

    @property
    def tumbling(self) -> bool:
        return self.behaviour == TUMBLING

    @property
    def starts_only_a_forecast(self) -> bool:
        """Whether this is just the last segment of a passive object whose arc fits a constant AMR."""
        return self.behaviour == BALLISTIC and len(self.segments) == 1 and not self.manoeuvre_noise.any()

    @property
    def has_engine(self) -> bool:
        return self.behaviour in (IMPULSIVE, LOW_THRUST)

    @property
    def daily_allowance(self) -> Floats:
        """The variance of velocity that a forecast adds in a day: the `manoeuvre_noise`, and room for its tails."""
        return self.manoeuvre_noise * (1.0 if self.behaviour in (LOW_THRUST, PERTURBED) else _RARE_BURN_WIDENING)

    @property
    def times_s(self) -> Floats:
        return self.segments[:, ROW_EPOCH]

    @property
    def mean_srp(self) -> Floats:
        return self.process[-1, -3:]

    def end_covariance(self, end: int) -> Floats:
        """The covariance of the whole process state of the first segment (0) or the last (-1)."""
        covariance = self.ends[end].copy()
        covariance[:CHANGES, :CHANGES] = self.covariances[end]
        return covariance

    def part(self, own: slice) -> "ForceHistory":
        first, stop, _ = own.indices(len(self.segments))
        known = {0: self.ends[0], len(self.segments) - 1: self.ends[-1]}
        ends = np.array([known.get(number, 0 * self.ends[0]) for number in (first, stop - 1)])
        cut = replace(self, segments=self.segments[own], process=self.process[own], covariances=self.covariances[own])
        return replace(cut, ends=ends)

    def before(self, time_s: float) -> "ForceHistory":
        """The part of the history that `since` leaves out."""
        burns = self.burns[self.burns[:, BURN_TIME] < time_s]
        return replace(self.part(slice(int(segment_numbers(self.segments, time_s)))), burns=burns)

    def since(self, time_s: float) -> "ForceHistory":
        """The history from the segment that holds a time.

        Only the end segments store their process, so a new first segment takes the mean and covariance of the last.
        """
        first = int(segment_numbers(self.segments, time_s))
        rest = self.part(slice(first, None))
        process = rest.process.copy()
        ends = rest.ends.copy()
        if 0 < first < len(self.segments) - 1:
            process[0] = np.append(np.zeros(process.shape[1] - 3), self.mean_srp)
            ends[0, CHANGES:, CHANGES:] = ends[-1, CHANGES:, CHANGES:]
        past = self.burns[:, BURN_TIME] < time_s
        spent = self.spent + self.has_engine * np.sum(self.burns[past, BURN_CHANGE] ** 2, axis=0)
        return replace(rest, process=process, ends=ends, burns=self.burns[~past], spent=spent)


def stitched(parts: Sequence[ForceHistory]) -> ForceHistory:
    """Successive histories of one object joined into one, which has the behaviour of the last."""
    last = parts[-1]
    burns = np.concatenate([part.burns for part in parts if part.has_engine == last.has_engine])
    times = np.concatenate([part.times_s for part in parts])
    own = times < np.append(np.minimum.accumulate(times[::-1])[::-1][1:], np.inf)
    segments, process, covariances = (
        np.concatenate(arrays)[own]
        for arrays in zip(*((p.segments, p.process, p.covariances) for p in parts), strict=True)
    )
    first = [part for part in parts if len(part.segments) and part.times_s[0] == segments[0, ROW_EPOCH]][-1]
    whole = replace(
        last, segments=segments, process=process, covariances=covariances, burns=burns, spent=parts[0].spent
    )
    return replace(whole, ends=np.array([first.ends[0], last.ends[-1]]))


def knots(first_s: float, last_s: float) -> Floats:
    """The epochs of the segments that hold these two times and all between. All objects share one grid."""
    return np.arange(first_s // SEGMENT_S, last_s // SEGMENT_S + 1) * SEGMENT_S


def segment_numbers(segments: Floats, times_s: ArrayLike) -> Ints:
    """Which segment holds each time; the first for a time before them all."""
    return np.maximum(np.searchsorted(segments[:, ROW_EPOCH], np.asarray(times_s), side="right") - 1, 0)


def matern(days: ArrayLike, correlation_days: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Matrices (..., ORDER, ORDER) for a Matérn-7/2 process of unit variance and its derivatives.

    They are the transition over so many days, or back if those are negative; the covariance gained meanwhile; and the
    steady covariance.
    """
    rate = (np.sqrt(2 * ORDER - 1) / np.asarray(correlation_days))[..., None, None]
    time = np.asarray(days)[..., None, None]
    x = np.abs(time) * rate
    units = (rate * np.where(time < 0, -1, 1)) ** _POWERS
    transition = np.exp(-x) * (_SERIES @ (x[..., None] ** _POWERS[:, None]))[..., 0] * units.mT / units
    steady = _STEADY * units.mT * units
    return transition, steady - transition @ steady @ transition.mT, steady
