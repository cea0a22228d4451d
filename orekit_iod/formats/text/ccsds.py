"""The two spellings of a CCSDS message, KVN and XML, as one stream of keys and values."""

import os
import time
import unicodedata
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from orekit_iod.formats.text.files import TextFile
from orekit_iod.formats.text.markup import xml_tags

NO_NAME = "UNKNOWN"
Entry: TypeAlias = tuple[int, str, str]
_MARKERS = {"METADATA": "META", "DATA": "DATA", "OBSERVATION": "OBSERVATION"}
_NAME_LENGTH = 100  # leaves room for a keyword, or a comment on the name, in a line of 254 characters
# KVN takes square brackets for a unit. The letters are those that Unicode does not split into a base and an accent.
_STAND_INS = str.maketrans(dict(zip("[]øØłŁđĐıß", [*"()oOlLdDi", "ss"], strict=True)))


def kvn_entries(file: TextFile) -> Iterator[Entry]:
    """Line, key and value. A line that is neither a comment nor an assignment is all key."""
    for number, line in enumerate(file.each_line(), 1):
        line = line.strip()
        if line[:7].upper() == "COMMENT":
            yield number, "COMMENT", line[7:].strip()
        elif line and not line.startswith(("#", "```")):
            key, _, value = line.partition("=")
            yield number, key.strip().upper(), value.strip()


def xml_entries(file: TextFile, *, units: bool = False) -> Iterator[Entry]:
    """The entries that the same message would have in KVN, with or without their `units` in brackets."""
    for tag in xml_tags(file):
        key = tag.name.upper()
        if key in _MARKERS:
            yield tag.line, f"{_MARKERS[key]}_{'STOP' if tag.closes else 'START'}", ""
        elif tag.closes and tag.text:
            yield tag.line, key, f"{tag.text} [{tag.units}]" if units and tag.units else tag.text


def header(kind: str, version: str, comments: list[str] | None = None) -> list[str]:
    """The first lines of a message in KVN. SOURCE_DATE_EPOCH, if set, fixes its date, for reproducible files."""
    fixed = os.environ.get("SOURCE_DATE_EPOCH", "")
    created = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(int(fixed) if fixed.isdecimal() else None))
    remarks = [f"COMMENT {comment}" for comment in comments or []]
    return [f"CCSDS_{kind}_VERS = {version}", *remarks, f"CREATION_DATE = {created}", "ORIGINATOR = OREKIT-IOD"]


def folded(value: str) -> str:
    """A text value as CCSDS compares it: letter case does not count, and underscores and runs of blanks are a blank."""
    return " ".join(value.upper().replace("_", " ").split())


def ccsds_names(names: Iterable[str]) -> dict[str, str]:
    """A value in printable ASCII for each of the users' names, no two of them alike to a CCSDS reader.

    Accents are dropped, square brackets become round, and other characters become their code, as in U+0416. Of names
    that then collide, one that needed no change keeps its value, and the others end in ~2, ~3 and so on.
    """
    wishes = {}
    for name in names:
        letters = unicodedata.normalize("NFKD", name[:_NAME_LENGTH]).translate(_STAND_INS)
        kept = (letter for letter in letters if not unicodedata.combining(letter))
        wish = "".join(letter if " " <= letter <= "~" else f"U+{ord(letter):04X}" for letter in kept)[:_NAME_LENGTH]
        wishes[name] = wish.strip() if folded(wish) else NO_NAME
    values = {}
    taken = set()
    counts = dict[str, int]()
    for name in sorted(wishes, key=lambda name: (wishes[name] != name, name)):
        value = wishes[name]
        stem = folded(value)
        while folded(value) in taken:
            counts[stem] = counts.get(stem, 1) + 1
            value = f"{wishes[name]}~{counts[stem]}"
        taken.add(folded(value))
        values[name] = value
    return values
