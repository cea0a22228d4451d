"""UTC at the edges, and one uniform scale inside: `time_s`, seconds of TT since J2000.

A float64 resolves it to 0.1 µs in this century. It is what Orekit's `durationFrom(AbsoluteDate.J2000_EPOCH)` gives.
"""

import re
from datetime import date, timedelta
from functools import cache

import numpy as np
from astropy_iers_data import IERS_LEAP_SECOND_FILE
from numpy.typing import ArrayLike

from orekit_iod.constants import DAY
from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError

TT_MINUS_TAI = 32.184
J2000_MJD = 51544.5
J2000_JD = J2000_MJD + 2_400_000.5
_MJD_ZERO = date(1858, 11, 17)
_ISO = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d*)?))?)?(?:Z|([+-])(\d\d):?(\d\d))?")


@cache
def leap_seconds() -> tuple[Floats, Floats]:
    """The MJD at which each value of TAI-UTC starts, and those values."""
    table = np.loadtxt(IERS_LEAP_SECOND_FILE)
    return table[:, 0], table[:, 4]


def tai_minus_utc(mjd: ArrayLike) -> Floats:
    starts, offsets = leap_seconds()
    return offsets[np.maximum(np.searchsorted(starts, np.asarray(mjd), side="right") - 1, 0)]


def from_utc_day(mjd: ArrayLike, seconds: ArrayLike) -> Floats:
    """`time_s` of a whole UTC day number and the seconds into it, which pass 86,400 during a leap second."""
    return (np.asarray(mjd) - J2000_MJD) * DAY + (np.asarray(seconds) + (tai_minus_utc(mjd) + TT_MINUS_TAI))


def to_utc_day(time_s: ArrayLike) -> tuple[Floats, Floats]:
    """The inverse of `from_utc_day`."""
    time = np.asarray(time_s, dtype=float)
    mjd = np.floor(time / DAY + J2000_MJD)
    mjd = mjd - (time < from_utc_day(mjd, 0.0))
    return mjd, time - from_utc_day(mjd, 0.0)


def parse_utc(text: str) -> float:
    """`time_s` of one ISO 8601 time, taken as UTC unless it states an offset."""
    error = InputError(f'"{text}" is not a valid time.', "Write it as UTC in ISO 8601, such as 2025-09-12T21:30:00.")
    match = _ISO.fullmatch(text.strip())
    if not match:
        raise error
    day, hour, minute, second, sign, zone_hour, zone_minute = match.groups(default="0")
    try:
        mjd = (date.fromisoformat(day) - _MJD_ZERO).days
    except ValueError:
        raise error from None
    zone = (int(zone_hour) * 60 + int(zone_minute)) * (-1 if sign == "-" else 1)
    days, minutes = divmod(int(hour) * 60 + int(minute) - zone, 1440)
    mjd += days
    leap = tai_minus_utc(mjd + 1) - tai_minus_utc(mjd) if minutes == 1439 else 0
    if int(hour) > 23 or int(minute) > 59 or float(second) >= 60 + leap:
        raise error
    return float(from_utc_day(mjd, minutes * 60 + float(second)))


def format_utc(time_s: ArrayLike) -> list[str]:
    """ISO 8601 UTC texts to the microsecond, one for each time."""
    mjd, seconds = to_utc_day(np.atleast_1d(np.asarray(time_s, dtype=float)) + 5e-7)
    micros = np.floor(seconds * 1e6).astype(np.int64)
    leap = micros >= 86_400_000_000
    micros += mjd.astype(np.int64) * 86_400_000_000 - leap * 1_000_000
    stamps = (np.datetime64(_MJD_ZERO, "us") + micros.astype("m8[us]")).astype("S")  # as text, four times the memory
    texts = [stamp.decode() for stamp in stamps.tolist()]
    for index in np.flatnonzero(leap):
        texts[index] = f"{texts[index][:17]}60{texts[index][19:]}"
    return texts


def format_date(time_s: float) -> str:
    """The UTC date alone, for messages."""
    return (_MJD_ZERO + timedelta(days=float(to_utc_day(time_s)[0]))).isoformat()
