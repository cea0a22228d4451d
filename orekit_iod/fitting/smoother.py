"""The iterated Kalman smoother (Bell 1994), which fits an orbit under any motion model.

Its cost is linear in the length of the arc. Every segment starts from a state of its own (multiple shooting), so two
arcs with a month between them can be handed over as they are, and the smoother closes the gap.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from orekit_iod.core.arrays import Floats, Ints
from orekit_iod.core.drag import Drag
from orekit_iod.core.force_history import BALLISTIC, ForceHistory, knots
from orekit_iod.core.forces import ForceModel
from orekit_iod.core.orbit import Orbit
from orekit_iod.fitting.angles import Angles
from orekit_iod.fitting.bank import Bank, Linearisation
from orekit_iod.fitting.priors import Prior
from orekit_iod.fitting.srp_models import HIGH_AMR_M2_KG
from orekit_iod.kernels.elements import EX, EY, HX, HY, LONGITUDE
from orekit_iod.kernels.kalman import DATA, FIRST_ELEMENTS, run_smoothers
from orekit_iod.kernels.layout import AMR, CHANGES, MEAN_SRP, PROCESS_SIZE, ROW_AMR, SEGMENT_SRP, SIZE, SRP, STATE
from orekit_iod.kernels.segments import changed_segments
from orekit_iod.propagation.segments import Linearised, forecast, linearise, segment_states

# The iteration ends once no element changes by more than a tolerance. The remaining error is of second order in it.
ROUGH = 2e-4  # leaves some tenths of an arcsecond on the most eccentric orbits: enough to score a group
EXACT = 1e-5
_LONGEST_STEP = 0.1  # of the eccentricity and inclination vectors
_ITERATIONS = 15


@dataclass(frozen=True, eq=False)
class Guess:
    """Where an estimate starts: the orbit in `segments`, and what is known of its burns or drag.

    `kinds` has one of `fitting.burns` for each gap between tracklets, with a burn wherever the segments are far apart.
    """

    segments: Floats
    kinds: Ints | None = None
    drag: Drag | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """An object's orbit under one motion model, with the marginal likelihood and the χ² of its angles.

    `biases` are those of the angles' `Systematics`. An orbit that thrusts has the `kinds` of its gaps.
    """

    history: ForceHistory
    prior: Prior
    forces: ForceModel
    biases: Floats
    bias_covariance: Floats
    log_evidence: float
    chi2: float
    freedom: float
    iterations: int
    kinds: Ints | None

    @property
    def p_value(self) -> float:
        return float(chdtrc(max(self.freedom, 1.0), self.chi2))

    @property
    def amr_m2_kg(self) -> float:
        return max(float(self.history.segments[:, ROW_AMR].mean()), 0.0)

    @property
    def amr_sigma_m2_kg(self) -> float:
        return float(np.sqrt(self.history.ends[-1, MEAN_SRP, MEAN_SRP]))

    @property
    def guess(self) -> Guess:
        return Guess(self.history.segments, self.kinds)

    def states(self, times_s: Floats) -> Floats:
        return segment_states(self.forces, self.history.segments, times_s)

    def linearised(self, segments: Floats, times_s: Floats) -> Linearised:
        """The states and partials at some times, all propagated from the last of the segments."""
        return linearise(self.forces, segments[-1:], times_s, np.zeros(len(times_s), dtype=int))

    def orbit(self, epoch_s: float) -> Orbit:
        """The orbit at a time in or after the last segment.

        A ballistic object of low AMR keeps only the last segment of its force history, from which a forecast starts.
        It keeps none while its AMR is so uncertain that a variation would add little.
        """
        history = self.history
        plain = history.behaviour == BALLISTIC and not history.manoeuvre_noise.any()
        if plain and not np.hypot(self.amr_m2_kg, self.amr_sigma_m2_kg) > HIGH_AMR_M2_KG:
            if history.process_sigma_m2_kg <= self.amr_sigma_m2_kg:
                return self._at(history, epoch_s)
            history = history.part(slice(-1, None))
        continued = forecast(self.forces, history, history.times_s[0], epoch_s)
        return replace(self._at(continued, epoch_s), wander=history)

    def _at(self, history: ForceHistory, epoch_s: float) -> Orbit:
        propagated = self.linearised(history.segments, np.array([epoch_s]))
        mapping = np.zeros((SIZE, PROCESS_SIZE))
        mapping[STATE, :CHANGES] = propagated.state_partials[0]
        mapping[AMR, MEAN_SRP] = 1
        covariance = mapping @ history.end_covariance(-1) @ mapping.T
        return Orbit(epoch_s, propagated.states[0], self.amr_m2_kg, (covariance + covariance.T) / 2)


@dataclass(eq=False)
class MotionModel(ABC):
    """The dynamics and process noise that the smoother runs under. An instance serves one run, and adapts during it."""

    angles: Angles
    prior: Prior
    forces: ForceModel

    def knots(self) -> Floats:
        """The epochs of segments that hold all the angles, and the prior orbit if there is one."""
        times = np.append(self.angles.middles_s, [self.prior.orbit.epoch_s] if self.prior.orbit else [])
        return knots(times.min(), times.max())

    def propagate(self, segments: Floats, times_s: Floats, numbers: Ints) -> Linearised:
        return linearise(self.forces, segments, times_s, numbers)

    @abstractmethod
    def solve(self, linear: Linearisation, last_step: float) -> Bank | None:
        """The linear problem under each of this model's variants."""

    def settled(self, estimate: Estimate, bank: Bank) -> bool:
        """Adapt the model to an iteration's outcome, and return whether it has stopped changing."""
        return True

    @abstractmethod
    def finished(self, estimate: Estimate, bank: Bank) -> Estimate | None:
        """The last iteration's outcome, with the behaviour and what a forecast needs."""


def smooth(model: MotionModel, segments: Floats, tolerance: float, to_beat: float = -np.inf) -> Estimate | None:
    """The maximum a posteriori orbit, or None if the iteration does not converge (equations.md, eqs. 1 to 6).

    From segments that fit the angles under another model, it is given up if its log evidence is under `to_beat`.
    """
    step = np.inf
    for iteration in range(1, _ITERATIONS + 1):
        linear = Linearisation.about(segments, model.angles, model.propagate, model.prior.orbit)
        if linear is None or (bank := model.solve(linear, step)) is None or bank.mean_log_evidence < to_beat:
            return None
        estimate, changes = backward_pass(model, linear, bank, iteration)
        step = np.abs(changes[:, EX : LONGITUDE + 1]).max()
        if model.settled(estimate, bank) and step < tolerance:
            return model.finished(estimate, bank)
        stride = np.abs(changes[:, [EX, EY, HX, HY]]).max() / _LONGEST_STEP
        segments = estimate.history.segments if stride <= 1 else changed_segments(segments, changes / stride)
    return None


def backward_pass(model: MotionModel, linear: Linearisation, bank: Bank, iteration: int) -> tuple[Estimate, Floats]:
    """The mean of the bank's smoothed orbits, and the changes (k, CHANGES) that it makes to the segments.

    See the manual (equations.md, eqs. 34 to 36).
    """
    weights = bank.weights
    centre = bank.centre
    solution = np.zeros((1 + bank.solutions.shape[1],) * 2 + (len(weights),))
    solution[DATA, DATA] = 1
    solution[FIRST_ELEMENTS:, DATA] = bank.solutions.T
    solution[FIRST_ELEMENTS:, FIRST_ELEMENTS:] = np.moveaxis(bank.roots, 0, -1)
    changes, covariances, ends, end_covariances = run_smoothers(bank.system, bank.filtered, solution, centre, weights)
    changes[:, SRP] += bank.mean_srp - linear.segments[:, SEGMENT_SRP]
    ends[:, MEAN_SRP:] += bank.mean_srp
    process = np.zeros((len(changes), PROCESS_SIZE - CHANGES))
    process[:, -3:] = ends[-1, MEAN_SRP:]
    process[[0, -1]] = ends[:, CHANGES:]

    segments = changed_segments(linear.segments, changes)
    history = ForceHistory(segments, process, covariances, end_covariances, 0.0, 1.0, BALLISTIC)
    own = slice(CHANGES, CHANGES + len(model.angles.systematics.bias_root))
    biases: tuple[Floats, Floats] = (centre @ bank.solutions)[own], bank.covariance(own)
    freedom = linear.misses.size - (0 if model.prior.orbit else SIZE)
    figures = bank.mean_log_evidence, float(centre @ bank.costs), freedom
    return Estimate(history, model.prior, model.forces, *biases, *figures, iteration, None), changes
