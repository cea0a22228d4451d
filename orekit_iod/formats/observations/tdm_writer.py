"""Writing observations as a CCSDS tracking data message (503.0-B-2)."""

import logging
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from urllib.parse import quote
from xml.sax.saxutils import escape

from orekit_iod.core.errors import InputError
from orekit_iod.core.observations import OBSERVER_COLUMNS, RATE_COLUMNS, Observations
from orekit_iod.formats.text.ccsds import NO_NAME, ccsds_names, header

log = logging.getLogger(__name__)
_SPELLING_LENGTH = 120  # with the longest name, such a comment still fits a line of 254 characters


def tdm_kvn(observations: Observations) -> str:
    lines = header("TDM", "2.0")
    for meta, data in _segments(observations):
        lines += ["", "META_START", *(f"{key}{' ' if key == 'COMMENT' else ' = '}{value}" for key, value in meta)]
        lines += ["META_STOP", "DATA_START", *(f"{key} = {time} {value}" for key, time, value in data), "DATA_STOP"]
    return "\n".join(lines) + "\n"


def tdm_xml(observations: Observations) -> str:
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<tdm id="CCSDS_TDM_VERS" version="2.0">', "<header>"]
    lines += [_element(*line.split(" = ")) for line in header("TDM", "2.0")[1:]] + ["</header>", "<body>"]
    for meta, data in _segments(observations):
        lines += ["<segment>", "<metadata>", *(_element(*entry) for entry in meta), "</metadata>", "<data>"]
        lines += [
            f"<observation><EPOCH>{time}</EPOCH>{_element(key, value)}</observation>" for key, time, value in data
        ]
        lines += ["</data>", "</segment>"]
    return "\n".join([*lines, "</body>", "</tdm>", ""])


def _element(key: str, value: str) -> str:
    return f"<{key}>{escape(value)}</{key}>"


def _segments(observations: Observations) -> Iterator[tuple[list[tuple[str, str]], list[tuple[str, str, str]]]]:
    """Metadata and data of each run of points that share a tracklet and all else that metadata can say."""
    frame = observations.to_frame()
    if frame.reindex(columns=OBSERVER_COLUMNS).notna().any(axis=None):
        raise InputError("a TDM cannot hold the position of an observer in orbit.", "Write CSV instead.")
    if frame.reindex(columns=RATE_COLUMNS).notna().any(axis=None):
        log.warning("a TDM cannot hold angular rates, so they are not written.")
    keys = ["tracklet", "station", "object", "sigma_arcsec", "corrections"]
    frame = frame.reindex(columns=[*keys, "time_utc", "ra_deg", "dec_deg", "mag"]).astype(object)
    frame = frame.where(frame.notna(), "")
    values = ccsds_names({*frame["tracklet"], *frame["station"], *frame["object"]} - {""} | {NO_NAME}) | {"": NO_NAME}
    rows = frame.itertuples(index=False, name=None)
    for (tracklet, station, label, sigma, corrections), run in groupby(rows, itemgetter(0, 1, 2, 3, 4)):
        points = [row[5:] for row in run]
        meta = [("COMMENT", f"SIGMA_ARCSEC = {sigma}")] if sigma else []
        meta += [("COMMENT", f"CORRECTED_FOR = {corrections}")] if corrections else []
        for name in dict.fromkeys((tracklet, station, label)):
            meta += [("COMMENT", text) for text in _spelling(values[name], name)]
        meta += [
            ("TRACK_ID", values[tracklet]),
            ("TIME_SYSTEM", "UTC"),
            ("START_TIME", points[0][0]),
            ("STOP_TIME", points[-1][0]),
            ("PARTICIPANT_1", values[station]),
            ("PARTICIPANT_2", values[label]),
            ("MODE", "SEQUENTIAL"),
            ("PATH", "2,1"),
            ("TIMETAG_REF", "RECEIVE"),
            ("ANGLE_TYPE", "RADEC"),
            ("REFERENCE_FRAME", "ICRF"),
        ]
        data = []
        for time, ra, dec, mag in points:
            data += [("ANGLE_1", time, f"{round(ra, 10) % 360:.10f}"), ("ANGLE_2", time, f"{dec:.10f}")]
            data += [("MAG", time, f"{mag:.10g}")] if mag != "" else []
        yield meta, data


def _spelling(value: str, name: str) -> list[str]:
    """The comments from which our reader takes a name back, where the message could not hold it as it is."""
    code = quote(name, safe="") if name != value else ""
    return [f"SPELLING OF {value} = {code[at : at + _SPELLING_LENGTH]}" for at in range(0, len(code), _SPELLING_LENGTH)]
