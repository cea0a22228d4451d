"""The keywords of CCSDS 503.0-B-2 that move a time tag or turn the axes."""

import pytest
from formats.night import SITE, assert_same, clock, read, tdm

from orekit_iod.core.errors import InputError
from orekit_iod.core.station import Station
from orekit_iod.core.time import parse_utc
from orekit_iod.formats.observations.files import observations_tdm

TAG = "2025-09-12T21:30:00"
ONE = [(TAG, 320.5, -7.25)]
BIAS = "CLOCK_BIAS = 2025-09-12T21:00:00 0.4"
SENT = {"TIMETAG_REF": "TRANSMIT", "TRANSMIT_DELAY_2": 0.5, "RECEIVE_DELAY_1": 9}
SHIFTS = {
    "start": (tdm(ONE, INTEGRATION_INTERVAL=4, INTEGRATION_REF="START"), 2),
    "end": (tdm(ONE, INTEGRATION_INTERVAL="4 [s]", INTEGRATION_REF="END"), -2),
    "middle": (tdm(ONE, INTEGRATION_INTERVAL=4, INTEGRATION_REF="MIDDLE"), 0),
    "delays": (tdm(ONE, RECEIVE_DELAY_1=0.25, RECEIVE_DELAY_2=9, TRANSMIT_DELAY_2=9, CORRECTIONS_APPLIED="YES"), -0.25),
    "sent": (tdm(ONE, **SENT).replace("MAG", "RANGE").replace("14.2", "29979.2458"), 0.6),
    "bias": (clock(BIAS) + tdm(ONE), 0.4),
    "bias afterwards, reversed": (tdm(ONE) + clock(BIAS, first="UTC", second=SITE.name), -0.4),
    "latest bias": (
        clock(BIAS, "CLOCK_BIAS = 2025-255T21:20:00 0.1", "CLOCK_BIAS = 2025-255T22:00:00 5") + tdm(ONE),
        0.1,
    ),
    "drift": (clock(BIAS) + clock("CLOCK_DRIFT = 2025-09-12T20:00:00 1e-4") + tdm(ONE), 0.4 + 0.18),
    "idle": (tdm(ONE, DATA_QUALITY="RAW", CORRECTION_DOPPLER="x", FREQ_OFFSET=8e9, EPHEMERIS_NAME_2="A"), 0),
}
REFUSED = {
    "INTEGRATION_INTERVAL": tdm(ONE, INTEGRATION_REF="END"),
    "INTEGRATION_REF": tdm(ONE, INTEGRATION_REF="BEGIN", INTEGRATION_INTERVAL=1),
    "TIMETAG_REF": tdm(ONE, TIMETAG_REF="BOUNCE"),
    "RECEIVE_DELAY_1": tdm(ONE, RECEIVE_DELAY_1="250 [ms]"),
    "CORRECTIONS_APPLIED": tdm(ONE, CORRECTION_ANGLE_1=1, CORRECTIONS_APPLIED="TRUE"),
    "CORRECTION_ABERRATION_DIURNAL": tdm(ONE, CORRECTION_ABERRATION_DIURNAL=8e-5, CORRECTIONS_APPLIED="NO"),
    "MODE": tdm(ONE, MODE="SINGLE_DIFF"),
    "REF_FRAME_EPOCH": tdm(ONE, REFERENCE_FRAME="TOD", REF_FRAME_EPOCH="2020-01-01T00:00:00"),
    "CLOCK_BIAS": tdm(ONE).replace("DATA_STOP", f"{BIAS}\nDATA_STOP"),
    "CLOCK_DRIFT": clock("CLOCK_DRIFT = yesterday 1e-6") + tdm(ONE),
}


@pytest.mark.parametrize("form", SHIFTS)
def test_a_time_tag_is_moved(form, tmp_path):
    text, shift_s = SHIFTS[form]
    found = read(tmp_path, text)
    assert found.table["time_s"][0] - parse_utc(TAG) == pytest.approx(shift_s, abs=1e-6)
    assert found.notes == ()


@pytest.mark.parametrize("keyword", REFUSED)
def test_a_keyword_is_refused_by_name(keyword, tmp_path):
    with pytest.raises(InputError, match=keyword):
        read(tmp_path, REFUSED[keyword])


@pytest.mark.parametrize(
    ("text", "word"),
    [
        (tdm(ONE, RECIEVE_DELAY_1=1), "RECIEVE_DELAY_1"),
        (tdm(ONE, DATA_QUALITY="DEGRADED"), "DEGRADED"),
        (clock(BIAS, first="OTHER") + tdm(ONE), "CLOCK_BIAS"),
    ],
)
def test_a_keyword_is_told_of(text, word, tmp_path):
    assert word in read(tmp_path, text).notes[0]


def test_the_message_s_clock_replaces_the_list_s(tmp_path):
    found = read(tmp_path, clock(BIAS) + tdm(ONE), Station(SITE.name, 46.9, 7.5, 950, time_bias_s=-0.4))
    assert found.table["time_s"][0] - parse_utc(TAG) == pytest.approx(0.4, abs=1e-6)


@pytest.mark.parametrize(("name", "short"), [("TOD_EARTH", "TOD"), ("MOD_EARTH", "MOD"), ("ICRF3", "ICRF")])
def test_the_registry_s_names_of_frames(name, short, tmp_path):
    assert_same(*(read(tmp_path, tdm(ONE, REFERENCE_FRAME=frame)) for frame in (name, short)))


def test_a_unit_in_xml_is_heeded(tmp_path):
    text = observations_tdm(read(tmp_path, tdm(ONE)), xml=True)
    assert len(read(tmp_path, text.replace("<ANGLE_2>", '<ANGLE_2 units="deg">')).table) == 1
    with pytest.raises(InputError, match="rad"):
        read(tmp_path, text.replace("<ANGLE_2>", '<ANGLE_2 units="rad">'))
