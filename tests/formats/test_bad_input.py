"""Faults end in exit status 2 with the place and the remedy, or in a warning where the rest can go on."""

import gzip
import math
from dataclasses import replace

import pytest
from formats.night import SITE, SITES_CSV, TDM, assert_same, read, saved, table

from orekit_iod.core.errors import InputError
from orekit_iod.formats.observations.files import read_observations
from orekit_iod.formats.text import files as text

CLEAN = table()
HEAD, *ROWS = CLEAN.splitlines(keepends=True)
LAUGHS = '<?xml version="1.0"?>\n<!DOCTYPE tdm [<!ENTITY a "ha"><!ENTITY b "&a;&a;&a;">]>\n<tdm>&b;</tdm>'
REFUSED = {
    "empty": ("", "is empty"),
    "header alone": (HEAD, "no observations"),
    "no header": ("".join(ROWS), "line 1: there is no header"),
    "missing column": (CLEAN.replace("dec_deg", "magnitude"), "line 1: there is no column dec_deg"),
    "no station column": (CLEAN.replace("station", "x"), "--assume-station"),
    "column twice": (CLEAN.replace("station", "RA_deg"), "two columns"),
    "columns change": (CLEAN + HEAD.replace("ra_deg,dec_deg", "dec_deg,ra_deg"), "line 10: the columns change"),
    "unknown station": (CLEAN + ROWS[0].replace("0451", "451"), 'line 10: station "451" is not in the station list'),
    "angles swapped": (CLEAN.replace("ra_deg,dec_deg", "dec_deg,ra_deg"), "Most rows cannot be used"),
    "bare decimal commas": (table(ra=lambda ra: f"{ra:.3f}".replace(".", ",")), "6 cells where the header has 5"),
    "open quote": (CLEAN.replace("NA", '"NA', 1), "line 6: a quotation mark"),
    "radians": (table(ra=lambda ra: str(math.radians(ra)), dec=lambda dec: str(math.radians(dec))), "radians"),
    "hours": (table(ra=lambda ra: str(ra / 15)), "in hours"),
    "local times": (CLEAN.replace("station", "station,timezone").replace("0451", "0451,CEST"), "line 2: .*UTC"),
    "before the ephemeris": (CLEAN.replace("2025", "1975"), "line 2: 1975-09-12 is outside"),
    "after the ephemeris": (CLEAN.replace("2025", "2125"), "line 2: 2125-09-12 is outside"),
    "spreadsheet days": (table(time=lambda when: "45912.895833"), "line 2: .*spreadsheet"),
    "angle in three columns": (CLEAN.replace("ra_deg", "ra_h,ra_m,ra_s"), 'go on in the column "ra_m"'),
    "other axes": (CLEAN.replace("station", "station,frame").replace("0451", "0451,TOD"), "line 2: .*J2000"),
    "workbook": (b"PK\x03\x04 and so on", "workbook"),
    "binary": (bytes(range(256)), "not a text file"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-20], "damaged or cut short"),
    "orbit message": ("CCSDS_OPM_VERS = 2.0\n", "holds no observations"),
    "long line": (CLEAN + "x" * 70_000, "line 10: .*limit of 65,536"),
    "entities": (LAUGHS, "line 2: .*DOCTYPE"),
    "deep XML": ("<a>" * 100, "limit of 32"),
    "cut XML": ("\n<tdm>\n<body>", "line 3: this XML is malformed"),
    "observer in orbit": (
        CLEAN.replace("station", "observer_x_km,observer_y_km,observer_z_km").replace("0451", "7000,0,0"),
        "line 2: .*only initiate",
    ),
}
LEFT_OUT = {
    "b,2025-09-12T21:31:00,320,-97,0451": "-90° to 90°",
    "b,2025-09-12T21:31:00,420,-7,0451": "0° to 360°",
    "b,2025-09-12T21:31:00,nan,-7,0451": '"nan"',
    "b,2025-09-12T21:31:00,3_20,-7,0451": '"3_20"',
    "b,2025-09-12T21:31:00,320,-7:61:00,0451": "-7:61:00",
    "b,2025-02-29T21:31:00,320,-7,0451": "not a date",
    "b,2025-09-12,320,-7,0451": "not a date",
    "b,0025-09-12T21:31:00,320,-7,0451": "not between",
    "b,2085-09-12T21:31:00,320,-7,0451": "outside the ephemeris",
    "b,2025-09-12T21:31:00,140,-7,0451": "below the horizon",
    "b,2025-09-12T21:31:00,320,-7,": "not in the station list",
    ",2025-09-12T21:31:00,320,-7,0451": "not a name",
    "b,2025-09-12T21:3": "2 cells",
    "#b,2025-09-12T21:31:00,320,-7,0451": "comment",
    ROWS[2].strip(): "duplicate of line 4",
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_spoilt_file_is_refused_with_place_and_remedy(fault, tmp_path):
    content, message = REFUSED[fault]
    with pytest.raises(InputError, match=f"(?s)night.txt.*{message}") as caught:
        read(tmp_path, content)
    assert caught.value.remedy


@pytest.mark.parametrize("row", LEFT_OUT)
def test_a_bad_row_is_left_out_with_its_line(row, tmp_path, caplog):
    found = read(tmp_path, CLEAN + row)
    assert_same(found, read(tmp_path, CLEAN))
    (note,) = found.notes
    assert "night.txt, line 10: " in note and LEFT_OUT[row] in note
    assert note in caplog.messages


def test_a_west_longitude_given_as_east_is_recognised(tmp_path):
    shifted = table(ra=lambda ra: f"{(ra - 110) % 360:.6f}")
    assert len(read(tmp_path, shifted, replace(SITE, lon_deg=-102.5)).table) == 8
    with pytest.raises(InputError, match=r"(?s)line 2: .*below the horizon.*lon_deg -102\.5"):
        read(tmp_path, shifted, replace(SITE, lon_deg=102.5))


def test_slow_angles_can_be_confirmed_as_degrees(tmp_path):
    slow = table(ra=lambda ra: f"{ra % 10 / 15:.7f}")
    assert len(read(tmp_path, slow, ra_unit="deg").table) == 8


@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 200), ("MAX_LINES", 5)])
def test_limits_hold_for_what_gzip_unpacks(limit, value, tmp_path, monkeypatch):
    monkeypatch.setattr(text, limit, value)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, gzip.compress(HEAD.encode() * 100))


def test_an_external_entity_is_not_fetched(tmp_path):
    secret = saved(tmp_path, "private words", "secret.txt")
    with pytest.raises(InputError, match="DOCTYPE") as caught:
        read(tmp_path, f'<!DOCTYPE tdm [<!ENTITY x SYSTEM "{secret.as_uri()}">]><tdm>&x;</tdm>')
    assert "private" not in str(caught.value)


def test_points_given_in_two_formats_count_once(tmp_path):
    paths = [saved(tmp_path, TDM, "a.tdm"), saved(tmp_path, CLEAN, "a.csv"), saved(tmp_path, CLEAN, "copy.csv")]
    found = read_observations(paths, SITE)
    assert_same(found, read(tmp_path, CLEAN))
    assert len(found.notes) == 1 + 8


def test_nights_that_reuse_tracklet_names_are_kept_apart(tmp_path):
    paths = [saved(tmp_path, CLEAN, "one.csv"), saved(tmp_path, CLEAN.replace("-09-1", "-09-2"), "two.csv")]
    assert read_observations(paths, SITE).table["tracklet"].unique().tolist() == [
        "007@one",
        "NA@one",
        "007@two",
        "NA@two",
    ]


def test_convert_lists_every_line_and_keeps_earlier_files(cli, tmp_path):
    good = "".join(f"t{index},2025-09-12T21:31:{index:02d},320,-7,0451\n" for index in range(40))
    source = saved(tmp_path, HEAD + good + good.replace("-7", "x")[: len(good) // 4 * 3].rpartition("\n")[0])
    command = ["convert", source, "--stations", saved(tmp_path, SITES_CSV, "sites.csv"), "--out", tmp_path / "out.csv"]
    status, printed = cli(*command)
    assert status == 0
    assert all(f"line {line}: " in printed for line in range(42, 71))
    assert cli(*command)[0] == 2
    assert cli(*command, "--overwrite")[0] == 0
    assert cli("convert", tmp_path / "absent.csv", "--out", tmp_path / "other.csv")[0] == 2
