"""SP3 ephemerides, versions a to d (Hilla 2016).

Orekit's parser refuses sound files over labels, counts and absent positions, and reads GLO as Moscow time.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from itertools import pairwise

import numpy as np

from orekit_iod.constants import DAY
from orekit_iod.core.errors import InputError
from orekit_iod.core.time import J2000_MJD, TT_MINUS_TAI, from_utc_day
from orekit_iod.formats.orbits.segments import Segment, damaged, frame_named, to_gcrf
from orekit_iod.formats.text.files import TextFile, quoted

SIGN = r"#[a-d][PV ]\d{4}"
_BEHIND_TAI_S = {"GPS": 19, "GAL": 19, "QZS": 19, "IRN": 19, "BDT": 33, "BDS": 33, "TAI": 0, "TT": -TT_MINUS_TAI}
_UTC = ("UTC", "GLO")
_EPOCH = re.compile(r"\* +(\d{4}) +(\d\d?) +(\d\d?) +(\d\d?) +(\d\d?) +(\d\d?(?:\.\d*)?|\.\d+)", re.ASCII)
_SATELLITE = re.compile(r"[A-Z ][\d ]\d", re.ASCII)
_COORDINATE = re.compile(r" *[+-]?\d*\.\d+", re.ASCII)
_NOT_EARTH_FIXED = re.compile("ECI|INER|1950|[MB]50|ECL")
_MANOEUVRE_COLUMN = 79
_ABSENT_KM = (0.0, 999999.999999)  # the second is the clock's mark, which some writers use for positions too
_Lines = list[tuple[int, str]]


def sp3_segments(file: TextFile) -> Iterator[Segment]:
    """Each satellite's positions, cut at its manoeuvres. The file may be several that were joined end to end."""
    lines = [(number, line.strip()) for number, line in file.lines()]
    starts = [index for index, (_, line) in enumerate(lines) if re.match(SIGN, line)]
    for first, last in pairwise([*starts, len(lines)]):
        yield from _segments(lines[first:last])


def _segments(lines: _Lines) -> Iterator[Segment]:
    frame = _frame(*lines[0])
    records = _records(lines)
    if not records:
        return
    table = np.concatenate([np.array(rows) for rows in records.values()])
    table[:, 1:4] = to_gcrf(frame, table[:, 0], table[:, 1:4] * 1e3)
    counts = np.cumsum([len(rows) for rows in records.values()])
    for label, rows in zip(records, np.split(table, counts[:-1]), strict=True):
        name = (label[0].strip() or "G") + label[1:].replace(" ", "0")  # version a has only GPS, and no letter
        names = (name,) if label[0] != " " else (name, label.strip())
        parts = np.split(rows, np.flatnonzero(rows[:, 4]))  # a flag tells of a burn since the epoch before
        for index, part in enumerate(parts):
            known = part[part[:, 1:4].any(axis=1)]
            yield Segment(names, known[:, 0], known[:, 1:4], open_start=index == 0, open_end=index == len(parts) - 1)


def _frame(number: int, header: str) -> str:
    """The format is Earth-fixed, so a label counts only where it names another kind of frame."""
    for label in header[39:55].split():
        if frame := frame_named(label):
            return frame
        if _NOT_EARTH_FIXED.search(label.upper()):
            remedy = "Give an Earth-fixed file, or name the frame: GCRF, J2000, MOD, TOD or TEME."
            raise InputError(f"the coordinate system is {quoted(label)}.", remedy, line=number)
    return "ITRF"


def _time_system(lines: _Lines) -> str:
    number, line = next((entry for entry in lines if entry[1].startswith("%c")), (lines[0][0], ""))
    if not line and lines[0][1][1] in "cd":
        raise damaged("SP3", "no %c line gives the time system", number)
    words = line.upper().split()
    system = words[3] if words[2:3] == ["CC"] and len(words) > 3 else line[9:12].strip().upper()
    if system in ("CCC", ""):  # before version c there was only GPS time
        return "GPS"
    if system not in (*_BEHIND_TAI_S, *_UTC):
        remedy = f"Give a file in one of: {', '.join([*_BEHIND_TAI_S, *_UTC])}."
        raise InputError(f"the time system is {quoted(system)}.", remedy, line=number)
    return system


def _records(lines: _Lines) -> dict[str, list[tuple[float, ...]]]:
    """For each satellite, rows of the time, the position in km (zeros if absent) and the manoeuvre flag."""
    system = _time_system(lines)
    records: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    epochs: list[float] = []
    for number, line in lines[1:]:
        if line.startswith("*"):
            epochs.append(_epoch(line, system))
            if not epochs[-1] > (epochs[-2] if len(epochs) > 1 else -math.inf):
                raise damaged("SP3", f"{quoted(line)} is no epoch, or is out of order", number)
        elif line.startswith("P") and epochs:
            rows = records[line[1:4]]
            if rows and rows[-1][0] == epochs[-1]:
                raise damaged("SP3", f"{line[1:4]} has two positions at one epoch", number)
            rows.append((epochs[-1], *_position(number, line), line[_MANOEUVRE_COLUMN - 1 :].startswith("M")))
        elif line.upper() == "EOF":
            return records
        elif epochs and not line.startswith(("V", "EP", "EV", "/*", "%/*", "#", "```")):
            raise damaged("SP3", f"{quoted(line)} is no record", number)
    if str(len(epochs)) != lines[0][1][32:39].strip():
        raise damaged("SP3", f"it ends after {len(epochs)} epochs, without EOF", lines[-1][0])
    return records


def _epoch(line: str, system: str) -> float:
    """`time_s` of an epoch line, or NaN."""
    if not (match := _EPOCH.fullmatch(line)):
        return math.nan
    year, month, day, hour, minute = map(int, match.groups()[:5])
    second = float(match[6])
    try:
        mjd = (date(year, month, day) - date(1858, 11, 17)).days
    except ValueError:
        return math.nan
    seconds = hour * 3600 + minute * 60 + second
    if minute > 60 or second >= 61 or seconds >= DAY + 1:  # writers that round up give 60 for either, and hour 24
        return math.nan
    if system in _UTC:
        return float(from_utc_day(mjd, seconds))
    return (mjd - J2000_MJD) * DAY + seconds + _BEHIND_TAI_S[system] + TT_MINUS_TAI


def _position(number: int, line: str) -> list[float]:
    fields = line[4:18], line[18:32], line[32:46]
    sound = all(map(_COORDINATE.fullmatch, fields)) and len({field.index(".") for field in fields}) == 1
    flag_in_place = line.find("M", 46) in (-1, _MANOEUVRE_COLUMN - 1)
    if not (sound and flag_in_place and len(line) >= 46 and _SATELLITE.fullmatch(line[1:4])):
        raise damaged("SP3", "the columns of this position are out of place", number)
    position = [float(field) for field in fields]
    return [0.0] * 3 if all(abs(value) in _ABSENT_KM for value in position) else position
