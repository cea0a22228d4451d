"""Taking times and quantities as other libraries hold them. An argument's name says which unit we want."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Public = TypeVar("Public", bound=Callable[..., Any])
UTC = "UTC"
TT = "seconds of TT"
_EPOCHS = ("epoch_s", "epochs_s", "times_s", "start_s")
# By the end of a name, in Astropy's spelling. The longer endings come first.
_UNITS = {"_m2_kg": "m2 / kg", "_arcsec_s": "arcsec / s", "_rad_s": "rad / s", "_px": "pix", "_utc": UTC}
_UNITS |= {f"_{unit}": unit for unit in ("arcsec", "arcmin", "deg", "km", "m", "s", "h")}


def unit_of(name: str) -> str | None:
    return TT if name in _EPOCHS else next((unit for end, unit in _UNITS.items() if name.endswith(end)), None)


def takes_units(public: Public) -> Public:
    """Let a function or a class take a `Quantity`, `Time`, `datetime` and their like wherever a name has a unit."""
    if isinstance(public, type):
        public.__init__ = takes_units(public.__init__)  # type: ignore[misc]
        return public
    names = list(inspect.signature(public).parameters)
    units = {name: unit for name in names if (unit := unit_of(name))}

    @wraps(public)
    def converting(*arguments: Any, **keywords: Any) -> Any:
        leading = [_plain(name, units.get(name), value) for name, value in zip(names, arguments, strict=False)]
        named = {name: _plain(name, units.get(name), value) for name, value in keywords.items()}
        return public(*leading, *arguments[len(names) :], **named)

    return cast(Public, converting)


def _plain(name: str, unit: str | None, value: Any) -> Any:
    if unit is None or value is None or isinstance(value, str) or (unit != UTC and isinstance(value, int | float)):
        return value
    from orekit_iod.core.quantities import converted  # it needs NumPy, which `--help` does without

    return converted(name, unit, value)
