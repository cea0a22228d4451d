"""Element sets: TLEs, and OMMs as KVN, XML, JSON or CSV."""

import csv
import json
import logging
import math
import re
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from typing import Any
from xml.etree import ElementTree

from orekit_iod.constants import DAY
from orekit_iod.core.element_set import ElementSet
from orekit_iod.core.errors import InputError, place
from orekit_iod.core.time import from_utc_day, parse_utc
from orekit_iod.formats.text.files import FilePath, TextFile, quoted, read_text

log = logging.getLogger(__name__)
ALPHA5 = "ABCDEFGHJKLMNPQRSTUVWXYZ"
_LAYOUTS = {
    "1": "1 NNNNNC NNNNNAAA NNNNN.NNNNNNNN +.NNNNNNNN +NNNNN-N +NNNNN-N N NNNNN",
    "2": "2 NNNNN NNN.NNNN NNN.NNNN NNNNNNN NNN.NNNN NNN.NNNN NN.NNNNNNNNNNNNNN",
}
_TLE_LINE = re.compile(r"([12]) +[0-9A-Z]?\d{1,4}[A-Z]? .*\d\.\d")
_OMM_ELEMENTS = ("MEAN_MOTION", "ECCENTRICITY", "INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY")
_OMM_CONVENTIONS = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4", "TLE"),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "CENTER_NAME": ("EARTH",),
    "EPHEMERIS_TYPE": ("0", "2", "3", "SGP4"),
}
_AGAIN = "Fetch the element set again."
_SHOWN_FAULTS = 5
_Record = tuple[int | None, Any]


def read_element_sets(path: FilePath) -> list[ElementSet]:
    """Every element set in a file, in its order. A damaged one among sound ones is left out with a warning."""
    return parse_element_sets(read_text(path))


def parse_element_sets(file: TextFile) -> list[ElementSet]:
    is_omm = "MEAN_MOTION" in file.text.upper() or file.text.lstrip().startswith(("<", "[", "{"))
    records, convert = (_omm_records(file), _from_omm) if is_omm else (_tle_records(file), _from_tle)
    sets = []
    faults = []
    for line, record in records:
        try:
            sets.append(_checked(convert(record)))
        except InputError as error:
            faults.append(InputError(error.cause, error.remedy, file.path, error.line or line))
    if not sets:
        raise faults[0] if faults else InputError("there is no element set here.", "Give a TLE or OMM file.", file.path)
    for fault in faults[:_SHOWN_FAULTS]:
        log.warning(f"{place(fault.path, fault.line)}{fault.cause} This element set is left out.")
    if len(faults) > _SHOWN_FAULTS:
        log.warning(f"{file.path}: {len(faults) - _SHOWN_FAULTS} more damaged element sets are left out.")
    return sets


def holds_element_sets(file: TextFile) -> bool:
    start = file.text[:20_000]
    return "MEAN_MOTION" in start.upper() or any(_TLE_LINE.match(line.strip()) for line in start.split("\n"))


def nearest_sets(sets: Iterable[ElementSet], time_s: float) -> list[ElementSet]:
    """For each object, the one set whose epoch is nearest to a time."""
    best: dict[tuple[int, str], ElementSet] = {}
    for item in sets:
        key = item.number, "" if item.number else item.name
        best[key] = min(best.get(key, item), item, key=lambda candidate: abs(candidate.epoch_s - time_s))
    return list(best.values())


def catalogue_number(text: str) -> int | None:
    """The number that text such as `4418`, `04418` or the Alpha-5 `T0438` stands for."""
    text = text.strip()
    if re.fullmatch(f"[{ALPHA5}][0-9]{{4}}", text):
        return (ALPHA5.index(text[0]) + 10) * 10_000 + int(text[1:])
    return int(text) if re.fullmatch("[0-9]{1,9}", text) else None


def _checked(item: ElementSet) -> ElementSet:
    angles = item.raan_deg + item.argp_deg + item.mean_anomaly_deg + item.bstar
    if not (0 < item.mean_motion_rev_day < 18 and 0 <= item.e < 1 and 0 <= item.i_deg <= 180 and math.isfinite(angles)):
        raise InputError("these elements are not those of an orbit about the Earth.", _AGAIN)
    return item


def _tle_records(file: TextFile) -> Iterator[_Record]:
    """The name and the numbered lines of each set; a line that has lost its partner comes alone."""
    name = ""
    pending = list[tuple[int, str]]()
    for number, raw in file.lines():
        line = raw.replace("\xa0", " ").strip()
        kind = match[1] if (match := _TLE_LINE.match(line)) else ""
        if pending and kind != "2":
            yield pending[0][0], (name, pending)
            name = ""
            pending = []
        if kind:
            pending.append((number, line))
        elif not line.startswith("#"):
            name = line.removeprefix("0 ").strip()
        if kind == "2":
            yield pending[0][0], (name, pending)
            name = ""
            pending = []
    if pending:
        yield pending[0][0], (name, pending)


def _check_tle_line(number: int, line: str) -> None:
    layout = _LAYOUTS[line[0]]
    if len(line) < 68 or any(line[column] != "." for column in ((23,) if line[0] == "1" else (11, 20, 37, 46, 54))):
        raise InputError(
            "this TLE line's columns are out of place.", f"Expected, then found:\n{layout}\n{line[:80]}", line=number
        )
    total = sum(int(digit) * line.count(digit, 0, 68) for digit in "123456789") + line.count("-", 0, 68)
    if line[68:69].strip() not in ("", str(total % 10)):
        raise InputError(
            f"this TLE line's checksum is {line[68]}, but its digits give {total % 10}.", _AGAIN, line=number
        )


def _from_tle(record: tuple[str, list[tuple[int, str]]]) -> ElementSet:
    name, lines = record
    if len(lines) < 2:
        raise InputError("this TLE has only one of its two lines.", _AGAIN)
    for line in lines:
        _check_tle_line(*line)
    (_, first), (_, second) = lines
    number = catalogue_number(first[2:7])
    if number is None or number != catalogue_number(second[2:7]):
        raise InputError("the two lines of this TLE do not carry the same catalogue number.", _AGAIN)
    if first[62] not in " 023":
        raise InputError(f"this TLE has ephemeris type {first[62]}, which SGP4 cannot use.", "Give one of type 0.")
    try:
        day, fraction = divmod(float(first[20:32]), 1)
        if not 0 <= day <= 367:
            raise ValueError
        mjd = (date(_full_year(first[18:20]), 1, 1) - date(1858, 11, 17)).days + day - 1
        launch = first[9:17].strip()
        drag = first[53:61].replace(" ", "0") if first[59] in "+- " else "00000000"
        return ElementSet(
            number,
            name,
            f"{_full_year(launch[:2])}-{launch[2:]}" if launch[:5].isdigit() else "",
            float(from_utc_day(mjd, fraction * DAY)),
            float(second[52:63]),
            float("." + second[26:33].replace(" ", "0")),
            *(float(second[start : start + 8]) for start in (8, 17, 34, 43)),
            bstar=float(f"{drag[0]}.{drag[1:6]}e{drag[6:]}"),
        )  # type: ignore[misc]
    except ValueError:
        raise InputError("one of this TLE's numbers cannot be read.", _AGAIN) from None


def _full_year(digits: str) -> int:
    return 1957 + (int(digits) - 57) % 100


def _omm_records(file: TextFile) -> Iterator[_Record]:
    start = file.text.lstrip()[:1]
    try:
        if start == "<":
            yield from _xml_records(file)
        elif start in "[{":
            yield from ((None, fields) for fields in _json_objects(json.loads(file.text)))
        elif re.search(r"(?mi)^\s*MEAN_MOTION\s*=", file.text):
            yield from _kvn_records(file)
        else:
            yield from _csv_records(file)
    except (ElementTree.ParseError, json.JSONDecodeError, csv.Error, RecursionError) as error:
        raise InputError(f"this OMM file is damaged ({error}).", "Fetch it again.", file.path) from None


def _json_objects(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict) and any(key.upper() in (*_OMM_ELEMENTS, "NORAD_CAT_ID") for key in value):
        yield value
    elif isinstance(value, dict | list):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _json_objects(member)


def _xml_records(file: TextFile) -> Iterator[_Record]:
    if "<!ENTITY" in file.text:
        raise InputError("this XML file defines entities, which an OMM never needs.", "Remove them.", file.path)
    root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", file.text))
    for segment in root.iterfind(".//{*}segment"):
        yield None, {node.tag.rpartition("}")[2]: node.text for node in segment.iter()}


def _kvn_records(file: TextFile) -> Iterator[_Record]:
    start = 1
    fields = dict[str, str]()
    for number, line in file.lines():
        key, equals, value = line.partition("=")
        key = key.strip().upper()
        if equals and not key.startswith("COMMENT"):
            if key in fields:
                yield start, fields
                start = number
                fields = {}
            fields[key] = value if key == "OBJECT_NAME" else value.partition("[")[0]
    yield start, fields


def _csv_records(file: TextFile) -> Iterator[_Record]:
    lines = file.lines()
    first = next(index for index, (_, line) in enumerate(lines) if "MEAN_MOTION" in line.upper())
    delimiter = max(",;\t|", key=lines[first][1].count)
    reader = csv.reader((line for _, line in lines[first:]), delimiter=delimiter, skipinitialspace=True)
    header = next(reader)
    for row in reader:
        if any(row) and row != header:
            yield lines[first + reader.line_num - 1][0], dict(zip(header, row, strict=False))


def _omm_epoch(text: str) -> float:
    if match := re.fullmatch(r"([12]\d{3})-([0-3]\d\d)(T.*)", text):
        text = f"{date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)}{match[3]}"
    return parse_utc(text)


def _from_omm(record: dict[str, Any]) -> ElementSet:
    fields = {key.strip().upper(): str(value).strip() for key, value in record.items() if value is not None}
    for key, allowed in _OMM_CONVENTIONS.items():
        if fields.get(key) and fields[key].upper().removesuffix(".0") not in allowed:
            raise InputError(f"{key} is {quoted(fields[key])}.", f"Give an OMM for SGP4, whose {key} is {allowed[0]}.")
    if missing := [key for key in ("EPOCH", *_OMM_ELEMENTS) if not fields.get(key)]:
        raise InputError(f"this OMM has no {missing[0]}.", _AGAIN)
    values = []
    for key in (*_OMM_ELEMENTS, "BSTAR"):
        try:
            values.append(float((fields.get(key) or "0").replace(",", ".")))
        except ValueError:
            raise InputError(f"{key} is {quoted(fields[key])}, which is not a number.", _AGAIN) from None
    number = catalogue_number((fields.get("NORAD_CAT_ID") or "0").removesuffix(".0"))
    if number is None:
        raise InputError(f"NORAD_CAT_ID is {quoted(fields['NORAD_CAT_ID'])}, not a catalogue number.", _AGAIN)
    return ElementSet(
        number, fields.get("OBJECT_NAME", ""), fields.get("OBJECT_ID", ""), _omm_epoch(fields["EPOCH"]), *values
    )
