"""The `#` and `COM` lines by which Find_Orb changes the meaning of the 80-column lines after them."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

from orekit_iod.constants import DAY
from orekit_iod.core.errors import InputError
from orekit_iod.formats.observations.points import EQUINOX_YEARS, mean_axes
from orekit_iod.formats.observations.sigmas import mean_sigma
from orekit_iod.formats.observations.sites import stated_site
from orekit_iod.formats.text.files import quoted
from orekit_iod.formats.text.times import parse_times
from orekit_iod.formats.text.values import as_texts, parse_angles, parse_number

# The words that a remark could also start with count only before a number.
_KEYWORD = re.compile(
    r"toffset|coord epoch|Posn sigma|Time sigma|suppress_obs|include_obs|override_(?:weight|sigma)|default_weight"
    r"|ignore obs$|(?:Weight|Sigmas|time|Long\.)(?= *(?:[NSEW] ?|M?JD ?)?[-+.]?\d)"
)
_MISSPELT = re.compile(rf"\s*({_KEYWORD.pattern.replace('|time|', '|')})", re.IGNORECASE)
_SITE = re.compile(r"([^,]{1,40}?),? *Lat\. *([^,]{1,40}?),? *Alt\. *([-+]?[\d.]+) *(m|km|ft)?(?![a-z\d]|,\d).*")
# Without these digits, the line is a remark such as "Time sigma unknown" or "time 30 s a frame".
_REMARKS = {"Posn sigma": r"\d", "Time sigma": r"\d", "time": r"\d{4}"}
# A remark may follow the numbers, but a unit other than the directive's own is none.
_AFTERWORD = re.compile(
    r" (?!(?:[mtu]:|x[ \d]|(?:[mµμun]s(?:ec)?|min|h|hr|hour|d|day|mas|arcmin|deg|rad|m)s?\b|milli|micro|minute|degree))"
    r"(?:[(#;]|[^\W\d]).*",
    re.IGNORECASE,
)
_METRES_IN = {None: 1.0, "m": 1.0, "km": 1e3, "ft": 0.3048}
_EXAMPLES = {
    "toffset": "1.5",
    "coord epoch": "2025.7",
    "Posn sigma": "0.3",
    "Time sigma": "0.5",
    "Weight": "2",
    "Sigmas": "0.3x0.4 t:0.1",
    "time": "2025-09-12T21:30:00.250",
    "Long.": "7 30 00.0 E, Lat. 46 54 00.0 N, Alt. 950m",
}


@dataclass
class Directives:
    """What holds at a line. `once` has the fields of a `Point` that hold for the next observation alone."""

    code: str = ""
    site: dict[str, float] = field(default_factory=dict)
    offset_s: float = 0.0
    axes: dict[str, str] = field(default_factory=dict)
    sigma_arcsec: float = math.nan
    time_sigma_s: float = math.nan
    suppressed: bool = False
    ignored: bool = False
    once: dict[str, float] = field(default_factory=dict)

    def take(self) -> dict[str, Any]:
        """The fields of the next observation's `Point`."""
        once, self.once = self.once, {}
        return self.axes | {"sigma_arcsec": self.sigma_arcsec, "time_sigma_s": self.time_sigma_s} | once

    def follow(self, line: str) -> str:
        """Take in a header line or a comment, and return a warning, if there is one."""
        if self.ignored:
            self.ignored = "end ignore obs" not in line
        elif line.startswith("COD"):
            self.code = line[4:].strip()
            self.site = {}
        elif remark := re.match(r"(?:#|COM )(.*)", " ".join(line.split())):
            if keyword := _KEYWORD.match(remark[1]):
                return self._obey(keyword[0], remark[1][keyword.end() :].strip())
            if _MISSPELT.match(remark[1]):
                return f"{quoted(line)} is not spelt as Find_Orb's directive is, so it is a comment."
        return ""

    def _obey(self, keyword: str, text: str) -> str:
        if keyword in _EXAMPLES:
            try:
                self._set(keyword, text if keyword in ("time", "Long.") else _AFTERWORD.sub("", text))
            except ValueError:
                cause = f"the directive {keyword} cannot take {quoted(text)}."
                if keyword in _REMARKS and not re.search(_REMARKS[keyword], text):
                    return f"{cause} It is taken as a comment."
                raise InputError(cause, f"Write it like: COM {keyword} {_EXAMPLES[keyword]}") from None
        elif keyword == "ignore obs":
            self.ignored = True
        elif keyword.endswith("_obs"):
            self.suppressed = keyword == "suppress_obs"
        else:
            self.sigma_arcsec = self.time_sigma_s = math.nan
        return ""

    def _set(self, keyword: str, text: str) -> None:
        if keyword == "toffset":
            self.offset_s = _seconds(text, -DAY)
        elif keyword == "Time sigma":
            self.time_sigma_s = _seconds(text, 0)
        elif keyword == "Posn sigma":
            self.sigma_arcsec = _sigma(text)
        elif keyword == "Weight":
            self.sigma_arcsec = 1 / _number(text, 1e-4, 1e6)
        elif keyword == "Sigmas":
            position, *tagged = re.split(r" +([mtu]):", text)
            seconds = [_seconds(value, 0) for tag, value in zip(tagged[::2], tagged[1::2], strict=True) if tag != "m"]
            self.once["sigma_arcsec"] = _sigma(position.partition(",")[0])
            self.once |= {"time_sigma_s": math.hypot(*seconds)} if seconds else {}
        elif keyword == "coord epoch":
            self.axes = axes_of_epoch(text)
        elif keyword == "time":
            self.once["time_s"] = _time(text)
        else:
            self.site = _site(text)


def _number(text: str, low: float, high: float) -> float:
    value = parse_number(text)
    if not low <= value <= high:
        raise ValueError(text)
    return value


def _seconds(text: str, low: float) -> float:
    return _number(re.sub(r"(s|sec)$", "", text), low, DAY)


def _sigma(text: str) -> float:
    """One sigma, or the two axes of an ellipse and perhaps its tilt. Zero stands for none."""
    words = re.sub(r'("|arcsec)$', "", text).replace("x", " ").split()
    if not 1 <= len(words) <= 3:
        raise ValueError(text)
    return mean_sigma(*(_number(word, 0, 36000) for word in words[:2]))


def axes_of_epoch(text: str) -> dict[str, str]:
    """The fields of a `Point` for a year, 0 (mean of date) or "apparent", which holds the annual aberration."""
    if text.lower().startswith("a"):
        return {"frame": "TOD", "aberration": "corrected"}
    return {"frame": "MOD" if parse_number(text) == 0 else mean_axes(_number(text.lstrip("BJ"), *EQUINOX_YEARS))}


def _time(text: str) -> float:
    time_s = float(parse_times(as_texts([text]))[0][0])
    if math.isnan(time_s):
        raise ValueError(text)
    return time_s


def _site(text: str) -> dict[str, float]:
    if not (match := _SITE.fullmatch(text)):
        raise ValueError(text)
    lon, lat = (float(parse_angles(as_texts([match[at]]), sides)[0][0]) for at, sides in ((1, "EW"), (2, "NS")))
    return stated_site(lat, lon + 360 * (lon < -180), float(match[3]) * _METRES_IN[match[4]])
