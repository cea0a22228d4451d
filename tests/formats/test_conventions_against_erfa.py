"""Frames, time scales, aberration and refraction against ERFA, which shares no code with Orekit."""

from dataclasses import replace

import numpy as np
import pytest
from astropy_iers_data import IERS_B_FILE
from formats.night import IOD, SITE, assert_same, read, saved, table, tdm

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import unit_vectors
from orekit_iod.core.time import parse_utc
from orekit_iod.formats.observations.conventions import refraction
from orekit_iod.formats.observations.files import read_observations, write_observations

erfa = pytest.importorskip("erfa")
TAG = "2020-09-12T21:30:00"
TT = 2451545.0, parse_utc(TAG) / 86400
ONE = [(TAG, 320.5, -7.25)]
GIVEN = unit_vectors(*np.radians([320.5, -7.25]))


def miss_arcsec(observations, expected):
    (found,) = unit_vectors(*np.radians(observations.table[["ra_deg", "dec_deg"]].to_numpy().T))
    return np.linalg.norm(found - expected / np.linalg.norm(expected)) / ARCSEC


def earth_orientation():
    """Polar motion and UT1-UTC at TAG."""
    mjd, *columns = np.loadtxt(IERS_B_FILE, usecols=(4, 5, 6, 7), unpack=True)
    x, y, ahead = (np.interp(59104 + 21.5 / 24, mjd, column) for column in columns)
    return x * ARCSEC, y * ARCSEC, ahead


@pytest.mark.parametrize(
    ("frame", "matrix"), [("EME2000", lambda *tt: erfa.bp06(*tt)[0]), ("MOD", erfa.pmat06), ("TOD", erfa.pnm06a)]
)
def test_frames_of_a_tdm(frame, matrix, tmp_path):
    assert miss_arcsec(read(tmp_path, tdm(ONE, REFERENCE_FRAME=frame)), GIVEN @ matrix(*TT)) < 0.002


@pytest.mark.parametrize("code", " 012346")
def test_equinoxes_of_iod_lines(code, tmp_path):
    years = {"1": 1855, "2": 1875, "3": 1900, "4": 1950}
    epoch = erfa.epb2jd(years[code]) if code in years else erfa.epj2jd(2050) if code == "6" else TT
    found = read(tmp_path, IOD[:45].replace("2025", "2020") + code + IOD[46:])
    assert miss_arcsec(found, GIVEN @ erfa.pmat06(*epoch)) < 0.002
    if code == "4":
        assert miss_arcsec(found, unit_vectors(*erfa.fk45z(*np.radians([320.5, -7.25]), 1950))) < 1.2


def test_time_systems_of_a_tdm(tmp_path):
    def lead(scale):
        return parse_utc(TAG) - read(tmp_path, tdm(ONE, TIME_SYSTEM=scale)).table["time_s"][0]

    expected = {"TAI": 37, "GPS": 18, "TT": 69.184, "TDB": 69.184 + erfa.dtdb(*TT, 0, 0, 0, 0)}
    expected |= {"TCG": 69.184 + (erfa.tttcg(*TT)[1] - TT[1]) * 86400, "UT1": earth_orientation()[2]}
    assert {scale: lead(scale) for scale in expected} == pytest.approx(expected, abs=1e-4)


def test_azimuth_and_elevation(tmp_path):
    x, y, ahead = earth_orientation()
    west_of_meridian, dec = erfa.ae2hd(*np.radians([170.0, 35.0, SITE.lat_deg]))
    fixed = unit_vectors(np.radians(SITE.lon_deg) - west_of_meridian, dec)
    expected = fixed @ erfa.c2t06a(*TT, TT[0], TT[1] + (ahead - 69.184) / 86400, x, y)
    text = f"tracklet,time_utc,az_deg,el_deg,station\na,{TAG},170,35,0451\n"
    assert miss_arcsec(read(tmp_path, text), expected) < 0.01
    assert miss_arcsec(read(tmp_path, text, replace(SITE, aberration="uncorrected")), expected) < 0.01
    lift = np.degrees(refraction(np.radians(35.0), SITE.alt_m))
    lowered = read(tmp_path, text.replace(",35,", f",{35 - lift},"))
    assert_same(read(tmp_path, text, replace(SITE, refraction="uncorrected")), lowered)


@pytest.mark.parametrize(("alt_m", "pressure_hpa", "celsius"), [(0, 1013.25, 15), (3000, 701.1, -4.5)])
def test_refraction(alt_m, pressure_hpa, celsius):
    elevation = np.radians([15.0, 20, 30, 45, 70, 90])
    a, b = erfa.refco(pressure_hpa, celsius, 0, 0.574)
    expected = a / np.tan(elevation) + b / np.tan(elevation) ** 3
    assert np.abs(refraction(elevation, alt_m) - expected).max() < 0.3 * ARCSEC
    assert 25 < np.degrees(refraction(np.array(0.0), alt_m)) * 60 < 36


def test_aberration_by_station_option_or_message(tmp_path):
    moved = GIVEN + erfa.epv00(*TT)[1]["v"] / erfa.DC
    plate = replace(SITE, aberration="uncorrected")
    flag = {"CORRECTION_ABERRATION_YEARLY": 0.0056932}
    assert miss_arcsec(read(tmp_path, tdm(ONE), plate), moved) < 0.015
    assert miss_arcsec(read(tmp_path, tdm(ONE), aberration="uncorrected"), moved) < 0.015
    assert miss_arcsec(read(tmp_path, tdm(ONE, **flag, CORRECTIONS_APPLIED="NO")), moved) < 0.015
    assert miss_arcsec(read(tmp_path, tdm(ONE), plate, aberration="corrected"), GIVEN) < 1e-6
    assert miss_arcsec(read(tmp_path, tdm(ONE, **flag, CORRECTIONS_APPLIED="YES"), plate), GIVEN) < 1e-6


def test_clock_bias_and_noise_come_from_the_station(tmp_path):
    plain, found = (
        read(tmp_path, table(), site).table for site in (SITE, replace(SITE, time_bias_s=0.25, sigma_arcsec=3))
    )
    assert set(plain["time_s"] - found["time_s"]) == {0.25}
    assert set(found["sigma_arcsec"]) == {3}


@pytest.mark.parametrize("name", ["out.csv", "out.tdm", "out.xml.gz"])
@pytest.mark.parametrize("known_when_converted", [True, False])
def test_conventions_are_applied_exactly_once(name, known_when_converted, tmp_path):
    site = replace(SITE, time_bias_s=0.25, aberration="uncorrected", sigma_arcsec=3)
    source = saved(tmp_path, table())
    first = read_observations(source, site if known_when_converted else None, require_stations=False)
    write_observations(first, tmp_path / name)
    again = read_observations(tmp_path / name, site)
    assert_same(again, read_observations(source, site))
    assert_same(read_observations(again.to_frame(), site), again)
    assert set(again.table["sigma_arcsec"]) == {3}
