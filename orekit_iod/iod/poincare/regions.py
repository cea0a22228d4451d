"""An attributable's admissible region, as a two-dimensional sheet in Poincaré space."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orekit_iod.constants import EARTH_RADIUS, MU
from orekit_iod.core.angles import sky_axes
from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.errors import InputError
from orekit_iod.core.region import Region
from orekit_iod.iod.poincare.bins import Boxes
from orekit_iod.kernels import poincare
from orekit_iod.kernels.attributables import LINE, LINE_RATE
from orekit_iod.kernels.poincare import ACTION, CENTRE, ERROR, EXTENT, HALF_RANGE, PATCH_COLUMNS
from orekit_iod.tracklets.attributable import Attributable, attributable_rows

MAPPINGS = ("linear", "exact")
_MOST_TILES = 4_000_000  # 700 MB
_FIRST_ROOM = 16_384  # tiles, beyond 16 for each patch; too little room only costs a second pass
_EXCUSED = 0.2  # the most by which noise may excuse 1/a (as a share of its bound) and cos i
_EXCUSED_E = 0.3  # and e, as a share of the way to a parabola, where the elements fail
_MOST_INCLINATION = math.radians(179)  # the elements are singular at 180°
_RADIUS_MARGIN = 0.05  # of perigee and apogee, for orbits that noise puts just outside
_RANGE_STEP = 0.2  # in the logarithm; with _RATE_STEPS, makes first patches small enough for five probes to describe
_RATE_STEPS = 8


@dataclass(frozen=True, kw_only=True)
class Admissible:
    """A region, with the bounds of eq. 4 on range, perigee and apogee. Its semimajor axes bound the energy."""

    region: Region
    range_min_km: float = 200.0
    range_max_km: float = math.inf
    perigee_min_km: float = 6450.0
    apogee_max_km: float = math.inf

    def __post_init__(self) -> None:
        if not 0 < self.range_min_km < self.range_max_km:
            raise InputError(
                f"ranges from {self.range_min_km:g} to {self.range_max_km:g} km admit nothing.",
                "Give two positive ranges, the smaller first.",
            )
        if not 0 < self.perigee_min_km < self.apogee_max_km:
            raise InputError(
                f"a perigee of {self.perigee_min_km:g} km and an apogee of {self.apogee_max_km:g} km admit nothing.",
                "Give both from Earth's centre, the perigee below the apogee.",
            )

    @cached_property
    def limits(self) -> Floats:
        """The bounds as `kernels.poincare.subdivide` takes them."""
        a_min, a_max, e_max, i_min, i_max = self.region.bounds_si
        limits = np.zeros((3, poincare.COORDINATES))
        limits[:, poincare.INVERSE_A] = 1 / a_max, 1 / a_min, _EXCUSED / a_max
        limits[:, poincare.ECCENTRICITY] = -math.inf, e_max, _EXCUSED_E * (1 - e_max)
        limits[:, poincare.COS_I] = math.cos(min(i_max, _MOST_INCLINATION)), math.cos(i_min), _EXCUSED
        limits[:, poincare.PERIGEE] = self.perigee_min_km * 1e3, math.inf, math.inf
        limits[:, poincare.INVERSE_APOGEE] = 1e-3 / self.apogee_max_km, math.inf, math.inf
        return limits

    def holds(self, coordinates: Floats) -> Flags:
        """Which rows of `bins.coordinates` are inside the bounds, or as near as noise could excuse."""
        low, high, slack = self.limits[:, poincare.INVERSE_A :]
        bounded = coordinates[:, poincare.INVERSE_A :]
        return np.isfinite(coordinates).all(axis=1) & ((low - slack <= bounded) & (bounded <= high + slack)).all(axis=1)

    def patches(self, observer_si: Floats) -> Floats:
        """Rectangles (centre and half sides in range and range rate) that cover every bound orbit within the ranges."""
        a_min, a_max, e_max, _, _ = self.region.bounds_si
        height, speed = np.linalg.norm(observer_si.reshape(2, 3), axis=1)
        perigee = max(a_min * (1 - e_max), self.perigee_min_km * 1e3)
        apogee = a_max * (1 + e_max)
        near = max(self.range_min_km * 1e3, (1 - _RADIUS_MARGIN) * perigee - height)
        far = min(self.range_max_km * 1e3, (1 + _RADIUS_MARGIN) * min(apogee, self.apogee_max_km * 1e3) + height)
        if near >= far:
            return np.empty((0, PATCH_COLUMNS))
        edges = np.geomspace(near, far, math.ceil(math.log(far / near) / _RANGE_STEP) + 1)
        half = np.diff(edges).repeat(_RATE_STEPS) / 2
        fastest = math.sqrt(2 * MU / perigee) + speed
        rates = np.tile(np.arange(1 - _RATE_STEPS, _RATE_STEPS, 2) / _RATE_STEPS * fastest, len(edges) - 1)
        return np.column_stack(
            [edges[:-1].repeat(_RATE_STEPS) + half, rates, half, np.full(len(half), fastest / _RATE_STEPS)]
        )


PAPER = Admissible(
    region=Region(a_min_km=6478, a_max_km=8e-3 * EARTH_RADIUS, e_max=0.95, i_max_deg=90),
    range_min_km=0.3e-3 * EARTH_RADIUS,
    range_max_km=20e-3 * EARTH_RADIUS,
    perigee_min_km=1.03e-3 * EARTH_RADIUS,
    apogee_max_km=25e-3 * EARTH_RADIUS,
)
"""Eq. 4, with the semimajor axes and inclinations that the grid of eq. 13 holds."""


@dataclass(frozen=True, eq=False)
class MappedRegion:
    """What is left of one admissible region, as tiles in the columns that `kernels.poincare` names."""

    attributable: Attributable
    variants: Floats
    limits: Floats
    duration_s: float
    drift: Floats
    linear: bool
    tiles: Floats

    @classmethod
    def build(
        cls, one: Attributable, admissible: Admissible, epoch_s: float, drift_rate: float = 0.0, mapping: str = "linear"
    ) -> "MappedRegion":
        """The whole region, to be carried to `epoch_s`. `drift_rate` bounds torque over angular momentum, in 1/s."""
        variants = attributable_rows(one[np.newaxis]).repeat(5 if one.covariance.any() else 1, axis=0)  # type: ignore[index]
        sigmas = np.sqrt(np.diag(one.covariance))
        axes = sky_axes(one.direction)
        for k, variant in enumerate(variants[1:]):
            variant[(LINE, LINE_RATE)[k // 2] :][:3] += sigmas[k] * axes[k % 2]
        duration = float(epoch_s - one.epoch_s)
        drift = _drift(admissible.region, drift_rate, abs(duration))
        patches = admissible.patches(one.observer_si)
        return cls(one, variants, admissible.limits, duration, drift, mapping == "linear", patches)

    def __len__(self) -> int:
        return len(self.tiles)

    def resolved(self, wanted: Floats) -> "MappedRegion":
        """The sheet in tiles that extend no further than `wanted` (6,) from their centres, or than half the error."""
        patches = np.ascontiguousarray(self.tiles[:, :PATCH_COLUMNS])
        room = 16 * len(self) + _FIRST_ROOM
        while True:
            tiles = np.empty((min(room, _MOST_TILES), poincare.TILE_COLUMNS))
            count = poincare.subdivide(
                self.variants, self.limits, patches, self.duration_s, wanted, self.drift, self.linear, tiles
            )
            if count >= 0:
                return replace(self, tiles=tiles[:count].copy())
            if room >= _MOST_TILES:
                raise InputError(
                    f"an admissible region needs more than {_MOST_TILES:,} tiles in Poincaré space.",
                    "Narrow the region, take tracklets that are closer in time, or ask for fewer refinements.",
                )
            room *= 8

    def only(self, which: Ints) -> "MappedRegion":
        return replace(self, tiles=self.tiles[which])

    @property
    def boxes(self) -> Boxes:
        """Virtual debris is uniform in range and range rate, so a tile's area is its probability."""
        error = self.tiles[:, ERROR:]
        area = self.tiles[:, HALF_RANGE:PATCH_COLUMNS].prod(axis=1)
        return Boxes(self.tiles[:, CENTRE:EXTENT], self.tiles[:, EXTENT:ERROR] + error, error, area)


def _drift(region: Region, rate: float, duration: float) -> Floats:
    """How far perturbations can take each element from its two-body course. L only oscillates."""
    a_min, a_max, _, _, _ = region.bounds_si
    action = math.sqrt(MU * a_max) / ACTION
    motion = math.sqrt(MU / a_min**3)
    size = rate * min(duration, 2 / motion)
    shape = min(2 * rate * duration, 2) * math.sqrt(action)
    return np.array([action * size, (3 * motion * size + 2 * rate) * duration, shape, shape, shape / 2, shape / 2])
