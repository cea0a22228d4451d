"""The two spellings of a CCSDS message, KVN and XML, as one stream of keys and values."""

import os
import re
import time
from collections.abc import Iterator
from typing import TypeAlias
from xml.parsers import expat

from orekit_iod.core.errors import InputError
from orekit_iod.formats.text.files import TextFile, quoted

MAX_XML_DEPTH = 32
Entry: TypeAlias = tuple[int, str, str]
_MARKERS = {"METADATA": "META", "DATA": "DATA", "OBSERVATION": "OBSERVATION"}
_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def kvn_entries(file: TextFile) -> Iterator[Entry]:
    """Line, key and value. A line that is neither a comment nor an assignment is all key."""
    for number, line in enumerate(file.each_line(), 1):
        line = line.strip()
        if line[:7].upper() == "COMMENT":
            yield number, "COMMENT", line[7:].strip()
        elif line and not line.startswith(("#", "```")):
            key, _, value = line.partition("=")
            yield number, key.strip().upper(), value.strip()


def xml_entries(file: TextFile) -> Iterator[Entry]:
    """The entries that the same message would have in KVN. A DOCTYPE is refused, so no entity is ever defined."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    entries: list[Entry] = []
    pieces: list[str] = []
    depth = 0
    text = file.text.lstrip()
    blank_lines = file.text.count("\n", 0, len(file.text) - len(text))

    def refuse(cause: str, remedy: str) -> None:
        raise InputError(cause, remedy, file.path, parser.CurrentLineNumber + blank_lines)

    def visit(name: str, edge: str) -> None:
        nonlocal depth
        depth += 1 if edge == "START" else -1
        if depth > MAX_XML_DEPTH:
            refuse(f"elements are nested past the limit of {MAX_XML_DEPTH}.", "Check that this is a CCSDS message.")
        key = name.rpartition(":")[2].upper()
        value = "".join(pieces).strip()
        pieces.clear()
        if key in _MARKERS:
            entries.append((parser.CurrentLineNumber + blank_lines, f"{_MARKERS[key]}_{edge}", ""))
        elif edge == "STOP" and value:
            entries.append((parser.CurrentLineNumber + blank_lines, key, value.replace("\n", " ")))

    parser.StartElementHandler = lambda name, _: visit(name, "START")
    parser.EndElementHandler = lambda name: visit(name, "STOP")
    parser.CharacterDataHandler = pieces.append
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "this XML has a DOCTYPE, which a CCSDS message never needs.", "Remove it; entities are not expanded."
    )
    size = 2**22
    for start in range(0, len(text), size):
        try:
            parser.Parse(text[start : start + size], start + size >= len(text))
        except expat.ExpatError as error:
            cause = f"this XML is malformed ({expat.ErrorString(error.code)})."
            raise InputError(cause, "Correct it, or copy it again.", file.path, error.lineno + blank_lines) from None
        yield from entries
        entries.clear()


def header(kind: str, version: str, comments: list[str] | None = None) -> list[str]:
    """The first lines of a message in KVN. SOURCE_DATE_EPOCH, if set, fixes its date, for reproducible files."""
    fixed = os.environ.get("SOURCE_DATE_EPOCH", "")
    created = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(int(fixed) if fixed.isdecimal() else None))
    remarks = [f"COMMENT {comment}" for comment in comments or []]
    return [f"CCSDS_{kind}_VERS = {version}", *remarks, f"CREATION_DATE = {created}", "ORIGINATOR = OREKIT-IOD"]


def checked_name(name: str) -> str:
    """A user's name, unless it could break out of its line."""
    if _UNWRITABLE.search(name):
        raise InputError(f"the name {quoted(name)} holds a control character.", "Rename it, or write CSV.")
    return name
