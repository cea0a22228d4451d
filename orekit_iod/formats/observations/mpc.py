"""The Minor Planet Center's 80-column format, with the finer times and decimal angles of Find_Orb."""

import math
import re

import pandas as pd

from orekit_iod.constants import DAY
from orekit_iod.core.errors import InputError
from orekit_iod.core.time import from_utc_day
from orekit_iod.formats.observations.points import Point, point_table
from orekit_iod.formats.text.files import TextFile, quoted
from orekit_iod.formats.text.notes import Notes
from orekit_iod.formats.text.times import utc_time
from orekit_iod.formats.text.values import plain

SIGNATURE: re.Pattern[str] = re.compile(
    r".{15}(\d{4} \d\d \d\d\.|[JK]\d{6}[.:]|[M2]\d{6}\.)[\d .]{18,21}[+-]\d\d[ .]", re.ASCII
)
_HEADER = re.compile(r"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)( |$)|\s*(#|-{3})")
_CALENDAR = re.compile(r"(\d{4}) (\d\d) (\d\d)(\.\d+)", re.ASCII)
_PACKED = re.compile(r"([JK]\d\d)(\d\d)(\d\d)(\.\d+|:\d{6,9})", re.ASCII)
_JULIAN = re.compile(r"([M2]\d{6})(\.\d+)", re.ASCII)
_ANGLE = re.compile(r"(\d\d) (\d\d(?:\.\d*)?)|(\d\d) (\d\d) (\d\d(?:\.\d*)?)|(\d{2,3}\.\d+)", re.ASCII)
_LAYOUT = "Columns 16-32 hold the date (2025 09 12.895833), 33-44 and 45-56 the angles, and 78-80 the station."


def read_mpc(file: TextFile, notes: Notes) -> pd.DataFrame:
    points = []
    code = ""
    for number, line in file.lines():
        line = plain(line)
        if _HEADER.match(line) and not SIGNATURE.match(line):
            code = line[4:].strip() if line.startswith("COD") else code
            continue
        try:
            points.append(_point(line.ljust(80), number, code))
        except InputError as error:
            notes.leave_out(error.cause, error.remedy, file.path, number)
    return point_table(file.path, points)


def _point(line: str, number: int, code: str) -> Point:
    if line[14] in "SsVvRr" and re.match(r"\d{4} |[JKM2]\d{6}", line[15:]):
        raise InputError("this line is from a spacecraft, a roving observer or a radar.", "Give it as CSV.")
    time_s = _time(line[15:32].rstrip())
    if math.isnan(time_s):
        raise InputError(f"{quoted(line.rstrip())} holds no valid date.", _LAYOUT)
    ra_text = line[32:44].rstrip()
    sign = line[44]
    dec_text = line[45:56].rstrip()
    ra_deg = _angle(ra_text) * (1 if ra_text[3:4] == "." else 15)
    dec_deg = _angle(dec_text)
    if not (ra_deg <= 360 and dec_deg <= 90 and sign in "+-"):
        raise InputError(f"{quoted(line[32:56])} is not a position.", _LAYOUT)
    label = " ".join(line[:12].split())
    return Point(number, time_s, ra_deg, -dec_deg if sign == "-" else dec_deg, line[77:80].strip() or code, label)


def _time(text: str) -> float:
    if match := _JULIAN.fullmatch(text):
        if text[0] == "M":
            return float(from_utc_day(int(match[1][1:]), float(match[2]) * DAY))
        carry, fraction = divmod(float(match[2]) + 0.5, 1)
        return float(from_utc_day(int(match[1]) - 2_400_001 + carry, fraction * DAY))
    if match := _CALENDAR.fullmatch(text) or _PACKED.fullmatch(text):
        year, month, day, rest = match.groups()
        calendar = int(year.replace("J", "19").replace("K", "20")), int(month), int(day)
        return utc_time(*calendar, rest[1:]) if rest[0] == ":" else utc_time(*calendar) + float(rest) * DAY
    return math.nan


def _angle(text: str) -> float:
    match = _ANGLE.fullmatch(text)
    parts = [float(part) for part in match.groups() if part] if match else [math.nan]
    if any(part >= 60 for part in parts[1:-1]) or any(part > 60 for part in parts[1:]):
        return math.nan
    return sum(part / 60**power for power, part in enumerate(parts))
