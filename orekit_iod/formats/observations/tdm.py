"""Reading the angles of a CCSDS tracking data message (503.0-B-2), in KVN or XML.

Orekit's parser stops at the first fault and knows no line numbers; here each line is used or accounted for.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import pandas as pd

from orekit_iod.constants import LIGHT_SPEED
from orekit_iod.core.errors import InputError
from orekit_iod.formats.observations import tdm_clocks
from orekit_iod.formats.observations.points import Point, point_table
from orekit_iod.formats.observations.tdm_segments import ANGLES, CLOCKS, Segment, read_segments
from orekit_iod.formats.text.ccsds import NO_NAME, folded
from orekit_iod.formats.text.files import TextFile, quoted
from orekit_iod.formats.text.notes import Notes
from orekit_iod.formats.text.times import TIME_SCALES, parse_times
from orekit_iod.formats.text.values import as_texts, parse_number

TYPICAL_RANGE_KM = 38_000.0
_FRAMES = {
    **dict.fromkeys(["ICRF", "ICRF1", "ICRF2", "ICRF3", "GCRF", "GCRF1", "GCRF2", "GCRF3"], "GCRF"),
    **dict.fromkeys(["EME2000", "J2000"], "EME2000"),
    **dict.fromkeys(["MOD", "MOD_EARTH"], "MOD"),
    **dict.fromkeys(["TOD", "TOD_EARTH"], "TOD"),
    **dict.fromkeys(["TEME", "TEMEOFDATE"], "TEME"),
}
_TO_THE_MIDDLE = {"MIDDLE": 0.0, "START": 0.5, "END": -0.5}
_PAIRED = "Give ANGLE_1 and ANGLE_2 once each for a time, in degrees."


class _Pair(NamedTuple):
    """The values with one time tag. A range or magnitude that is not there is NaN."""

    line: int
    time_s: float
    around: float
    above: float
    range: float
    mag: float


def read_tdm(file: TextFile, notes: Notes, is_station: Callable[[str], bool]) -> pd.DataFrame:
    segments = list(read_segments(file, notes))
    times = {}
    for scale in {segment.word("TIME_SYSTEM") for segment in segments} & set(TIME_SCALES):
        chosen = (segment for segment in segments if segment.word("TIME_SYSTEM") == scale)
        tags = list(dict.fromkeys(tag for segment in chosen for _, _, tag, _ in segment.values))
        dated = as_texts([tag if re.match(r"\d{4}-", tag) else "" for tag in tags])
        times[scale] = dict(zip(tags, parse_times(dated, scale=scale)[0].tolist(), strict=True))
    clocks = dict[str, tdm_clocks.Clock]()
    for segment in segments:
        try:
            tdm_clocks.add_clock(clocks, segment, times.get(segment.word("TIME_SYSTEM"), {}))
        except InputError as error:
            raise InputError(error.cause, error.remedy, file.path, error.line) from None
    points: list[Point] = []
    for segment in segments:
        if segment.holds(ANGLES) or not segment.holds(CLOCKS):
            try:
                points += _points(segment, times, clocks, is_station, file.path, notes)
            except InputError as error:
                notes.leave_out(error.cause, error.remedy, file.path, segment.line)
    for name, clock in clocks.items():
        if not clock.used:
            cause = f"no angles here come from {quoted(name)}, whose CLOCK_BIAS or CLOCK_DRIFT this is."
            notes.leave_out(cause, tdm_clocks.REMEDY, file.path, clock.line)
    notes.warn_of_code_page(file, (name for point in points for name in (point.station, point.object, point.tracklet)))
    return point_table(file.path, points)


def _points(
    segment: Segment,
    times: Mapping[str, Mapping[str, float]],
    clocks: Mapping[str, tdm_clocks.Clock],
    is_station: Callable[[str], bool],
    path: str,
    notes: Notes,
) -> list[Point]:
    """The points of one segment. What makes all of it unusable is raised."""
    frame = _frame(segment)
    if segment.word("TIME_SYSTEM") not in times:
        cause = f"this segment's TIME_SYSTEM is {quoted(segment.word('TIME_SYSTEM'))}."
        raise InputError(cause, f"Give one of {', '.join(TIME_SCALES)}.")
    if "DIFF" in segment.word("MODE"):
        raise InputError(f"this segment's MODE is {quoted(segment.word('MODE'))}.", "Give angles, not differences.")
    receiver, station, label = _participants(segment, is_station)
    offsets = [_pending(segment, key, "deg") for key in ANGLES]
    mag_offset = _pending(segment, "MAG", "mag")
    shift_s = _shift(segment, receiver)
    sigma = segment.number("SIGMA_ARCSEC", "arcsec", math.nan)
    if sigma < 1e-6:
        raise InputError("SIGMA_ARCSEC is not positive in this segment.", "Correct or remove that comment.")
    aberration = _aberration(segment)
    pairs = _paired(segment, times[segment.word("TIME_SYSTEM")], path, notes)
    if segment.word("DATA_QUALITY") == "DEGRADED":
        notes.warn("this segment's DATA_QUALITY is DEGRADED. Its angles are used like any others.", path, segment.line)
    clock = clocks.get(folded(segment.participants()[receiver])) or clocks.get(folded(station))
    biases = clock.correction_s([pair.time_s for pair in pairs]) if clock and pairs else [0.0] * len(pairs)
    # Some writers give each point a segment of its own.
    block = segment.line if len(pairs) > 1 else 0
    on_time = bool(clock) or "CLOCK" in segment.word("CORRECTED_FOR").split()
    shared = (station, label, segment.name("TRACK_ID"), block, frame, sigma, aberration, on_time)
    points = []
    for pair, bias_s in zip(pairs, biases, strict=True):
        time_s = pair.time_s + shift_s + bias_s + _light_time(segment, pair.range, path, notes)
        around = pair.around + offsets[0]
        above = pair.above + offsets[1]
        if -180 <= pair.around <= 360 and abs(above) <= 90:
            points.append(Point(pair.line, time_s, around, above, *shared, mag=pair.mag + mag_offset))
        else:
            notes.leave_out(f"the angles {around:g}° and {above:g}° are not a direction.", _PAIRED, path, pair.line)
    return points


def _frame(segment: Segment) -> str:
    kind = segment.word("ANGLE_TYPE")
    frame = segment.word("REFERENCE_FRAME").replace(" ", "_")
    if not segment.holds(ANGLES):
        raise InputError("this segment holds no angles.")
    if kind == "AZEL":
        return kind
    if kind != "RADEC":
        raise InputError(f"this segment's ANGLE_TYPE is {quoted(kind)}.", "Only RADEC and AZEL are read.")
    if frame.startswith("ITRF"):
        return "ITRF"
    if frame not in _FRAMES:
        cause = f"this segment's REFERENCE_FRAME is {quoted(frame) if frame else 'missing'}."
        raise InputError(cause, "Give ICRF, GCRF, EME2000, MOD_EARTH, TOD_EARTH, TEME or an ITRF.")
    if _FRAMES[frame] in ("MOD", "TOD", "TEME") and (key := next((k for k in segment.meta if "EPOCH" in k), None)):
        raise InputError(f"this segment has {quoted(key)}, but a TDM's {frame} is of date.", "Give ICRF angles.")
    return _FRAMES[frame]


def _pending(segment: Segment, name: str, unit: str) -> float:
    """A correction that is still to be added."""
    key = f"CORRECTION_{name}"
    if key not in segment.meta or segment.choice("CORRECTIONS_APPLIED", "NO", "YES") == "YES":
        return 0.0
    return segment.number(key, unit)


def _aberration(segment: Segment) -> str:
    if _pending(segment, "ABERRATION_DIURNAL", "deg"):
        cause = "this segment asks for CORRECTION_ABERRATION_DIURNAL, to which one number gives no direction."
        raise InputError(cause, "Remove it: it is under 0.33″, and a plate solution needs none.")
    if segment.number("CORRECTION_ABERRATION_YEARLY", "deg"):
        return "uncorrected" if _pending(segment, "ABERRATION_YEARLY", "deg") else "corrected"
    return "corrected" if "ABERRATION" in segment.word("CORRECTED_FOR").split() else ""


def _shift(segment: Segment, receiver: str) -> float:
    """What takes a time tag to the middle of its interval at the telescope, but for light time and the clock."""
    share = _TO_THE_MIDDLE[segment.choice("INTEGRATION_REF", *_TO_THE_MIDDLE)]
    interval_s = segment.number("INTEGRATION_INTERVAL", "s", -1.0) if share else 0.0
    if interval_s < 0:
        cause = f"this segment's INTEGRATION_REF is {segment.word('INTEGRATION_REF')}, of an unknown interval."
        raise InputError(cause, "Give INTEGRATION_INTERVAL, in seconds.")
    if segment.choice("TIMETAG_REF", "RECEIVE", "TRANSMIT") == "RECEIVE":
        delay_s = -segment.number(f"RECEIVE_DELAY_{receiver}", "s")
    else:
        senders = segment.path()[:-1] or [index for index in segment.participants() if index != receiver][:1]
        delay_s = sum(segment.number(f"TRANSMIT_DELAY_{index}", "s") for index in senders)
        delay_s += sum(segment.number(f"RECEIVE_DELAY_{index}", "s") for index in senders[1:])
    # Optical observers put their clock correction here; in a segment with frequencies it is theirs, in Hz.
    correction_s = 0.0 if segment.has_frequencies else _pending(segment, "RECEIVE", "s")
    return share * interval_s + delay_s + correction_s


def _participants(segment: Segment, is_station: Callable[[str], bool]) -> tuple[str, str, str]:
    """The telescope's number and name, and the object's label.

    The telescope is the participant that the station list knows, or else the one at the end of the PATH.
    """
    names = segment.participants()
    if not names:
        raise InputError("this segment names no participant.", "Add PARTICIPANT_1 with the name of the station.")
    order = [index for index in dict.fromkeys([*reversed(segment.path() or ["1"]), *names]) if index in names]
    spellings = [(index, name) for index in order for name in (names[index], names[index].partition(" (")[0])]
    index, station = next((pair for pair in spellings if is_station(pair[1])), spellings[0])
    label = next((names[other] for other in order if other != index), "")
    return index, station, "" if label.upper() == NO_NAME else label


def _paired(segment: Segment, times: Mapping[str, float], path: str, notes: Notes) -> list[_Pair]:
    found: dict[float, dict[str, list[tuple[int, float]]]] = {}
    for line, key, tag, text in segment.values:
        time_s = times[tag]
        value = parse_number(text)
        if not math.isnan(time_s + value):
            found.setdefault(time_s, {}).setdefault(key, []).append((line, value))
        elif key in ANGLES:
            cause = f"{quoted(tag)} is not a valid time." if math.isnan(time_s) else f"{quoted(text)} is not a number."
            notes.leave_out(cause, f"Write it like: {key} = 2025-09-12T21:30:00.000 41.33912", path, line)
    pairs = []
    for time_s, values in found.items():
        firsts, seconds = (values.get(key, []) for key in ANGLES)
        distance, mag = (values.get(key, [(0, math.nan)])[0][1] for key in ("RANGE", "MAG"))
        if len(firsts) == len(seconds):
            pairs += [
                _Pair(line, time_s, a, b, distance, mag) for (line, a), (_, b) in zip(firsts, seconds, strict=True)
            ]
        else:
            for line, _ in firsts + seconds:
                notes.leave_out("this angle has no partner with the same time tag.", _PAIRED, path, line)
    return pairs


def _light_time(segment: Segment, range_km: float, path: str, notes: Notes) -> float:
    """What takes a time tag to the time of reception."""
    if segment.word("TIMETAG_REF") != "TRANSMIT":
        return 0.0
    whole = segment.word("RANGE_UNITS", "KM") == "KM" and parse_number(segment.word("RANGE_MODULUS", "0")) == 0
    range_km = range_km + _pending(segment, "RANGE", "km") if whole else math.nan
    if not 0 < range_km < 2e6:
        range_km = TYPICAL_RANGE_KM
        notes.warn_once(
            f"times are those of transmission, with no RANGE in km, so the light time is that of {range_km:,.0f} km. "
            "That is right to 0.2″ near the geostationary ring, and to 3″ for navigation satellites.",
            path,
        )
    return max(len(segment.path()) - 1, 1) * range_km * 1e3 / LIGHT_SPEED
