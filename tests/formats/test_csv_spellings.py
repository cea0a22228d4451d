"""Each way of saving a table gives the clean file's result, or a message that names the cause."""

import gzip
import io
import math
from datetime import UTC, datetime, timedelta, timezone

import pandas as pd
import pytest
from formats.night import HEADER, POINTS, SITE, assert_same, read, sexagesimal, table

from orekit_iod.core.errors import InputError
from orekit_iod.core.time import parse_utc
from orekit_iod.formats.observations.files import read_observations

CLEAN = table()
HEAD, *ROWS = CLEAN.splitlines(keepends=True)


def named(**changes):
    return tuple(changes.get(name, name) for name in HEADER)


def days(when):
    return (when - datetime(1858, 11, 17)) / timedelta(days=1)


def at_offset(when, hours):
    return when.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=hours))).isoformat()


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Nuit d'été\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.replace("\n", "\r\n").encode("utf-16")),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "decimal commas": table(separator=";").replace(".", ","),
    "quoted decimal commas": '"' + table(separator='","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "tabs": table(separator="\t"),
    "spaces": table(separator="   "),
    "padding": table(separator=" , "),
    "excel's hint": "sep=;\n" + table(separator=";"),
    "capitals": HEAD.upper() + "".join(ROWS),
    "synonyms": table(("Track ID", "Date/Time (UTC)", "RA J2000 [°]", "Declination", "Site")),
    "title and comments": "Survey, night 3\n\n# time, ra and dec\n" + HEAD + "# dome opened\n" + "".join(ROWS),
    "commented header": "# " + CLEAN,
    "units row": table(named(ra_deg="ra", dec_deg="dec"), ra=lambda ra: f"{ra / 15:.10f}").replace(
        "\n", "\n,UTC,h,deg,\n", 1
    ),
    "empty rows": CLEAN.replace("\n", "\n,,,,\n\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "reversed rows": HEAD + "".join(reversed(ROWS)),
    "joined files": HEAD + "".join(ROWS[:3]) + "\ufeff" + HEAD + "".join(ROWS[3:]),
    "remark over two lines": HEAD[:-1] + ",remark\n" + ROWS[0][:-1] + ',"thin\ncloud"\n' + "".join(ROWS[1:]),
    "typographic minus": table(dec=lambda dec: f"{dec:.6f}".replace("-", "−")),
    "hours": table(named(ra_deg="ra_hours"), ra=lambda ra: f"{ra / 15:.10f}"),
    "radians": table(
        named(ra_deg="ra_rad", dec_deg="dec_rad"), datetime.isoformat, *[lambda x: str(math.radians(x))] * 2
    ),
    "negative right ascension": table(ra=lambda ra: f"{ra - 360 * (ra > 180):.6f}"),
    "colons": table(named(ra_deg="ra_hms"), ra=lambda ra: sexagesimal(ra / 15), dec=sexagesimal),
    "colons in degrees": table(ra=sexagesimal, dec=lambda dec: sexagesimal(dec, "  ")),
    "letters": table(ra=lambda ra: sexagesimal(ra / 15, "hms"), dec=lambda dec: sexagesimal(dec, "dms")),
    "symbols": table(ra=lambda ra: sexagesimal(ra, "°′″"), dec=lambda dec: sexagesimal(-dec, "°'\"") + "S"),
    "day of year": table(time=lambda when: f"{when:%Y-%jT%H:%M:%S.%f}Z"),
    "compact": table(time=lambda when: f"{when:%Y%m%dT%H%M%S.%f}"),
    "month names": table(time=lambda when: f"{when:%d %b %Y %H:%M:%S.%f} UTC"),
    "day first, since there is a 13th": table(time=lambda when: f"{when:%d.%m.%Y %H:%M:%S.%f}"),
    "month first, with PM": table(time=lambda when: f"{when:%m/%d/%Y %I:%M:%S.%f %p}"),
    "date and time apart": table(named(time_utc="date,time"), time=lambda when: f"{when:%Y/%m/%d,%H:%M:%S.%f}"),
    "offset east": table(time=lambda when: at_offset(when, 5.5)),
    "offset west": table(time=lambda when: at_offset(when, -3.5)),
    "mjd": table(named(time_utc="MJD"), time=lambda when: f"{days(when):.12f}"),
    "jd": table(named(time_utc="jd_utc"), time=lambda when: f"24{days(when) + 0.5:.12f}"),
    "tai": table(named(time_utc="time_tai"), time=lambda when: (when + timedelta(seconds=37)).isoformat()),
    "unix": table(named(time_utc="unix_time"), time=lambda when: str(when.replace(tzinfo=UTC).timestamp())),
}


def test_the_clean_file_gives_its_own_values(tmp_path):
    found = read(tmp_path, CLEAN).table
    assert found["tracklet"].tolist() == [name for name, *_ in POINTS]
    assert found["time_s"].tolist() == [parse_utc(when.isoformat()) for _, when, *_ in POINTS]
    assert found["ra_deg"].tolist() == pytest.approx([ra % 360 for *_, ra, _ in POINTS], abs=1e-12)
    assert found["line"].tolist() == list(range(2, 10))
    assert set(found["station"]) == {"0451"}


@pytest.mark.parametrize("form", SAME)
def test_a_form_gives_the_same_result_without_a_warning(form, tmp_path):
    found = read(tmp_path, SAME[form])
    assert_same(found, read(tmp_path, CLEAN))
    assert found.notes == ()


FIRST_NIGHT = 1 + 4
AMBIGUOUS = {
    "day or month": (table(time=lambda when: f"{when:%d/%m/%Y %H:%M:%S.%f}"), "--date-order", {"date_order": "dmy"}),
    "short year": (table(time=lambda when: f"{when:%y-%m-%d %H:%M:%S.%f}"), "--date-order", {"date_order": "ymd"}),
    "decimal hours": (table(named(ra_deg="ra"), ra=lambda ra: f"{ra / 15:.10f}"), "--ra-unit", {"ra_unit": "hours"}),
    "hours called degrees": (table(ra=lambda ra: sexagesimal(ra / 15)), "--ra-unit", {"ra_unit": "hours"}),
}


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_an_ambiguous_form_names_the_option_that_settles_it(form, tmp_path):
    text, option, options = AMBIGUOUS[form]
    text, clean = ("\n".join(whole.split("\n")[:FIRST_NIGHT]) for whole in (text, CLEAN))
    with pytest.raises(InputError, match=f"(?s)line 2: .*{option}"):
        read(tmp_path, text)
    assert_same(read(tmp_path, text, **options), read(tmp_path, clean))


def test_colons_without_a_unit_are_hours_and_say_so(tmp_path):
    found = read(tmp_path, table(named(ra_deg="RA"), ra=lambda ra: sexagesimal(ra / 15)))
    assert_same(found, read(tmp_path, CLEAN))
    assert "--ra-unit" in found.notes[0]


def test_a_guessed_code_page_is_told_of_and_can_be_named(tmp_path):
    content = CLEAN.replace("007", "Трек").encode("cp1251")
    assert "--encoding" in read(tmp_path, content).notes[0]
    assert read(tmp_path, content, encoding="cp1251").table["tracklet"][0] == "Трек"


def test_times_that_a_spreadsheet_cut_to_minutes_are_told_of(tmp_path):
    assert "only to 60 s" in read(tmp_path, table(time=lambda when: f"{when:%Y-%m-%d %H:%M}")).notes[0]


def test_a_leap_second_is_one_more_second(tmp_path):
    times = ["2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T01:00:00.5+01:00", "2016-12-30T23:59:60.5"]
    found = read(tmp_path, HEAD + "".join(f"a,{time},100,0,0451\n" for time in times))
    assert found.table["time_s"].diff()[1:].tolist() == [1, 1]
    assert "line 5" in found.notes[0]


@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Kolkata"])
def test_a_dataframe_is_read_like_a_file(zone, tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"tracklet": str, "station": str}, keep_default_na=False)
    frame["time_utc"] = pd.to_datetime(frame["time_utc"], utc=bool(zone))
    if zone:
        frame["time_utc"] = frame["time_utc"].dt.tz_convert(zone)
    found = read_observations(frame.iloc[::-1], SITE)
    assert_same(found, read(tmp_path, CLEAN))
    assert set(found.table["line"]) == {0}
    frame.loc[2, "dec_deg"] = None
    assert read_observations(frame, SITE).notes[0].startswith('row 3 of the table: "dec_deg" is empty')
