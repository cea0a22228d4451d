"""A few invented observations, and ways to spell them."""

from datetime import datetime, timedelta

import numpy as np

from orekit_iod.core.station import Station
from orekit_iod.formats.observations.files import read_observations

SITE = Station("0451", 46.9, 7.5, 950.0)
SITES_CSV = "station,lat_deg,lon_deg,alt_m\n0451,46.9,7.5,950\n"
HEADER = ("tracklet", "time_utc", "ra_deg", "dec_deg", "station")
START = datetime(2025, 9, 12, 21, 30, 0, 250000)
POINTS = [
    (name, START + timedelta(seconds=later + 30 * step), ra + 0.125 * step, dec + 0.0125 * step)
    for name, later, ra, dec in (("007", 0, 320.5, -7.25), ("NA", 10800, 359.8, -0.5))
    for step in range(4)
]


def table(header=HEADER, time=datetime.isoformat, ra="{:.6f}".format, dec="{:.6f}".format, separator=","):
    rows = [
        header,
        *((name, time(when), ra(alpha % 360), dec(delta), SITE.name) for name, when, alpha, delta in POINTS),
    ]
    return "".join(separator.join(row) + "\n" for row in rows)


def sexagesimal(value, marks="::"):
    minutes, seconds = divmod(round(abs(value) * 3600, 4), 60)
    whole, minutes = divmod(int(minutes), 60)
    return f"{'-' * (value < 0)}{whole:02d}{marks[0]}{minutes:02d}{marks[1]}{seconds:07.4f}{marks[2:]}"


def saved(folder, content, name="night.txt"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, content, stations=SITE, **options):
    return read_observations(saved(folder, content), stations, **options)


def assert_same(found, expected, seconds=2e-6, arcsec=1e-3, names=("tracklet", "station", "object")):
    found, expected = found.table, expected.table
    assert found[list(names)].to_numpy().tolist() == expected[list(names)].to_numpy().tolist()
    assert np.abs(found["time_s"] - expected["time_s"]).max() <= seconds
    differences = (found[["ra_deg", "dec_deg"]] - expected[["ra_deg", "dec_deg"]] + 180) % 360 - 180
    assert np.abs(differences.to_numpy()).max() * 3600 <= arcsec


def tdm(data, **meta):
    """A one-segment message in KVN. A keyword given as None is left out."""
    meta = {
        "TIME_SYSTEM": "UTC",
        "PARTICIPANT_1": SITE.name,
        "PARTICIPANT_2": "DEBRIS 9",
        "PATH": "2,1",
        "ANGLE_TYPE": "RADEC",
        "REFERENCE_FRAME": "ICRF",
    } | meta
    lines = ["CCSDS_TDM_VERS = 2.0", "CREATION_DATE = 2025-09-13T08:00:00", "ORIGINATOR = TEST", "META_START"]
    lines += [f"{key} = {value}" for key, value in meta.items() if value is not None] + ["META_STOP", "DATA_START"]
    for time, first, second in data:
        lines += [f"ANGLE_1 = {time} {first}", f"MAG = {time} 14.2", f"ANGLE_2 = {time} {second}"]
    return "\n".join([*lines, "DATA_STOP", ""])


TDM = tdm([(when.isoformat(), f"{ra % 360:.6f}", f"{dec:.6f}") for _, when, ra, dec in POINTS])
IOD = "40001 14 010A   0451 G 20250912213000250 17 25 2122000-071500 37 S\n"
RES = "СИСТ 0451 04418\n120925 213000250 21220000 -07150000 000117\nКОНЕЦ\n"
MPC = "COD 451\n     DEB0001  C2025 09 12.89583621 22 00.00 -07 15 00.0          14.2 R      451\n"


def clock(*data, first=SITE.name, second="UTC"):
    """A message of clock data alone."""
    text = tdm([], PARTICIPANT_1=first, PARTICIPANT_2=second, PATH=None, ANGLE_TYPE=None, REFERENCE_FRAME=None)
    return text.replace("DATA_STOP", "\n".join([*data, "DATA_STOP"]))


def _records(fields):
    for name, when, ra, dec in POINTS:
        place = {"obsTime": f"{when.isoformat()}Z", "ra": f"{ra % 360:.6f}", "dec": f"{dec:.6f}"}
        yield {"trkSub": name, "mode": "CCD", "stn": SITE.name, **place, "astCat": "Gaia3"} | fields


def ades_psv(**fields):
    records = list(_records(fields))
    rows = ["|".join(map(str, row)) for row in (records[0], *(record.values() for record in records))]
    return "\n".join(["# version=2022", "# observatory", f"! mpcCode {SITE.name}", *rows, ""])


def ades_xml(**fields):
    records = ("".join(f"<{name}>{value}</{name}>" for name, value in record.items()) for record in _records(fields))
    body = "".join(f"<optical>{record}</optical>\n" for record in records)
    return f'<ades version="2022"><obsBlock><obsData>\n{body}</obsData></obsBlock></ades>\n'
