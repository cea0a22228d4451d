"""Units of angle, length and time as Astropy writes them, such as `mas` and `arcsec / min`."""

import math

from orekit_iod.constants import AU, DAY

_RADIAN = 180 * 3600 / math.pi
_SIZES = {
    "angle": {"uas": 1e-6, "mas": 1e-3, "marcsec": 1e-3, "arcsec": 1.0, "arcmin": 60.0, "deg": 3600.0}
    | {"hourangle": 54000.0, "urad": _RADIAN / 1e6, "mrad": _RADIAN / 1e3, "rad": _RADIAN},
    "length": {"mm": 1e-3, "cm": 1e-2, "ft": 0.3048, "m": 1.0, "km": 1e3, "AU": AU},
    "time": {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY},
}


def conversion(unit: str, wanted: str) -> float | None:
    """How many of `wanted` make one `unit`, or None if it is unknown or measures something else."""
    parts, wanted_parts = ([part.strip() for part in text.split("/")] for text in (unit, wanted))
    if len(parts) != len(wanted_parts):
        return None
    ratios = []
    for part, wanted_part in zip(parts, wanted_parts, strict=True):
        sizes = next((sizes for sizes in _SIZES.values() if wanted_part in sizes), {})
        if part not in sizes:
            return None
        ratios.append(sizes[part] / sizes[wanted_part])
    return ratios[0] / math.prod(ratios[1:])
