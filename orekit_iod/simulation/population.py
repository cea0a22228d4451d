"""The objects of a simulation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orekit_iod.constants import EARTH_RADIUS
from orekit_iod.core.errors import InputError, require_choice
from orekit_iod.core.orbit import Orbit, cartesian_states
from orekit_iod.simulation.distributions import Distribution, require_within, sampler

LOWEST_PERIGEE_M = EARTH_RADIUS + 200e3  # the simulated forces have no drag, which would soon end a lower orbit
INTACT_AMR = "log:0.008..0.06"

LIMITS = {"a_km": (6600.0, 200000.0), "e": (0.0, 0.95), "i_deg": (0.0, 179.0), "amr_m2_kg": (0.0, 100.0)}
KINDS = {
    "kept": ("42164..42168", "0.00005..0.0005", "0.01..0.15", INTACT_AMR),
    "drifting": ("41950..42600", "log:0.0003..0.01", "1..15", INTACT_AMR),
    "fragments": ("41000..43000", "0.02..0.25", "0..15", "log:1..30"),
    "thesis": ("41000..43000", "0..0.3", "0..10", "0.01,0.1,1,10"),
    "meo": ("25400..29700", "log:0.0005..0.02", "53..66", INTACT_AMR),
    "gto": ("24000..25500", "0.68..0.73", "2..28", INTACT_AMR),
}
_MOST_DRAWS = 1000  # if none of so many clears the atmosphere, the distributions are at fault


@dataclass(frozen=True)
class Population:
    """`count` objects with random osculating elements. Node, perigee and mean anomaly are uniform.

    `kind` is `kept` (station-kept), `drifting`, `fragments`, `thesis`, `meo` or `gto`, and gives the distributions
    that are not stated. A distribution is a number, text such as `0..10` or `log:1..30`, or a function of a NumPy
    random generator.
    """

    kind: str = "thesis"
    count: int = 100
    a_km: Distribution | None = None
    e: Distribution | None = None
    i_deg: Distribution | None = None
    amr_m2_kg: Distribution | None = None

    def __post_init__(self) -> None:
        require_choice("kind of object", self.kind, KINDS)
        require_within("the number of objects", self.count, 1, 100_000)
        self.drawer()

    def drawer(self) -> Callable[[float, np.random.Generator], Orbit]:
        """A function that draws one orbit at an epoch."""
        samplers = [
            sampler(name, usual if getattr(self, name) is None else getattr(self, name), *limits)
            for (name, limits), usual in zip(LIMITS.items(), KINDS[self.kind], strict=True)
        ]

        def draw(epoch_s: float, random: np.random.Generator) -> Orbit:
            for _ in range(_MOST_DRAWS):
                a_km, e, i_deg, amr = (sample(random) for sample in samplers)
                if a_km * 1e3 * (1 - e) >= LOWEST_PERIGEE_M:
                    elements = np.array([a_km * 1e3, e, np.radians(i_deg), *random.uniform(0, 2 * np.pi, 3)])
                    return Orbit(epoch_s, cartesian_states(elements), amr)
            raise InputError("these orbits pass lower than 200 km.", "Give a larger a_km or a smaller e.")

        return draw
