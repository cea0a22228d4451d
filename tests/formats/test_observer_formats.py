"""TDM, IOD, RES and MPC."""

import numpy as np
import pytest
from formats.night import IOD, MPC, RES, SITE, TDM, assert_same, read, saved, table, tdm

from orekit_iod.core.errors import InputError
from orekit_iod.core.station import Station
from orekit_iod.core.time import parse_utc
from orekit_iod.formats.observations.files import read_observations

TAG = "2025-09-12T21:30:00.25"
TIME = parse_utc(TAG)
ONE = [(TAG, 320.5, -7.25)]


def point(folder, content, **options):
    (row,) = read(folder, content, **options).table.itertuples()
    return row


def test_a_segment_is_cut_at_gaps_and_keeps_its_label(tmp_path):
    found = read(tmp_path, TDM)
    assert_same(found, read(tmp_path, table()), names=["station"])
    assert found.table["tracklet"].unique().tolist() == ["0451-20250912T213000", "0451-20250913T003000"]
    assert set(found.table["object"]) == {"DEBRIS 9"}
    assert read(tmp_path, TDM, gap_s=20).table["tracklet"].nunique() == 8
    assert read(tmp_path, TDM, gap_s=86400).table["tracklet"].nunique() == 1


def test_the_telescope_is_the_participant_in_the_list(tmp_path):
    row = point(tmp_path, tdm(ONE, PARTICIPANT_1="X", PARTICIPANT_2="0451 (Lat: 46.9)", PATH="2,1"))
    assert (row.station, row.object) == ("0451", "X")
    assert point(tmp_path, tdm(ONE, PARTICIPANT_1="DOME"), station="0451").station == "0451"


@pytest.mark.parametrize(("applied", "share"), [("NO", 1), (None, 1), ("YES", 0)])
def test_corrections_are_added_unless_applied(applied, share, tmp_path):
    offsets = {"CORRECTION_ANGLE_1": 0.01, "CORRECTION_ANGLE_2": -0.02, "CORRECTION_RECEIVE": -0.125}
    row = point(tmp_path, tdm(ONE, **offsets, CORRECTIONS_APPLIED=applied))
    expected = [320.5 + 0.01 * share, -7.25 - 0.02 * share, -0.125 * share]
    assert [row.ra_deg, row.dec_deg, row.time_s - TIME] == pytest.approx(expected, abs=1e-9)


def test_a_time_of_transmission_gains_the_light_time(tmp_path):
    text = tdm(ONE, TIMETAG_REF="TRANSMIT")
    assert point(tmp_path, text.replace("MAG", "RANGE").replace("14.2", "29979.2458")).time_s - TIME == pytest.approx(
        0.1, abs=1e-6
    )
    assert "38,000 km" in read(tmp_path, text).notes[0]


@pytest.mark.parametrize(
    ("meta", "message"),
    [({"ANGLE_TYPE": "XSYE"}, "XSYE"), ({"REFERENCE_FRAME": None}, "missing"), ({"TIME_SYSTEM": "SCLK"}, "SCLK")],
)
def test_an_unusable_segment_is_reported_and_the_others_are_read(meta, message, tmp_path):
    with pytest.raises(InputError, match=f"line 4: .*{message}"):
        read(tmp_path, tdm(ONE, **meta))
    found = read(tmp_path, tdm(ONE, **meta) + TDM)
    assert len(found.table) == 8 and message in found.notes[0]


def test_a_message_that_is_cut_short_gives_no_cut_number(tmp_path):
    found = read(tmp_path, TDM[: TDM.index("\nDATA_STOP") - 5])
    assert len(found.table) == 7
    assert len(found.notes) == 3


@pytest.mark.parametrize(
    ("field", "ra", "dec", "sigma"),
    [
        ("15 2122306-071530 28", 320.6275, -(7 + 15.5 / 60), 2),
        ("25 2122510-071550 37", 320.6275, -(7 + 15.5 / 60), 18),
        ("35 2122510-072583 15", 320.6275, -7.2583, 3.6),
        ("75 2122306-072583   ", 320.6275, -7.2583, 1),
        ("25 2122   +0015   17", 320.5, 0.25, 900 / 12**0.5),
    ],
)
def test_iod_equatorial_formats(field, ra, dec, sigma, tmp_path):
    row = point(tmp_path, IOD[:44] + field)
    assert [row.ra_deg, row.dec_deg, row.time_s - TIME] == pytest.approx([ra, dec, 0], abs=1e-9)
    assert (row.sigma_arcsec, row.object) == (pytest.approx(sigma, rel=1e-4), "40001")


@pytest.mark.parametrize("field", ["4  1703036+351512", "5  1703060+351520", "60 1705100+352533"])
def test_iod_horizontal_formats(field, tmp_path):
    expected = read(tmp_path, tdm([(TAG, 170.51, 35.25333)], ANGLE_TYPE="AZEL"))
    assert_same(read(tmp_path, IOD[:44] + field), expected, arcsec=0.2, names=["station"])


def test_iod_lines_of_other_observers_are_left_out(tmp_path):
    found = read(tmp_path, IOD + IOD.replace("0451", "9999") + " " * 16 + "0451 O 20250913\nClear skies!\n")
    assert len(found.table) == 1
    assert ["9999" in found.notes[0], "sky" in found.notes[1], "not an IOD" in found.notes[2]] == [True] * 3


def test_a_telegram_in_code_page_1251(tmp_path):
    row = point(tmp_path, RES.encode("cp1251"))
    assert (row.time_s, row.ra_deg, row.dec_deg, row.object) == (TIME, pytest.approx(320.5), -7.25, "04418")
    assert point(tmp_path, RES.replace("04418", "999").replace("-0715", "-0015"))[3:5] == pytest.approx((320.5, -0.25))


@pytest.mark.parametrize(
    ("date", "error_s"),
    [
        ("2025 09 12.895836", 0.05),
        ("K250912.895836227", 1e-4),
        ("K250912:213000250", 1e-6),
        ("2460931.395836227", 1e-4),
        ("M060930.895836227", 1e-4),
    ],
)
def test_mpc_dates(date, error_s, tmp_path):
    row = point(tmp_path, MPC.replace("2025 09 12.895836", date))
    assert abs(row.time_s - TIME) < error_s
    assert (row.ra_deg, row.dec_deg, row.station, row.object) == (pytest.approx(320.5), -7.25, "0451", "DEB0001")


def test_an_mpc_code_is_not_guessed_among_several_stations(tmp_path):
    with pytest.raises(InputError, match="--assume-station"):
        read(tmp_path, MPC, [SITE, Station("B", 0, 0, 0)])


def test_formats_mix_in_one_run_and_simultaneous_objects_stay_apart(tmp_path):
    texts = [IOD + IOD.replace("40001", "40002").replace("2122", "2123"), RES.replace("2122", "2124"), MPC]
    found = read_observations([saved(tmp_path, text, str(index)) for index, text in enumerate(texts)], SITE)
    assert found.table["tracklet"].nunique() == 4
    assert len(found.inputs) == 3


def test_the_real_telegram_converts_to_the_table_beside_it(shared_data, cli, tmp_path):
    night = shared_data / "real" / "geo-night"
    assert cli("convert", night / "20250912.RES", "--out", tmp_path / "out.csv")[0] == 0
    ours, theirs = (
        read_observations(path, night / "stations.csv").table.sort_values(["time_s", "ra_deg"])[
            ["time_s", "ra_deg", "dec_deg"]
        ]
        for path in (tmp_path / "out.csv", night / "observations.csv")
    )
    assert len(ours) == 2392
    assert (np.abs(ours.to_numpy() - theirs.to_numpy()) <= [1e-6, 0.001 / 3600, 0.001 / 3600]).all()


REAL = {
    "iod/23908_20200316.txt": (15, 0),
    "iod/iod_data_af2.txt": (8, 0),
    "iod/IOD_data_compliant.txt": (17, 34),
    "mpc/gps-2017.txt": (7, 0),
    "mpc/navst43_three_time_formats.txt": (2, 1),
    "tdm/astrianet.kvn": (60, 0),
    "tdm/pycis.xml": (84, 0),
    "tdm/tdm_e16.kvn": (6, 0),
    "tdm/tdm_e22.kvn": (3, 0),
    "tdm/tdm_e17.kvn": (3, 0),
    "tdm/tdm_e6.kvn": (8, 0),
    "tdm/tdm_e8.kvn": (4, 1),
    "tdm/TDMExample8.xml": (3, 1),
}


@pytest.mark.parametrize("name", REAL)
def test_every_real_sample_is_read_or_accounted_for(name, shared_data):
    path = shared_data / "formats" / name
    stations = (
        [Station(site, 48, 11, 500) for site in ("CAMRA", "NORTH", "WHM1")] if "AZEL" in path.read_text() else None
    )
    found = read_observations(path, path.with_name("sites.txt") if "iod/" in name else stations, require_stations=False)
    assert (len(found.table), len(found.notes)) == REAL[name]
