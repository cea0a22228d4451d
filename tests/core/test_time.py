import pytest
from hypothesis import given
from hypothesis import strategies as st

from orekit_iod import InputError
from orekit_iod.core.time import format_utc, parse_utc


def test_j2000_is_the_published_utc_instant():
    assert parse_utc("2000-01-01T11:58:55.816") == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "text", ["1995-07-01T03:04:05.250000", "2016-12-31T23:59:60.500000", "2025-09-12T00:00:00.000000"]
)
def test_times_agree_with_orekit(text):
    from orekit_iod.orekit.context import DATA, from_date

    # isort: split
    from org.orekit.time import AbsoluteDate

    utc = DATA.getTimeScales().getUTC()
    assert parse_utc(text) == pytest.approx(from_date(AbsoluteDate(text, utc)), abs=1e-6)
    assert format_utc(parse_utc(text)) == [text]


@given(st.floats(-3e8, 1.8e9))
def test_text_keeps_a_time_to_the_microsecond(time_s):
    assert parse_utc(format_utc(time_s)[0]) == pytest.approx(time_s, abs=1e-6, rel=0)


def test_a_time_zone_is_honoured():
    assert parse_utc("2025-01-01T00:30:00+02:00") == parse_utc("2024-12-31T22:30:00Z")


@pytest.mark.parametrize("text", ["2025-02-30T00:00:00", "2025-06-30T23:59:60", "2025-01-01T24:00:01", "soon", ""])
def test_impossible_times_are_refused(text):
    with pytest.raises(InputError, match="not a valid time"):
        parse_utc(text)
