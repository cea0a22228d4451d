"""Reading the angles of a CCSDS tracking data message (503.0-B-2), in KVN or XML.

Orekit's parser stops at the first fault and knows no line numbers; here each line is used or accounted for.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from orekit_iod.constants import LIGHT_SPEED
from orekit_iod.core.errors import InputError
from orekit_iod.formats.observations.points import Point, point_table
from orekit_iod.formats.text.ccsds import Entry, kvn_entries, xml_entries
from orekit_iod.formats.text.files import TextFile, quoted
from orekit_iod.formats.text.notes import Notes
from orekit_iod.formats.text.times import TIME_SCALES, parse_times
from orekit_iod.formats.text.values import as_texts, parse_number, plain

NO_NAME = "UNKNOWN"
TYPICAL_RANGE_KM = 38_000.0
_FRAMES = {"ICRF": "GCRF", "GCRF": "GCRF", "J2000": "EME2000"} | {
    name: name for name in ("EME2000", "TOD", "MOD", "TEME")
}
_OWN_COMMENT = re.compile(r"(TRACK_ID|SIGMA_ARCSEC|CORRECTED_FOR) *= *(.*)")
_OTHER_DATA = re.compile(
    r"(MAG|RCS|DOR|STEC|PC_N0|PR_N0|PRESSURE|RHUMIDITY|TEMPERATURE|CARRIER_POWER|VLBI_DELAY)"
    r"|(CLOCK|DOPPLER|RECEIVE|TRANSMIT|TROPO)_\w+"
)
_PAIRED = "Give ANGLE_1 and ANGLE_2 once each for a time, in degrees."


@dataclass
class _Segment:
    """`values` holds ANGLE_1, ANGLE_2 and RANGE, each with its line, time tag and text."""

    line: int
    meta: dict[str, str] = field(default_factory=dict)
    values: list[tuple[int, str, str, str]] = field(default_factory=list)
    has_frequencies: bool = False

    def word(self, key: str, default: str = "") -> str:
        return self.meta.get(key, default).upper()

    def number(self, key: str, default: float = 0.0) -> float:
        value = parse_number(self.meta[key].partition("[")[0].strip()) if key in self.meta else default
        if key in self.meta and not abs(value) < 1e5:
            raise InputError(f"{key} is {quoted(self.meta[key])} in this segment.", "Give a plain, small number.")
        return value


def read_tdm(file: TextFile, notes: Notes, is_station: Callable[[str], bool]) -> pd.DataFrame:
    xml = file.text[:1000].lstrip().startswith("<")
    segments = list(_segments(xml_entries(file) if xml else kvn_entries(file), file, notes, xml))
    times = {}
    for scale in {segment.word("TIME_SYSTEM") for segment in segments} & set(TIME_SCALES):
        chosen = (segment for segment in segments if segment.word("TIME_SYSTEM") == scale)
        tags = list(dict.fromkeys(tag for segment in chosen for _, _, tag, _ in segment.values))
        dated = as_texts([tag if re.match(r"\d{4}-", tag) else "" for tag in tags])
        times[scale] = dict(zip(tags, parse_times(dated, scale=scale)[0].tolist(), strict=True))
    points: list[Point] = []
    for segment in segments:
        try:
            points += _points(segment, times, is_station, file.path, notes)
        except InputError as error:
            notes.leave_out(error.cause, error.remedy, file.path, segment.line)
    notes.warn_of_code_page(file, (name for point in points for name in (point.station, point.object, point.tracklet)))
    return point_table(file.path, points)


def _segments(entries: Iterator[Entry], file: TextFile, notes: Notes, xml: bool) -> Iterator[_Segment]:
    segment = None
    in_data = False
    epoch = ""
    for line, key, value in entries:
        if key == "META_START":
            if segment:
                yield segment
            segment = _Segment(line)
            in_data = False
        elif key in ("DATA_START", "DATA_STOP", "META_STOP"):
            in_data = key != "DATA_STOP" and segment is not None
            if key == "DATA_STOP" and segment:
                yield segment
                segment = None
        elif key in ("EPOCH", "OBSERVATION_START", "OBSERVATION_STOP"):
            epoch = value
        elif key == "COMMENT":
            if segment and (own := _OWN_COMMENT.fullmatch(value)):
                segment.meta.setdefault(own[1], own[2])
        elif segment and in_data and key in ("ANGLE_1", "ANGLE_2", "RANGE"):
            tag, _, number = f"{epoch} {value}".rpartition(" ") if xml else _tag_and_value(value)
            segment.values.append((line, key, tag, number))
        elif segment and in_data and _OTHER_DATA.fullmatch(key):
            segment.has_frequencies |= key.startswith("RECEIVE_FREQ")
        elif in_data or key in ("ANGLE_1", "ANGLE_2") or (segment and not value and not key.isidentifier()):
            remedy = "Data lie between DATA_START and DATA_STOP, as in: ANGLE_1 = 2025-09-12T21:30:00 341.33912"
            notes.leave_out(f"{quoted(key)} has no meaning here.", remedy, file.path, line)
        elif segment and value:
            segment.meta[key] = value
    if segment:
        notes.warn("the last segment has no DATA_STOP, so the file may be cut short.", file.path)
        if segment.values and segment.values[-1][0] > file.text.count("\n"):
            notes.leave_out("this line may be cut short.", "Copy the file again.", file.path, segment.values.pop()[0])
        yield segment


def _tag_and_value(text: str) -> tuple[str, str, str]:
    return " ".join(plain(text).removesuffix("[deg]").removesuffix("[km]").split()).rpartition(" ")


def _points(
    segment: _Segment, times: dict[str, dict[str, float]], is_station: Callable[[str], bool], path: str, notes: Notes
) -> list[Point]:
    """The points of one segment. What makes all of it unusable is raised."""
    frame = _frame(segment)
    if segment.word("TIME_SYSTEM") not in times:
        cause = f"this segment's TIME_SYSTEM is {quoted(segment.word('TIME_SYSTEM'))}."
        raise InputError(cause, f"Give one of {', '.join(TIME_SCALES)}.")
    station, label = _participants(segment, is_station)
    pending = segment.word("CORRECTIONS_APPLIED") != "YES"
    offsets = [segment.number(key) * pending for key in ("CORRECTION_ANGLE_1", "CORRECTION_ANGLE_2")]
    # Optical observers put their clock correction here; in a segment with frequencies it is theirs, in Hz.
    shift_s = 0.0 if segment.has_frequencies else segment.number("CORRECTION_RECEIVE") * pending
    sigma = segment.number("SIGMA_ARCSEC", math.nan)
    done = segment.word("CORRECTED_FOR").split()
    if sigma < 1e-6:
        raise InputError("SIGMA_ARCSEC is not positive in this segment.", "Correct or remove that comment.")
    aberration = "corrected" if "ABERRATION" in done else ""
    if segment.number("CORRECTION_ABERRATION_YEARLY"):
        aberration = "uncorrected" if pending else "corrected"
    pairs = _paired(segment, times[segment.word("TIME_SYSTEM")], path, notes)
    shared = Point(0, 0.0, 0.0, 0.0, station, label, segment.meta.get("TRACK_ID", ""), 0, frame, sigma, aberration)
    # Some writers give each point a segment of its own.
    shared = shared._replace(block=segment.line if len(pairs) > 1 else 0, clock="CLOCK" in done)
    points = []
    for line, time_s, around, above, range_km in pairs:
        time_s += shift_s + _light_time(segment, range_km, path, notes)
        around = around + offsets[0]
        above = above + offsets[1]
        if -180 <= around - offsets[0] <= 360 and abs(above) <= 90:
            points.append(Point(line, time_s, around, above, *shared[4:]))
        else:
            notes.leave_out(f"the angles {around:g}° and {above:g}° are not a direction.", _PAIRED, path, line)
    return points


def _frame(segment: _Segment) -> str:
    kind = segment.word("ANGLE_TYPE")
    frame = segment.word("REFERENCE_FRAME")
    if not any(key != "RANGE" for _, key, _, _ in segment.values):
        raise InputError("this segment holds no angles.")
    if kind == "AZEL":
        return kind
    if kind != "RADEC":
        raise InputError(f"this segment's ANGLE_TYPE is {quoted(kind)}.", "Only RADEC and AZEL are read.")
    if frame.startswith("ITRF"):
        return "ITRF"
    if frame not in _FRAMES:
        cause = f"this segment's REFERENCE_FRAME is {quoted(frame) if frame else 'missing'}."
        raise InputError(cause, f"Give one of {', '.join(_FRAMES)} or ITRF.")
    return _FRAMES[frame]


def _participants(segment: _Segment, is_station: Callable[[str], bool]) -> tuple[str, str]:
    """The telescope is the participant that the station list knows, or else the one at the end of the PATH."""
    names = {key[-1]: name for key, name in segment.meta.items() if re.fullmatch(r"PARTICIPANT_\d", key)}
    if not names:
        raise InputError("this segment names no participant.", "Add PARTICIPANT_1 with the name of the station.")
    receiver = segment.word("PATH", "1")[-1]
    order = sorted(names, key=lambda index: index != receiver)
    spellings = [(index, name) for index in order for name in (names[index], names[index].partition(" (")[0])]
    index, station = next((pair for pair in spellings if is_station(pair[1])), spellings[0])
    label = next((name for other, name in names.items() if other != index), "")
    return station, "" if label.upper() == NO_NAME else label


def _paired(
    segment: _Segment, times: dict[str, float], path: str, notes: Notes
) -> list[tuple[int, float, float, float, float]]:
    """Line, time, both angles and the range (or NaN) for each time tag."""
    found: dict[float, dict[str, list[tuple[int, float]]]] = {}
    for line, key, tag, text in segment.values:
        time_s = times[tag]
        value = parse_number(text)
        if not math.isnan(time_s + value):
            found.setdefault(time_s, {}).setdefault(key, []).append((line, value))
        elif key != "RANGE":
            cause = f"{quoted(tag)} is not a valid time." if math.isnan(time_s) else f"{quoted(text)} is not a number."
            notes.leave_out(cause, f"Write it like: {key} = 2025-09-12T21:30:00.000 41.33912", path, line)
    pairs = []
    for time_s, values in found.items():
        firsts = values.get("ANGLE_1", [])
        seconds = values.get("ANGLE_2", [])
        range_km = values.get("RANGE", [(0, np.nan)])[0][1]
        if len(firsts) == len(seconds):
            pairs += [(line, time_s, a, b, range_km) for (line, a), (_, b) in zip(firsts, seconds, strict=True)]
        else:
            for line, _ in firsts + seconds:
                notes.leave_out("this angle has no partner with the same time tag.", _PAIRED, path, line)
    return pairs


def _light_time(segment: _Segment, range_km: float, path: str, notes: Notes) -> float:
    """What takes a time tag to the time of reception."""
    if segment.word("TIMETAG_REF") != "TRANSMIT":
        return 0.0
    if segment.word("RANGE_UNITS", "KM") != "KM" or not 0 < range_km < 2e6:
        range_km = TYPICAL_RANGE_KM
        notes.warn(
            f"times are those of transmission, with no RANGE in km, so the light time is that of {range_km:,.0f} km. "
            "That is right to 0.2″ near the geostationary ring, and to 3″ for navigation satellites.",
            path,
        )
    return max(segment.word("PATH").count(","), 1) * range_km * 1e3 / LIGHT_SPEED
