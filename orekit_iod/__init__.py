"""Tracklet correlation and optical orbit determination for high-altitude space debris.

The names below are the public API; docs/api.md describes them. Each is imported on first use, so importing this
package starts neither Java nor Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "Correlation": "iod.correlation",
    "ForceModel": "core.forces",
    "InputError": "core.errors",
    "Observations": "core.observations",
    "Orbit": "core.orbit",
    "Region": "core.region",
    "Station": "core.station",
    "correlate": "iod.correlation",
    "make_propagator": "propagation",
    "read_observations": "formats.observations",
}

__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from orekit_iod.core.errors import InputError as InputError


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"orekit_iod has no public name {name!r}; it has {', '.join(__all__)}")
    return getattr(import_module(f"orekit_iod.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
