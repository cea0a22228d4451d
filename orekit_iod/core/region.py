"""The admissible region: which orbits a search considers."""

import math
from dataclasses import dataclass

from orekit_iod.core.arguments import takes_units
from orekit_iod.core.errors import InputError, require_choice


@takes_units
@dataclass(frozen=True, kw_only=True)
class Region:
    """Bounds on the osculating semimajor axis, eccentricity and inclination. The defaults are the `geo` preset."""

    a_min_km: float = 38000.0
    a_max_km: float = 46400.0
    e_max: float = 0.3
    i_min_deg: float = 0.0
    i_max_deg: float = 90.0

    def __post_init__(self) -> None:
        if not 6478 <= self.a_min_km < self.a_max_km <= 200000:
            raise InputError(
                f"semimajor axes from {self.a_min_km:g} to {self.a_max_km:g} km make no region.",
                "Give the smaller bound first, both from Earth's centre and between 6478 and 200000 km.",
            )
        if not 0 < self.e_max <= 0.95:
            raise InputError(f"{self.e_max:g} is no bound on eccentricity.", "Give a value above 0 and up to 0.95.")
        if not 0 <= self.i_min_deg < self.i_max_deg <= 180:
            raise InputError(
                f"inclinations from {self.i_min_deg:g}° to {self.i_max_deg:g}° make no region.",
                "Give the smaller bound first, both between 0° and 180°.",
            )

    @classmethod
    def named(cls, name: "str | Region") -> "Region":
        """The preset `geo`, `thesis`, `meo`, `heo` or `high`. A region is returned as it is."""
        return name if isinstance(name, Region) else PRESETS[require_choice("region", name, PRESETS)]

    @property
    def bounds_si(self) -> tuple[float, float, float, float, float]:
        """The five bounds in metres and radians, as the kernels take them."""
        angles = math.radians(self.i_min_deg), math.radians(self.i_max_deg)
        return self.a_min_km * 1e3, self.a_max_km * 1e3, float(self.e_max), *angles


PRESETS = {
    "geo": Region(),
    "thesis": Region(a_min_km=41000, a_max_km=43000),
    "meo": Region(a_min_km=24000, a_max_km=31000, e_max=0.2),
    "heo": Region(a_min_km=20000, a_max_km=30000, e_max=0.78),
    "high": Region(a_min_km=12000, a_max_km=100000, e_max=0.87, i_max_deg=180),
}


def overlap(one: Region, other: Region) -> Region | None:
    """The orbits that lie in both regions, if there are any."""
    bounds = {name: (max if "_min_" in name else min)(value, vars(other)[name]) for name, value in vars(one).items()}
    empty = bounds["a_min_km"] >= bounds["a_max_km"] or bounds["i_min_deg"] >= bounds["i_max_deg"]
    return None if empty else Region(**bounds)
