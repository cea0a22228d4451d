"""Telegrams in the style of the International Scientific Optical Network (`.RES`)."""

import math
import re

import pandas as pd

from orekit_iod.formats.observations.points import Point, point_table
from orekit_iod.formats.text.files import TextFile, quoted
from orekit_iod.formats.text.notes import Notes
from orekit_iod.formats.text.times import utc_time
from orekit_iod.formats.text.values import packed_angle, plain

SIGNATURE: re.Pattern[str] = re.compile(
    r"\s*(\d\d)(\d\d)(\d\d)\s+(\d{8,10})\s+(\d{8,9})\s+([+-])(\d{8,9})(?:\s+(\S+))?\s*$", re.ASCII
)
_LAYOUT = "A line is laid out as DDMMYY HHMMSSsss HHMMSSss ±DDMMSSss and a code."
_BLOCK = "Start each block with a word, the station and the object."
_UNIDENTIFIED = "999"


def read_ison(file: TextFile, notes: Notes) -> pd.DataFrame:
    points = []
    station = ""
    label = ""
    block = 0
    for number, line in file.lines():
        words = line.split()
        if match := SIGNATURE.match(plain(line)):
            day, month, year, clock, ra, sign, dec, code = match.groups("")
            time_s = utc_time(int(year) + (2000 if int(year) < 57 else 1900), int(month), int(day), clock)
            ra_deg = 15 * packed_angle(ra, 2, 2)
            dec_deg = packed_angle(dec, 2, 2)
            if math.isnan(time_s) or not (ra_deg <= 360 and dec_deg <= 90):
                what = "time" if math.isnan(time_s) else "position"
                notes.leave_out(f"{quoted(line)} does not hold a valid {what}.", _LAYOUT, file.path, number)
            elif not station:
                notes.leave_out("this line is in no block.", _BLOCK, file.path, number)
            else:
                dec_deg = -dec_deg if sign == "-" else dec_deg
                tenths = int(code[-3:]) if re.fullmatch(r"\d{3,}", code, re.ASCII) else 0
                points.append(
                    Point(number, time_s, ra_deg, dec_deg, station, label, "", block, mag=tenths / 10 or math.nan)
                )
                if code[:-3].strip("0"):
                    text = "the digits before the magnitude are not used, so sigma_arcsec is the station's."
                    notes.warn_once(text, file.path, number)
        elif words[0].startswith("#"):
            continue
        elif len(words) > 3 or words[0][0].isdigit():
            notes.leave_out(f"{quoted(line)} is not an observation.", _LAYOUT, file.path, number)
        elif len(words) == 3:
            station = words[1]
            label = "" if words[2] == _UNIDENTIFIED else words[2]
            block = number
        else:
            station = ""
    notes.warn_of_code_page(file, (name for point in points for name in (point.station, point.object)))
    return point_table(file.path, points)
