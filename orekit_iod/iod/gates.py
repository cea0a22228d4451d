"""Cheap tests that drop impossible pairs before any propagation."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.region import PRESETS, Region
from orekit_iod.kernels.layout import POSITION, STATE_SIZE, VELOCITY
from orekit_iod.kernels.perturbations import oblateness, sunlight, tides
from orekit_iod.kernels.seeds import admissible_boxes
from orekit_iod.tracklets.attributable import Attributable, attributable_rows
from orekit_iod.tracklets.preparation import Tracklets

log = logging.getLogger(__name__)
_MANY = 0.1  # of the tracklets: more than a survey's stray detections
OUTSIDE = "outside the region"
SIMULTANEOUS = "seen at the same time"
MOMENTUM = "different orbital planes or sizes"
_SIGMAS = 5.0  # on two axes, noise alone passes this in four tracklets of a million
_SAMPLES = 5  # along each side of a box of range and range rate
_BULGE = 0.05  # of an invariant's squared spread: room for its curve between the samples
_LEAST_MARGIN = 1e-3  # for what the samples leave out, such as the error of the direction
_LEAST_MOMENTUM = 1e-3  # the share of the momentum taken as left where noise could cancel it: the gate opens wide
_TIDAL_TORQUE = 0.75  # the greatest part of the tides across the radius, as a share of the greatest along it


@dataclass(frozen=True, eq=False)
class Gates:
    """Bounds on each tracklet's orbits in a region, wide enough for noise and perturbations never to drop a true pair.

    `boxes` (t, 4) bound range and range rate. `lower` and `upper` (t, 4) bound the unit normal of the orbit and the
    logarithm of its angular momentum, and `drift` is the fastest that any of those four can change, in 1/s.
    """

    tracklets: Tracklets
    boxes: Floats
    lower: Floats
    upper: Floats
    drift: float

    @classmethod
    def build(cls, tracklets: Tracklets, region: Region, amr_max_m2_kg: float) -> "Gates":
        return cls(tracklets, *_bounds(tracklets.attributables, region), _fastest_drift(region, amr_max_m2_kg))

    @property
    def inside(self) -> np.ndarray:
        """Which tracklets can lie in the region at all."""
        return self.lower[:, 0] < self.upper[:, 0]

    def misses(self, first: Ints, second: Ints) -> Floats:
        """By how much each pair's orbital planes or sizes differ, beyond what perturbations and noise allow."""
        epochs = self.tracklets.attributables.epoch_s
        apart = np.maximum(self.lower[first] - self.upper[second], self.lower[second] - self.upper[first])
        return apart.max(axis=1) - self.drift * (epochs[second] - epochs[first])

    def reasons(self, first: Ints, second: Ints, *, momentum: bool = True) -> np.ndarray:
        """Why each pair (`first` earlier) is impossible; "" for those that pass.

        Without `momentum`, the orbital planes and sizes are not compared.
        """
        table = self.tracklets.table
        apart = (self.misses(first, second) > 0) & momentum
        stations = self.tracklets.stations[0]
        starts = table["first_s"].to_numpy()
        ends = table["last_s"].to_numpy()
        together = (stations[first] == stations[second]) & (starts[second] <= ends[first])
        outside = ~(self.inside[first] & self.inside[second])
        choices = np.array(["", OUTSIDE, SIMULTANEOUS, MOMENTUM], dtype=object)
        return choices[np.select([outside, together, apart], [1, 2, 3])]


def may_lie_in(attributables: Attributable, region: Region) -> Flags:
    """Which attributables have an orbit in the region."""
    _, lower, upper = _bounds(attributables, region)
    return lower[:, 0] < upper[:, 0]


def _bounds(attributables: Attributable, region: Region) -> tuple[Floats, Floats, Floats]:
    """The `boxes`, `lower` and `upper` of `Gates`."""
    i_min, i_max = region.bounds_si[3:]
    rate_errors = _SIGMAS * attributables.rate_sigma
    boxes = admissible_bounds(attributables, region)
    inside = np.flatnonzero(boxes[:, 0] < boxes[:, 1])
    steps = np.linspace(0, 1, _SAMPLES)
    ranges = boxes[inside, 0] + (boxes[inside, 1] - boxes[inside, 0]) * steps[:, None, None]
    range_rates = boxes[inside, 2] + (boxes[inside, 3] - boxes[inside, 2]) * steps[None, :, None]
    states = (
        attributables[inside].states(*np.broadcast_arrays(ranges, range_rates)).reshape(_SAMPLES**2, -1, STATE_SIZE)
    )
    momenta = np.cross(states[..., POSITION], states[..., VELOCITY])
    sizes = np.linalg.norm(momenta, axis=-1, keepdims=True)
    invariants = np.concatenate([momenta / sizes, np.log(sizes)], axis=-1)
    low = invariants.min(axis=0)
    high = invariants.max(axis=0)
    farthest = boxes[inside, 1]
    noise = (rate_errors[inside] * farthest * (farthest + EARTH_RADIUS))[:, None] / sizes.min(axis=0)
    bulge = _BULGE * (high - low).max(axis=1, keepdims=True) ** 2
    margin = noise / np.maximum(1 - noise, _LEAST_MOMENTUM) + bulge + _LEAST_MARGIN
    low = low - margin
    high = high + margin
    tilted = (high[:, 2] < math.cos(i_max)) | (low[:, 2] > math.cos(i_min))
    lower = np.full((len(boxes), 4), np.inf)
    upper = np.full((len(boxes), 4), -np.inf)
    lower[inside[~tilted]] = low[~tilted]
    upper[inside[~tilted]] = high[~tilted]
    return boxes, lower, upper


def admissible_bounds(attributables: Attributable, region: Region) -> Floats:
    """Bounds (n, 4) on the range and range rate of all orbits in a region. They cross where there is no such orbit."""
    rate_errors = _SIGMAS * attributables.rate_sigma
    return admissible_boxes(attributable_rows(attributables), rate_errors, *region.bounds_si[:3])


def _fastest_drift(region: Region, amr_max_m2_kg: float) -> float:
    """A bound on torque over angular momentum: oblateness at its worst, lunisolar tides and radiation pressure."""
    a_min, a_max, e_max, _, _ = region.bounds_si
    p = max(a_min * (1 - e_max**2), EARTH_RADIUS)
    precession = oblateness(p) / (MU / p**2) * math.sqrt(MU / a_min**3)
    apogee = a_max * (1 + e_max)
    torque = (_TIDAL_TORQUE * tides(apogee) + sunlight(amr_max_m2_kg)) * apogee
    return precession + torque / math.sqrt(MU * a_max * (1 - e_max**2))


def warn_of_outside(inside: Flags, region: Region) -> None:
    outside = int(np.sum(~inside))
    if outside > _MANY * len(inside):
        wider = "other bounds, such as --a-min-km" if region == PRESETS["high"] else "--region high, or another"
        log.warning(f"{outside:,} of {len(inside):,} tracklets lie outside the region. Try {wider}.")
