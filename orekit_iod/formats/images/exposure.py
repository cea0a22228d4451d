"""The start and length of an exposure, from the many ways in which FITS headers give them."""

import logging
import math
import re
from collections.abc import Iterator
from typing import Any

from orekit_iod.constants import DAY
from orekit_iod.core.errors import InputError, place
from orekit_iod.core.time import TT_MINUS_TAI, format_utc, from_utc_day, parse_utc, tai_minus_utc, to_utc_day
from orekit_iod.formats.text.files import FilePath, quoted

log = logging.getLogger(__name__)
LONGEST_EXPOSURE_S = 3600.0
_LENGTHS = ["EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EXP-TIME", "ITIME", "INTTIME", "TELAPSE"]
_CLOCKS = ["TIME-OBS", "TIME_OBS", "TIME-BEG", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC"]
_INSTANTS = {  # in order of preference, each with the share of the exposure that has passed
    **dict.fromkeys(["DATE-BEG", "DATE-OBS", "DATE_OBS", "DATEOBS", "MJD-BEG", "MJD-OBS", "EXPSTART"], 0.0),
    **dict.fromkeys(["DATE-AVG", "DATE-MID", "MJD-AVG", "MJD-MID"], 0.5),
    **dict.fromkeys(["JD-OBS", "MJD", "JD"], 0.0),
    **dict.fromkeys(["DATE-END", "MJD-END"], 1.0),
}
_SAID = {r"\b(start|begin)": 0.0, r"\b(mid|cent(er|re))": 0.5, r"\bend\b": 1.0}
_AHEAD_OF_TAI = {"TAI": 0.0, "TT": TT_MINUS_TAI, "TDT": TT_MINUS_TAI, "GPS": -19.0}
_GIVE_START = "Give --start-utc, such as 2025-09-12T21:30:00.250."


def number(header: Any, key: str) -> float | None:
    """A card's value, if it is a finite number or the text of one."""
    try:
        value = float(str(header.get(key)))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def exposure_of(header: Any, start_utc: str | None, exposure_s: float | None, path: FilePath) -> tuple[float, float]:
    """The start as `time_s` and the length in seconds. What is given overrides the header."""
    instants = [] if start_utc and exposure_s is not None else list(_instants(header, strict=not start_utc))
    length = _length(header, instants) if exposure_s is None else exposure_s
    if not 0 < length <= LONGEST_EXPOSURE_S:
        raise InputError(f"an exposure of {length:g} s cannot be searched.", "Give --exposure-s, above 0 and to 3600.")
    if start_utc:
        return parse_utc(start_utc), length
    if not instants:
        raise InputError("the header has no time of day (DATE-OBS, TIME-OBS, MJD-OBS, JD or the like).", _GIVE_START)
    (key, start), *others = [(key, time_s - share * length) for key, time_s, share in instants]
    for other, value in others:
        if abs(value - start) > 1.0:
            log.warning(
                "%sthe exposure is taken to start at %s, as %s says, but by %s it started %+.1f s from then. "
                "If that is right, give --start-utc %s.",
                *(place(path), format_utc(start)[0], key, other, value - start, format_utc(value)[0]),
            )
            break
    return start, length


def _length(header: Any, instants: list[tuple[str, float, float]]) -> float:
    for key in _LENGTHS:
        if (value := number(header, key)) is not None:
            return value / 1000 if re.search(r"\b(ms|msec|millisec\w*)\b", header.comments[key].lower()) else value
    by_share = {share: time_s for _, time_s, share in reversed(instants)}
    if 0 in by_share and 1 in by_share:
        return by_share[1] - by_share[0]
    raise InputError("the header has no exposure length (EXPTIME, EXPOSURE or the like).", "Give --exposure-s.")


def _instants(header: Any, *, strict: bool) -> Iterator[tuple[str, float, float]]:
    """Each card that gives an instant: its key, its `time_s`, and the share of the exposure that had passed."""
    for key, share in _INSTANTS.items():
        if key not in header or not str(header[key] or "").strip():
            continue
        try:
            time_s = _calendar_time(header, key) if key.startswith("DATE") else _day_count(header, key)
            if time_s is None:
                continue
            comment = header.comments[key].lower()
            said = [value for pattern, value in _SAID.items() if re.search(pattern, comment)]
            yield key, time_s - _ahead_of_utc(header, time_s), said[0] if len(said) == 1 else share
            strict = False
        except InputError:
            if strict:
                raise


def _calendar_time(header: Any, key: str) -> float | None:
    text = re.sub(r"\s*UTC?$", "", str(header[key]).strip())
    day, clock = [*re.split(r"[T ]+", text, maxsplit=1), ""][:2]
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d{2,4})", day):
        # The form of before 1999 counts years from 1900, and some cameras counted on past 99.
        year = int(old[3])
        day = f"{year + (2000 if year < 57 else 1900 if year < 1000 else 0)}-{old[2]}-{old[1]}"
    if not clock:
        names = ["TIME-END"] if key == "DATE-END" else _CLOCKS if _INSTANTS[key] == 0 else []
        clock = next((str(header[name]).strip() for name in names if ":" in str(header.get(name))), "")
    if not clock:
        return None
    try:
        return parse_utc(f"{day.replace('/', '-')}T{'0' * (clock[1:2] == ':')}{clock}")
    except InputError:
        raise InputError(f"{key} gives {quoted(f'{day} {clock}')}, which is no date and time.", _GIVE_START) from None


def _day_count(header: Any, key: str) -> float | None:
    value = number(header, key)
    if value is None or value % 1 == 0:  # a whole number names the night, not the instant
        return None
    mjd = value - 2400000.5 if value > 2400000 else value
    if not 36000 < mjd < 100000:
        raise InputError(f"{key} is {value:g}, which is no Julian date of the space age.", _GIVE_START)
    return float(from_utc_day(mjd // 1, mjd % 1 * DAY))


def _ahead_of_utc(header: Any, time_s: float) -> float:
    scale = str(header.get("TIMESYS") or "UTC").strip().upper()
    if scale in ("UTC", "UT", "GMT"):
        return 0.0
    if scale not in _AHEAD_OF_TAI:
        raise InputError(f"TIMESYS is {quoted(scale)}, and not UTC, TAI, TT or GPS.", _GIVE_START)
    return float(tai_minus_utc(to_utc_day(time_s)[0])) + _AHEAD_OF_TAI[scale]
