"""The segments of a CCSDS tracking data message (503.0-B-2), in KVN or XML, with the line of each value."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from urllib.parse import unquote

from orekit_iod.core.errors import InputError
from orekit_iod.formats.text.ccsds import kvn_entries, xml_entries
from orekit_iod.formats.text.files import TextFile, quoted
from orekit_iod.formats.text.markup import is_xml
from orekit_iod.formats.text.notes import Notes
from orekit_iod.formats.text.values import parse_number, plain

ANGLES = ("ANGLE_1", "ANGLE_2")
CLOCKS = ("CLOCK_BIAS", "CLOCK_DRIFT")
_UNITS = dict.fromkeys(ANGLES, "deg") | {"RANGE": "km", "MAG": "mag", "CLOCK_BIAS": "s", "CLOCK_DRIFT": "s/s"}
_OWN_COMMENT = re.compile(r"(TRACK_ID|SIGMA_ARCSEC|CORRECTED_FOR) *= *(.*)")
_SPELLING = re.compile(r"SPELLING OF (.+) = (\S+)")
_OTHER_DATA = re.compile(
    r"(RCS|DOR|STEC|PC_N0|PR_N0|PRESSURE|RHUMIDITY|TEMPERATURE|CARRIER_POWER|VLBI_DELAY)"
    r"|(DOPPLER|RECEIVE|TRANSMIT|TROPO)_\w+"
)
_METADATA = re.compile(
    r"TRACK_ID|DATA_(TYPES|QUALITY)|TIME_SYSTEM|(START|STOP)_TIME|MODE|PATH(_[12])?|TIMETAG_REF|FREQ_OFFSET|ANGLE_TYPE"
    r"|(PARTICIPANT|EPHEMERIS_NAME|TRANSMIT_DELAY|RECEIVE_DELAY)_\d|(TRANSMIT|RECEIVE)_BAND|REFERENCE_FRAME"
    r"|TURNAROUND_(NUMERATOR|DENOMINATOR)|INTEGRATION_(INTERVAL|REF)|RANGE_(MODE|MODULUS|UNITS)"
    r"|INTERPOLATION(_DEGREE)?|DOPPLER_COUNT_(BIAS|SCALE|ROLLOVER)|CORRECTIONS_APPLIED"
    r"|CORRECTION_(ANGLE_[12]|DOPPLER|MAG|RANGE|RCS|RECEIVE|TRANSMIT|ABERRATION_(YEARLY|DIURNAL))"
)


@dataclass
class Segment:
    """`values` holds the data that are used, each as line, key, time tag and text.

    `spellings` has the user's own form, percent-encoded, of each name that our writer had to change.
    """

    line: int
    meta: dict[str, str] = field(default_factory=dict)
    values: list[tuple[int, str, str, str]] = field(default_factory=list)
    spellings: dict[str, str] = field(default_factory=dict)
    has_frequencies: bool = False

    def word(self, key: str, default: str = "") -> str:
        return self.meta.get(key, default).upper()

    def choice(self, key: str, *choices: str) -> str:
        """The value of a keyword that takes only `choices`, of which the first is the default."""
        if (word := self.word(key, choices[0])) not in choices:
            raise InputError(f"this segment's {key} is {quoted(word)}.", f"Give one of {', '.join(choices)}.")
        return word

    def number(self, key: str, unit: str, default: float = 0.0) -> float:
        value = parse_number(_without(unit, self.meta[key])) if key in self.meta else default
        if key in self.meta and not abs(value) < 1e5:
            cause = f"{key} is {quoted(self.meta[key])} in this segment."
            raise InputError(cause, f"Give a plain, small number, in {unit}.")
        return value

    def name(self, key: str) -> str:
        written = self.meta.get(key, "")
        return unquote(self.spellings[written]) if written in self.spellings else written

    def participants(self) -> dict[str, str]:
        return {key[-1]: self.name(key) for key in self.meta if re.fullmatch(r"PARTICIPANT_\d", key)}

    def path(self) -> list[str]:
        return re.findall(r"\d", self.word("PATH"))

    def holds(self, keys: tuple[str, ...]) -> bool:
        return any(key in keys for _, key, _, _ in self.values)


def read_segments(file: TextFile, notes: Notes) -> Iterator[Segment]:
    xml = is_xml(file)
    segment = None
    in_data = False
    epoch = ""
    for line, key, value in xml_entries(file, units=True) if xml else kvn_entries(file):
        if key == "META_START":
            if segment:
                yield segment
            segment = Segment(line)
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
            elif segment and (own := _SPELLING.fullmatch(value)):
                segment.spellings[own[1]] = segment.spellings.get(own[1], "") + own[2]
        elif segment and in_data and key in _UNITS:
            text = f"{epoch} {value}" if xml else value
            segment.values.append((line, key, *_tag_and_value(_without(_UNITS[key], text))))
        elif segment and in_data and _METADATA.fullmatch(key):
            raise InputError(f"{key} stands among the data.", "Move it before META_STOP.", file.path, line)
        elif segment and in_data and _OTHER_DATA.fullmatch(key):
            segment.has_frequencies |= key.startswith("RECEIVE_FREQ")
        elif in_data or key in (*ANGLES, *CLOCKS) or (segment and not value and not key.isidentifier()):
            remedy = "Data lie between DATA_START and DATA_STOP, as in: ANGLE_1 = 2025-09-12T21:30:00 341.33912"
            notes.leave_out(f"{quoted(key)} has no meaning here.", remedy, file.path, line)
        elif segment and value:
            if not _METADATA.fullmatch(key):
                notes.warn_once(f"a TDM has no keyword {quoted(key)}, so it is not used.", file.path, line)
            segment.meta[key] = value
    if segment:
        notes.warn("the last segment has no DATA_STOP, so the file may be cut short.", file.path)
        if segment.values and segment.values[-1][0] > file.text.count("\n"):
            notes.leave_out("this line may be cut short.", "Copy the file again.", file.path, segment.values.pop()[0])
        yield segment


def _without(unit: str, text: str) -> str:
    """Any other unit stays, and so spoils the number."""
    return plain(text).removesuffix(f"[{unit}]").strip()


def _tag_and_value(text: str) -> tuple[str, str]:
    tag, _, value = " ".join(text.split()).replace(" [", "[").rpartition(" ")
    return tag, value
