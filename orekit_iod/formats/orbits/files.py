"""Any orbit file: its format is told from its content. We parse TLE and OMM, and Orekit the rest."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from orekit_iod.core.element_set import ElementSet
from orekit_iod.core.errors import InputError
from orekit_iod.formats.orbits.tle import holds_element_sets, parse_element_sets
from orekit_iod.formats.text.files import FilePath, TextFile, read_text

if TYPE_CHECKING:
    from orekit_iod.orekit.orbit_files import Segment

_SIGNS = {
    "CPF": r"(?mi)^\s*H1\s+CPF",
    "SP3": r"(?m)^\s*#[a-d][PV ]\d{4}",
    "OEM": "CCSDS_OEM_VERS",
    "OPM": "CCSDS_OPM_VERS",
}
_SIGN_WITHIN = 5000  # characters: it opens the file, but comments or an XML prologue may come first
_CARD_COLUMNS = 80


@dataclass(frozen=True, eq=False)
class OrbitFile:
    """A file of the `kind` TLE (which includes OMM) has `element_sets`. CPF, SP3, OEM and OPM have `segments`."""

    path: str
    sha256: str
    kind: str
    element_sets: Sequence[ElementSet] = ()
    segments: Sequence["Segment"] = ()


def read_orbit_file(path: FilePath) -> OrbitFile:
    file = read_text(path)
    for kind, sign in _SIGNS.items():
        if re.search(sign, file.text[:_SIGN_WITHIN]):
            return OrbitFile(file.path, file.sha256, kind, segments=_segments(kind, file))
    if holds_element_sets(file):
        return OrbitFile(file.path, file.sha256, "TLE", element_sets=parse_element_sets(file))
    raise InputError("this is not an orbit file.", "Give a TLE, OMM, CPF, SP3, OEM, OPM or result folder.", file.path)


def _segments(kind: str, file: TextFile) -> list["Segment"]:
    from orekit_iod.orekit.orbit_files import parse

    if "<!DOCTYPE" in file.text:
        raise InputError(f"this file has a DOCTYPE, which an {kind} never needs.", "Remove it.", file.path)
    text = file.text.replace("\xa0", " ").strip()
    if kind in ("CPF", "SP3"):  # Orekit takes neither blank lines nor indents in these, but counts on the padding
        text = "\n".join(line.strip().ljust(_CARD_COLUMNS) for line in text.split("\n") if line.strip())
    return parse(kind, text + "\n", file.path)
