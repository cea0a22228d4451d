"""IOD lines, the fixed-column format of amateur satellite observers."""

import math
import re

import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.formats.observations.points import Point, point_table
from orekit_iod.formats.observations.sigmas import SIGMA_LIMITS_ARCSEC
from orekit_iod.formats.text.files import TextFile, quoted
from orekit_iod.formats.text.notes import Notes
from orekit_iod.formats.text.times import utc_time
from orekit_iod.formats.text.values import packed_angle, plain

SIGNATURE: re.Pattern[str] = re.compile(
    r".{15} \w{4} [A-Z ] \d{8}[\d ]{9} [\d ]{2} [1-7][0-6 ] [\d ]{7}[+-]\d|.{15} \w{4} [CO] \d{8}", re.ASCII
)
# For each angle format: the sexagesimal fields of either angle, and the unit of the uncertainty in arcsec.
_FORMATS = {
    "1": (2, 2, 1),
    "2": (1, 1, 60),
    "3": (1, 0, 3600),
    "4": (2, 2, 1),
    "5": (1, 1, 60),
    "6": (0, 0, 3600),
    "7": (2, 0, 3600),
}
_EQUINOXES = dict(zip(" 0123456", ("MOD", "MOD", "B1855", "B1875", "B1900", "B1950", "GCRF", "J2050"), strict=True))
_LAYOUT = "An IOD line is laid out like: 12345 98 123A   4171 E 20250912213000123 17 25 1122334+112233 37 S"


def read_iod(file: TextFile, notes: Notes) -> pd.DataFrame:
    points: list[Point] = []
    blocks: dict[str, int] = {}
    for number, line in file.lines():
        if not line.lstrip().startswith("#"):
            try:
                points.append(_point(plain(line).ljust(80), number, blocks.setdefault(line[:15], len(blocks))))
            except InputError as error:
                notes.leave_out(error.cause, error.remedy, file.path, number)
    return point_table(file.path, points)


def _point(line: str, number: int, block: int) -> Point:
    stamp = line[23:40].rstrip()
    style = line[44]
    equinox = line[45]
    if not re.fullmatch(r" \w{4} . \d{8,17}", line[15:23] + stamp, re.ASCII):
        raise InputError(f"{quoted(line.rstrip())} is not an IOD line.", _LAYOUT)
    if line[21] in "CO":
        raise InputError("this line reports the sky, and holds no observation.")
    if not line[44:61].strip():
        raise InputError("this line holds no position.")
    if style not in _FORMATS or (equinox not in _EQUINOXES and style not in "456"):
        raise InputError(f"there is no angle format and equinox {quoted(style + equinox)}.", _LAYOUT)
    if len(stamp) < 14:
        raise InputError(f"the time {quoted(stamp)} is not given to the second.", "Give YYYYMMDDHHMMSSsss.")
    time_s = utc_time(int(stamp[:4]), int(stamp[4:6]), int(stamp[6:8]), stamp[8:])
    if math.isnan(time_s):
        raise InputError(f"{quoted(stamp)} is not a valid time.", "Give YYYYMMDDHHMMSSsss.")
    horizontal = style in "456"
    first_fields, second_fields, sigma_unit = _FORMATS[style]
    first = line[47:54].rstrip()
    sign = line[54]
    second = line[55:61].rstrip()
    whole, degrees_each = (3, 1) if horizontal else (2, 15)
    around = packed_angle(first, whole, first_fields) * degrees_each
    above = packed_angle(second, 2, second_fields)
    if not (around <= 360 and above <= 90 and sign in "+-" and len(first) >= whole and len(second) >= 2):
        raise InputError(f"{quoted(line[47:61])} is not a position in angle format {style}.", _LAYOUT)
    sigma = _uncertainty(line[62:64]) * sigma_unit
    if len(first) < 7 or len(second) < 6:  # blank digits are unknown, not zero
        across = degrees_each * _last_digit(len(first) - whole, first_fields) * math.cos(math.radians(above))
        rounding = 3600 * max(across, _last_digit(len(second) - 2, second_fields)) / math.sqrt(12)
        sigma = sigma if sigma > rounding else rounding
    label = line[:5].strip()
    return Point(
        number,
        time_s,
        around,
        -above if sign == "-" else above,
        station=line[16:20],
        object="" if label in ("99999", "00000") else label,
        block=block,
        frame="AZEL" if horizontal else _EQUINOXES[equinox],
        sigma_arcsec=min(sigma, SIGMA_LIMITS_ARCSEC[1]),
        time_sigma_s=_uncertainty(line[41:43]),
        mag=_magnitude(line[66:70]),
    )


def _uncertainty(code: str) -> float:
    """MX stands for M × 10^(X-8)."""
    return int(code[0]) * 10.0 ** (int(code[1]) - 8) if re.fullmatch(r"[1-9]\d", code, re.ASCII) else math.nan


def _magnitude(code: str) -> float:
    """A sign and MMm, whose tenth may be blank."""
    return float(f"{code[:3]}.{code[3]}") if re.fullmatch(r"[-+ ]\d\d[\d ]", code, re.ASCII) else math.nan


def _last_digit(digits: int, sixtieths: int) -> float:
    """The worth, in whole units, of the last of so many digits after the whole units."""
    return math.prod(1 / 6 if place < 2 * sixtieths and place % 2 == 0 else 1 / 10 for place in range(digits))
