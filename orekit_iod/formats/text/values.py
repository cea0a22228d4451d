"""Numbers and angles as people type them. What cannot be read for certain becomes NaN."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from orekit_iod.core.arrays import Floats
from orekit_iod.core.parallel import slices
from orekit_iod.formats.text.files import normalised

Texts: TypeAlias = NDArray[np.object_]
_MARKS = str.maketrans({"−": "-", "–": "-", "′": "'", "’": "'", "″": '"', "”": '"', "º": "°", "˚": "°"})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_ANGLE = re.compile(
    r"(?P<sign>[+-]?) ?(?P<whole>\d{1,3}(?:\.\d+)?) ?(?P<mark>[hd°:]|deg| |$) ?"
    r"(?:(?P<minutes>\d\d?(?:\.\d+)?) ?(?:[m':]| |$) ?(?:(?P<seconds>\d\d?(?:\.\d*)?) ?(?:s|\"|'')?)?)?",
    re.ASCII,
)


def as_texts(values: Sequence[Any]) -> Texts:
    return np.fromiter(values, object, len(values))


def plain(text: str) -> str:
    """Typographic signs, full-width digits and special spaces as their ASCII equals."""
    return text if text.isascii() else normalised(text.translate(_MARKS), "NFKC")


def parse_number(text: str, decimal_mark: str | None = None) -> float:
    """Either mark is a decimal one, but for `1,234` or `1.234` where the file's own `decimal_mark` is the other."""
    text = plain(text)
    if decimal_mark and decimal_mark not in text and _GROUPED.fullmatch(text):
        return math.nan
    text = text.replace(",", ".")
    value = float(text) if len(text) < 100 and _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else math.nan


def parse_numbers(texts: Texts, decimal_mark: str | None = None) -> Floats:
    """`parse_number` of each text. It goes by blocks, so that an odd cell slows only its neighbours."""
    values = np.empty(len(texts))
    for part in slices(len(texts), 2000):
        joined = "\n".join(texts[part].tolist())
        if "_" not in joined and not (decimal_mark and ".,".replace(decimal_mark, "") in joined):
            with suppress(ValueError):
                values[part] = as_texts(joined.replace(",", ".").split("\n")) if "," in joined else texts[part]
                continue
        values[part] = [parse_number(text, decimal_mark) if text else math.nan for text in texts[part]]
    return np.where(np.isfinite(values), values, np.nan)


def parse_angles(texts: Texts, hemispheres: str = "") -> tuple[Floats, NDArray[np.str_]]:
    """Decimal or sexagesimal values, and the mark of each: "h", "d", ":" if sexagesimal without a unit, or "".

    `hemispheres` are the letters that stand for plus and minus, such as "NS".
    """
    values = parse_numbers(texts)
    marks = np.full(len(texts), "", dtype="U1")
    for row in np.flatnonzero(np.isnan(values)):
        values[row], marks[row] = _parse_angle(texts[row], hemispheres)
    return values, marks


def _parse_angle(text: str, hemispheres: str) -> tuple[float, str]:
    text = " ".join(plain(text).replace(",", ".").split())
    lettered_seconds = text[-1:] in "sS" and "m" in text.lower()
    if hemispheres and text and not {"+", "-"} & set(text):
        if text[0].upper() in hemispheres:
            text = "+-"[hemispheres.index(text[0].upper())] + text[1:]
        elif text[-1].upper() in hemispheres and not (lettered_seconds and text[-2:-1].isdigit()):
            text = "+-"[hemispheres.index(text[-1].upper())] + text[:-1].rstrip()
    match = _ANGLE.fullmatch(text.lower()) if len(text) < 100 else None
    if not match:
        return math.nan, ""
    parts = [part for part in match.group("whole", "minutes", "seconds") if part]
    if any("." in part for part in parts[:-1]) or any(float(part) > 60 for part in parts[1:]):
        return math.nan, ""
    if len(parts) == 3 and float(parts[1]) == 60:  # only the last field can have been rounded up to 60
        return math.nan, ""
    value = sum(float(part) / 60**power for power, part in enumerate(parts))
    mark = {"h": "h", "d": "d", "deg": "d", "°": "d"}.get(match["mark"], ":" if len(parts) > 1 else "")
    return (-value if match["sign"] == "-" else value), mark


def packed_angle(digits: str, whole: int, sixtieths: int) -> float:
    """The value of digits such as HHMMSSss: `whole` digits, `sixtieths` pairs, then decimals of the last of these."""
    size = whole + 2 * sixtieths
    if not (digits.isascii() and digits.isdigit()):
        return math.nan
    digits = digits.ljust(size, "0")
    parts = [float(digits[:whole]), *(float(digits[start : start + 2]) for start in range(whole, size, 2))]
    parts[-1] += float(f"0.{digits[size:]}")
    if any(part >= 60 for part in parts[1:-1]) or (sixtieths and parts[-1] > 60):
        return math.nan
    return sum(part / 60**power for power, part in enumerate(parts))
