"""What the comments and the odd columns of an MPC file say of its lines."""

import math

import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from formats.night import MPC, SITE, assert_same, read, tdm

from orekit_iod.core.errors import InputError
from orekit_iod.core.station import Station
from orekit_iod.core.time import parse_utc

LINE = MPC.splitlines()[1].replace("2025 09 12.895836", "K250912:213000250")[:76] + " 451\n"
LATER = LINE.replace("213000250", "213030250").replace("21 22 00.00", "21 22 30.00")
TAG = "2025-09-12T21:30:00.25"
HOME = Station("451", SITE.lat_deg, SITE.lon_deg, SITE.alt_m)
AWAY = "COM Long. 22 30 00.0 E, Lat. 48 30 00.0 N, Alt. 230m, Google Earth\n"


def at(column, text, line=LINE):
    return line[: column - 1] + text + line[column - 1 + len(text) :]


def rows(folder, text):
    return read(folder, text, HOME).table


@pytest.mark.parametrize(
    ("text", "sigmas"),
    [
        (f"#Posn sigma 0.3\n{LINE}COM Posn  sigma 4 poor seeing\n{LATER}", [0.3, 4]),
        (f"#Posn sigma 1 7 30\n{LINE}#override_sigma\n{LATER}", [5, 1]),
        (f"#Weight 4\n{LINE}{LATER}", [0.25, 0.25]),
        (f"COM Sigmas 0.1x0.7,0.2 m:0.1\n{LINE}{LATER}", [0.5, 1]),
        (at(57, "100  700m") + LATER[:80] + " 2.000 2.000\n", [0.5, 2]),
        (f"#Time sigma 0.5\n{LINE}{LATER}", [math.hypot(1, 7.5 * math.cos(math.radians(7.25)))] * 2),
    ],
)
def test_stated_errors(text, sigmas, tmp_path):
    assert rows(tmp_path, text)["sigma_arcsec"].tolist() == pytest.approx(sigmas, rel=1e-5)


def test_the_time_sigma_of_a_lone_point_is_told_of(tmp_path):
    assert "time sigma of 0.5 s" in read(tmp_path, f"#Time sigma 0.5\n{LINE}", HOME).notes[0]


def test_times(tmp_path):
    text = f"COM toffset -1.5 s (shutter)\n{LINE}#toffset 0\n#time 2025-09-12T21:30:10.25\n{LATER}{LATER}"
    assert (rows(tmp_path, text)["time_s"] - parse_utc(TAG)).tolist() == pytest.approx([-1.5, 10, 30], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "equinox"),
    [
        (f"#coord epoch 1950\n{LINE}", "J1950"),
        (f"#coord epoch 0\n{LINE}", "J2025.6985"),
        (at(57, "Epoch1975"), "J1975"),
        (at(57, "Mean"), "J2025.6985"),
    ],
)
def test_equinoxes_against_astropy(text, equinox, tmp_path):
    found = SkyCoord(*rows(tmp_path, text).loc[0, ["ra_deg", "dec_deg"]], unit="deg")
    assert found.separation(SkyCoord(320.5, -7.25, unit="deg", frame=FK5(equinox=equinox)).icrs).arcsec < 0.05


@pytest.mark.parametrize("text", [f"#coord epoch apparent\n{LINE}", at(57, "Apparent")])
def test_apparent_places_are_true_of_date_and_hold_the_aberration(text, tmp_path):
    expected = read(tmp_path, tdm([(TAG, 320.5, -7.25)], REFERENCE_FRAME="TOD"))
    assert_same(read(tmp_path, text, HOME, aberration="uncorrected"), expected, names=[])


@pytest.mark.parametrize(
    "text",
    [
        *(at(column, mark) for column, mark in ((15, "X"), (15, "x"), (65, "x"), (13, "-"), (1, "#"), (15, "O"))),
        at(15, "T") + at(15, "t"),
        at(15, "V"),
        f"#suppress_obs\n{LINE}#include_obs\n",
        f"COM ignore obs\n#toffset 9\n{LINE}COM end ignore obs\n",
    ],
)
def test_lines_that_are_withdrawn_or_of_another_kind(text, tmp_path):
    found = read(tmp_path, text + LATER, HOME)
    assert_same(found, read(tmp_path, LATER, HOME))
    assert len(found.notes) == 1


def test_remarks_change_nothing(tmp_path):
    remarks = "COM time from GPS\nCOM Weight of the mount\nCOM Long exposures\n#Mag sigma 0.2\n#comet\nNET Gaia-DR2\n"
    assert read(tmp_path, remarks + at(13, "*KB"), HOME).notes == ()
    doubtful = read(tmp_path, f"# toffset 2\nCOM Time sigma unknown\n{LINE}", HOME)
    assert_same(doubtful, read(tmp_path, LINE, HOME))
    assert len(doubtful.notes) == 2


@pytest.mark.parametrize("directive", ["toffset 1.5 min", "coord epoch 20", "Posn sigma -1", "Long. 22 E, Lat. 48 N"])
def test_a_directive_that_cannot_be_read_is_refused(directive, tmp_path):
    with pytest.raises(InputError, match=f"line 1: the directive {directive[:5]}"):
        rows(tmp_path, f"COM {directive}\n{LINE}")


@pytest.mark.parametrize(
    "text",
    [
        f"COD XXX\n{AWAY}{at(78, 'XXX')}",
        at(78, "247", at(15, "V")) + at(15, "v")[:32] + "1  22.500000 +48.500000   230                247\n",
    ],
)
def test_a_stated_position_is_used(text, tmp_path):
    found = read(tmp_path, text, HOME)
    site = found.stations[found.table["station"][0]]
    assert (site.lat_deg, site.lon_deg, site.alt_m) == (48.5, 22.5, 230)
    assert f"{np.linalg.norm(site.itrf_position_m - HOME.itrf_position_m) / 1e3:,.0f} km" in found.notes[0]


def test_a_stated_position_is_held_against_the_list(tmp_path):
    here = "COD XXX\nCOM Long. 352 30 01 W, Lat. 46 54 N, Alt. 990m\n" + at(78, "XXX")
    found = read(tmp_path, here, [Station("B", 0, 0, 0), HOME])
    assert (found.table["station"][0], found.notes) == ("451", ())
    with pytest.raises(InputError, match=r"1,13\d\.\d km"):
        rows(tmp_path, f"COD 451\n{AWAY}{LINE}")
    assert " km from" in read(tmp_path, f"COD 451\n{AWAY}{LINE}", HOME, station="451").notes[0]


def test_the_geocentre_is_not_taken_for_the_only_station(tmp_path):
    with pytest.raises(InputError, match='"500" is not in'):
        rows(tmp_path, at(78, "500"))
