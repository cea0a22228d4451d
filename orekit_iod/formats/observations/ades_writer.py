"""Writing observations as ADES (version 2022) in PSV."""

import logging
import math
import re
from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any
from urllib.parse import quote

import numpy as np

from orekit_iod.core.errors import InputError
from orekit_iod.core.observations import OBSERVER_COLUMNS, RATE_COLUMNS, Observations
from orekit_iod.core.station import Station
from orekit_iod.formats.observations.ades import EARTH, OWN_REMARK
from orekit_iod.formats.text.files import quoted

log = logging.getLogger(__name__)
_ORDER = "artSat trkSub mode stn sys ctr pos1 pos2 pos3 obsTime ra dec rmsRA rmsDec astCat mag band remarks"
_UNKNOWN = "UNK"
_ROVING = "247"
_NO_CODE = "XXX"
# The schema's limits.
_TRACKLET = re.compile(r"[-\w]{1,8}", re.ASCII)
_CODE = re.compile(r"[A-Za-z0-9]{3,4}")
_LABEL_LENGTH = 25
_REMARK_LENGTH = 300
_MAGNITUDES = (-5, 35)


def ades_psv(observations: Observations) -> str:
    """Records without a header of observatory and people, which only a submission to the MPC needs."""
    frame = observations.to_frame()
    if frame.reindex(columns=RATE_COLUMNS).notna().any(axis=None):
        log.warning("ADES cannot hold angular rates, so they are not written.")
    tracklets = _short_names(frame["tracklet"].unique())
    records = [_record(row, tracklets[row["tracklet"]], observations.stations) for row in frame.to_dict("records")]
    names = [name for name in _ORDER.split() if any(name in record for record in records)]
    rows = ["|".join(record.get(name, "") for name in names) for record in records]
    return "\n".join(["# version=2022", "|".join(names), *rows, ""])


def _short_names(names: Iterable[str]) -> dict[str, str]:
    """Each tracklet's own name where the schema allows it, and otherwise a serial number."""
    given = dict.fromkeys(names)
    serials = (name for number in count(1) if (name := f"t{number:07d}") not in given)
    return {name: name if _TRACKLET.fullmatch(name) else next(serials) for name in given}


def _record(row: Mapping[str, Any], tracklet: str, stations: Mapping[str, Station]) -> dict[str, str]:
    record = {
        "trkSub": tracklet,
        "mode": _UNKNOWN,
        **_observer(row, stations.get(row["station"])),
        "obsTime": f"{row['time_utc']}Z",
        "ra": f"{round(row['ra_deg'], 9) % 360:.9f}",
        "dec": f"{row['dec_deg']:.9f}",
        "astCat": _UNKNOWN,
    }
    if row["object"]:
        # A bar would end the field; a row that starts with # or ! is a header; quotes round a cell are taken off.
        printable = "".join(letter if letter.isprintable() else "?" for letter in row["object"][:_LABEL_LENGTH])
        record["artSat"] = re.sub(r'\||^[#!"`]', "?", printable.strip()) or "?"
    if row["sigma_arcsec"] > 0:
        record["rmsRA"] = record["rmsDec"] = _decimal(max(row["sigma_arcsec"], 1e-5), 7)
    if _MAGNITUDES[0] <= row.get("mag", math.nan) <= _MAGNITUDES[1]:
        record |= {"mag": _decimal(row["mag"], 7), "band": _UNKNOWN}
    written = {"station": record["stn"], "object": record.get("artSat", ""), "corrections": "", "tracklet": None}
    words = [f"{key}={_escaped(row[key])}" for key, value in written.items() if row.get(key, "") != value]
    record["remarks"] = " ".join([OWN_REMARK, *words])
    if len(record["remarks"]) > _REMARK_LENGTH:
        cause = f"the names that go with tracklet {quoted(row['tracklet'])} are too long for ADES."
        raise InputError(cause, "Shorten them, or write CSV.")
    return record


def _observer(row: Mapping[str, Any], station: Station | None) -> dict[str, str]:
    """A station whose name is no MPC code goes as a roving observer, with its position."""
    code = row["station"] if _CODE.fullmatch(row["station"]) else ""
    if math.isfinite(row.get(OBSERVER_COLUMNS[0], math.nan)):
        fields = {"stn": code or _NO_CODE, "sys": "ICRF_KM"}
        position = [row[name] for name in OBSERVER_COLUMNS]
    elif station and not code:
        fields = {"stn": _ROVING, "sys": "WGS84"}
        position = [station.lon_deg % 360, station.lat_deg, station.alt_m]
    else:
        return {"stn": code or _NO_CODE}
    return fields | {"ctr": EARTH} | {f"pos{axis}": _decimal(value, 13) for axis, value in enumerate(position, 1)}


def _decimal(value: float, width: int) -> str:
    """As many decimals as fit, with no exponent."""
    return np.format_float_positional(value, max(width - len(f"{value:.0f}") - 1, 0), trim="-")


def _escaped(name: str) -> str:
    return "".join(quote(letter) if letter in "%| " or not letter.isprintable() else letter for letter in name)
