"""Each keyword and column of SP3, CPF, OEM and OPM is applied, refused by name, or of no consequence."""

import re

import numpy as np
import pytest
from formats.ephemerides import (
    BETWEEN,
    SECONDS,
    STEP,
    T0,
    as_xml,
    axes,
    burned,
    cpf,
    kepler,
    miss_m,
    oem,
    opm,
    references,
    sp3,
    stamp,
    states_in,
)

from orekit_iod.constants import DAY
from orekit_iod.core.errors import InputError
from orekit_iod.core.orbit import orbit_axes
from orekit_iod.core.time import parse_utc
from orekit_iod.formats.orbits.files import read_orbit_file

NEW_YEAR = {"REF_FRAME_EPOCH": "2024-01-01T00:00:00", "epoch_s": parse_utc("2024-01-01T00:00:00")}
RIGHT_M = 0.5  # 0.003" at GEO
ZEROS = "      0.000000" * 3


def without(text, pattern):
    return re.sub(rf"(?m)^{pattern}.*\n", "", text)


def nth_position(text, index, record):
    return text.replace(re.findall("PC01.{42}", text)[index], record)


SOUND = {
    **{f"sp3 {used}": lambda used=used: sp3(label=f"{used} IGS20 FIT TEST") for used in ("DD+AD", "__u+U", "     ")},
    **{f"sp3 {name}": lambda name=name: sp3(label=f"ORBIT {name} XYZ") for name in ("ITR97", "SLR08", "PZ-90")},
    **{
        f"sp3 {name}": lambda name=name, ahead=ahead: sp3(system=name, ahead_s=ahead)
        for name, ahead in {"GAL": 18, "QZS": 18, "IRN": 18, "BDT": 4, "TAI": 37, "UTC": 0, "GLO": 0}.items()
    },
    "sp3 inertial": lambda: sp3(frame="EME2000", label="ORBIT J2000 FIT TEST"),
    "sp3 version a": lambda: sp3(system="ccc").replace("#dP", "#aP").replace("C01", "  1"),
    "sp3 absent": lambda: nth_position(sp3(), 12, "PC01" + ZEROS),
    "sp3 velocities": lambda: re.sub("(PC01.*\n)", rf"\1EP   55   55\nVC01{ZEROS}\n", sp3().replace("#dP", "#dV")),
    "sp3 other flags": lambda: re.sub("(PC01.*)", r"\1 10 10 10 100 EP   P", sp3()),
    "sp3 no clock or end": lambda: without(sp3(), r"(EOF|/\*)").replace(" 999999.999999", ""),
    "sp3 joined": lambda: sp3(SECONDS[:4]) + sp3(SECONDS[4:]),
    "cpf true of date": lambda: cpf(frame="TOD", number=1),
    "cpf J2000": lambda: cpf(frame="EME2000", number=2),
    "cpf other records": lambda: re.sub("(10 0.*\n)", r"\g<1>20 0 1 2 3\n10 1 60482 1.0 0 1 2 3\n00 note\n", cpf()),
    "cpf lower case, no date": lambda: cpf().replace("H", "h").replace("TST 2024 6 21", "TST 0 0 0"),
    "cpf joined": lambda: cpf(SECONDS[:20]) + cpf(SECONDS[20:]),
    **{
        f"oem {name}": lambda name=name, frame=frame: oem(frame=frame, REF_FRAME=name)
        for name, frame in {
            **{"ICRF": "GCRF", "EME2000": "EME2000", "MOD_EARTH": "MOD", "TOD": "TOD", "TEMEOFDATE": "TEME"},
            **{"CIRS": "CIRF", "ITRF-97": "ITRF", "GRC": "ITRF"},
        }.items()
    },
    **{
        f"oem {name} of an epoch": lambda name=name, frame=frame: oem(frame=frame, REF_FRAME=name, **NEW_YEAR)
        for name, frame in {"TOD": "TOD", "TEME": "TEME", "MOE_EARTH": "MOD", "EME2000": "EME2000"}.items()
    },
    "oem epoch of an ITRF": lambda: oem(frame="ITRF", REF_FRAME="ITRF2014", REF_FRAME_EPOCH="2010-01-01T00:00:00"),
    "oem GPS": lambda: oem(ahead_s=18, TIME_SYSTEM="GPS"),
    "oem TT": lambda: oem(ahead_s=69.184, TIME_SYSTEM="tt"),
    "oem idle keywords": lambda: oem(OBJECT_NAME="A [DEB]", OBJECT_ID="", INTERPOLATION="SPLINE", MESSAGE_ID="1"),
    "oem no header": lambda: without(oem(), "(CREATION|ORIGIN)").replace("\n2024", "\nCOMMENT x\n2024"),
    "oem covariance": lambda: oem() + "COVARIANCE_START\nEPOCH = soon\nCOV_REF_FRAME = OWN\n1.0\nCOVARIANCE_STOP\n",
    "oem accelerations": lambda: re.sub(r"(?m)^(2024.*)", r"\1 0 0 0", oem()),
    "oem joined": lambda: oem(SECONDS[:11]) + oem(SECONDS[10:]),
    "oem xml": lambda: "<ndm>" + as_xml(oem(frame="TOD", REF_FRAME="TOD", **NEW_YEAR)) + "</ndm>",
    "oem xml metres": lambda: re.sub("<X>([^<]*)", r'<X units="m">\1e3', as_xml(oem())),
}
BURN = "MAN_EPOCH_IGNITION = {}\nMAN_DURATION = 60\nMAN_DELTA_MASS = 0\nMAN_REF_FRAME = {}\n"
BURN += "MAN_DV_1 = {} [m/s]\nMAN_DV_2 = {} [m/s]\nMAN_DV_3 = {} [m/s]\n"
REFUSED = {
    'line 13: the time system is "LOC"': lambda: sp3(system="LOC"),
    'line 1: the coordinate system is "ECI"': lambda: sp3(label="ORBIT   ECI FIT TEST"),
    "line 24: .*columns": lambda: sp3().replace("PC01 ", "PC01", 1),
    "two positions at one epoch": lambda: without(sp3(), r"\*  2024  6 21 11  0"),
    "ends after 29 epochs": lambda: sp3().rpartition("*")[0],
    'line 2: the reference frame is "3"': lambda: cpf(number=3),
    "line 4: the direction flag is 1": lambda: cpf().replace("10 0 60482", "10 1 60482"),
    "line 5: .*damaged": lambda: cpf().replace("36900.0", "369OO.0"),
    "without record 99": lambda: cpf()[:-3],
    'TIME_SYSTEM is "MET"': lambda: oem(TIME_SYSTEM="MET"),
    'REF_FRAME is "RTN"': lambda: oem(REF_FRAME="RTN"),
    "REF_FRAME_EPOCH is missing": lambda: oem(REF_FRAME="TEMEOFEPOCH"),
    "REF_FRAME_EPOCH is ": lambda: oem(REF_FRAME="TDR", **NEW_YEAR),
    "about MOON": lambda: opm(CENTER_NAME="MOON"),
    '"TIME_OFFSET" has no place': lambda: oem(TIME_OFFSET=1),
    "REF_FRAME is given twice": lambda: oem().replace("META_STOP", "REF_FRAME = TOD\nMETA_STOP"),
    "velocities .* do not match": lambda: re.sub(r"(?m)^(2024\S+( \S+){3}).*", r"\1 0 0 0", oem()),
    "line 14: .*damaged": lambda: oem().replace("T10:15:00 ", "T10:75:00 "),
    'MAN_REF_FRAME is "SC_BODY_1"': lambda: opm() + BURN.format(stamp(60), "SC_BODY_1", 1, 2, 3),
    "manoeuvre is no number": lambda: opm() + BURN.format(stamp(60), "RTN", 1, 2, "NaN"),
    "Z_DOT is missing": lambda: without(opm(), "Z_DOT"),
}


@pytest.mark.parametrize("case", SOUND)
def test_every_spelling_gives_the_orbit(case, tmp_path):
    (reference,) = references(tmp_path, SOUND[case]())
    assert miss_m(reference) < (20 if "TEME" in case else RIGHT_M)  # TEME rests on the precession of 1976


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_applied_is_named(words, tmp_path):
    with pytest.raises(InputError, match=words):
        references(tmp_path, REFUSED[words]())


def test_sp3_positions_are_those_of_orekits_parser(tmp_path):
    references(tmp_path, sp3())
    (ours,) = read_orbit_file(tmp_path / "orbit0").segments
    from org.orekit.data import DataSource
    from org.orekit.files.sp3 import SP3Parser

    from orekit_iod.orekit.context import DATA, GCRF, from_date, from_vector, itrf

    parser = SP3Parser(1.0, 7, lambda _: itrf(), DATA.getTimeScales())
    points = parser.parse(DataSource(str(tmp_path / "orbit0"))).getEphemeris("C01").getSegments()[0].getCoordinates()
    theirs = [itrf().getStaticTransformTo(GCRF, p.getDate()).transformPosition(p.getPosition()) for p in points]
    assert ours.times_s == pytest.approx([from_date(point.getDate()) for point in points], abs=1e-6, rel=0)
    assert np.abs(ours.values_si - [from_vector(position) for position in theirs]).max() < 1e-3


@pytest.mark.parametrize(
    "texts",
    [
        lambda: [sp3(path=burned, flags=[15])],
        lambda: [sp3(SECONDS[:15], path=burned), sp3(SECONDS[15:], path=burned, flags=[15])],
        lambda: [nth_position(sp3(path=burned, flags=[15]), 15, "PC01" + ZEROS)],
        lambda: [sp3(path=burned, flags=[15]), sp3(SECONDS[4:15], path=burned), sp3(SECONDS[16:26], path=burned)],
        lambda: [oem(SECONDS[:15], path=burned), oem(SECONDS[15:], path=burned)],
    ],
)
def test_nothing_is_interpolated_across_a_burn(texts, tmp_path):
    (reference,) = references(tmp_path, *texts())
    assert miss_m(reference, np.delete(BETWEEN, [14, 15]), burned) < RIGHT_M
    with pytest.raises(InputError, match="outside"):
        reference.states(T0 + BETWEEN[14:15])


@pytest.mark.parametrize("write", [sp3, cpf, oem])
@pytest.mark.parametrize("spans", [[(0, 30), (8, 20)], [(12, 30), (0, 18)], [(0, 30), (0, 10), (5, 16), (0, 30)]])
def test_several_files_cover_their_union(write, spans, tmp_path, caplog):
    (reference,) = references(tmp_path, *(write(SECONDS[slice(*span)]) for span in spans))
    assert miss_m(reference) < RIGHT_M
    assert reference.coverage() == "2024-06-21T10:00:00 to 2024-06-21T17:15:00"
    assert not caplog.text


def test_formats_join_by_name_unless_their_designators_differ(tmp_path, caplog):
    (reference,) = references(tmp_path, cpf(SECONDS[:18]), oem(SECONDS[12:]))
    assert miss_m(reference) < RIGHT_M
    assert len(references(tmp_path, cpf(), oem(OBJECT_ID="2024-001B"))) == 2
    references(tmp_path, cpf(), oem(SECONDS[25:], path=burned))
    assert "km apart" in caplog.text


def test_two_states_at_one_time_mark_a_burn(tmp_path):
    at_s = 14.5 * STEP
    before = oem(np.append(SECONDS[:15], at_s), STOP_TIME=stamp(SECONDS[-1]))
    after = oem(np.append(at_s, SECONDS[15:]), path=burned).partition("META_STOP\n")[2]
    (reference,) = references(tmp_path, before + after)
    assert miss_m(reference, path=burned) < RIGHT_M


def test_a_wrong_position_becomes_a_gap(tmp_path, caplog):
    slipped = sp3(path=lambda seconds: kepler(seconds) + 30e3 * (seconds == 15 * STEP)[:, None])
    (reference,) = references(tmp_path, slipped)
    assert miss_m(reference, np.delete(BETWEEN, range(13, 17))) < RIGHT_M
    assert np.isnan(reference.known_states(T0 + BETWEEN[13:17])).all()
    assert "jumps as no orbit does" in caplog.text


@pytest.mark.parametrize(("a_m", "e", "step_s"), [(7e6, 0.01, 500), (24400e3, 0.73, 400), (2e8, 0.9, 3000)])
def test_a_coarse_or_uneven_table_has_no_jumps(a_m, e, step_s, tmp_path, caplog):
    seconds = np.cumsum(np.random.default_rng(1).uniform(0.1, 1, 200) * step_s).round()
    (reference,) = references(tmp_path, oem(seconds, path=lambda t: kepler(t, np.array([a_m, e, 1, 2, 3, -0.1]))))
    assert len(reference.tables) == 1
    assert not caplog.text


def test_an_empty_file_among_several_is_a_warning(tmp_path, caplog):
    assert len(references(tmp_path, "\n", "EPOCH,MEAN_MOTION\n", oem())) == 1
    assert "orbit0: this file is empty" in caplog.text
    with pytest.raises(InputError, match="empty"):
        references(tmp_path, "\n")


def test_the_useable_span_bounds_an_oem(tmp_path):
    (reference,) = references(tmp_path, oem(USEABLE_START_TIME=stamp(1000), USEABLE_STOP_TIME=stamp(9000)))
    assert reference.coverage() == "2024-06-21T10:16:40 to 2024-06-21T12:30:00"


@pytest.mark.parametrize(("first", "stepped"), [(-15, False), (-15, True), (2, False)])
def test_a_cpf_across_a_leap_second(first, stepped, tmp_path):
    """Flagged tags run on without the leap second, unless the writer has `stepped` them."""
    midnight = parse_utc("2016-12-31T23:59:60")
    tags = (first + np.arange(30)) * STEP
    positions = states_in("ITRF", tags + stepped * (tags >= 0), t0=midnight)[:, :3]
    rows = [
        f"10 0 {57754 + int(tag // DAY)} {tag % DAY} {int(tag >= 0)} {x:.3f} {y:.3f} {z:.3f}\n"
        for tag, (x, y, z) in zip(tags, positions, strict=True)
    ]
    (reference,) = references(tmp_path, without(cpf(), "(10|99)") + "".join(rows) + "99\n")
    assert miss_m(reference, tags[:-1] + 400, t0=midnight) < RIGHT_M


def test_an_opm_in_a_frame_of_an_epoch(tmp_path):
    idle = "SEMI_MAJOR_AXIS = 1\nCX_X = 1\nSOLAR_RAD_AREA = 3\nDRAG_AREA = 3\nUSER_DEFINED_A = b\n"
    (reference,) = references(tmp_path, opm("TOD", REF_FRAME="TOD", **NEW_YEAR) + idle)
    error = np.abs(reference.orbit_near(T0).state_si - kepler([0])[0])
    assert error[:3].max() < RIGHT_M
    assert error[3:].max() < 1e-4


@pytest.mark.parametrize("frame", ["RTN", "TNW", "TOD"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_start_lies_on_the_observations_side_of_a_manoeuvre(frame, side, tmp_path):
    at_s = side * 3000.0
    (plain,) = references(tmp_path, opm())
    (reference,) = references(tmp_path, opm() + BURN.format(stamp(at_s - 30), frame, 1, 2, 3))
    assert reference.orbit_near(T0 + at_s / 2).epoch_s == T0
    start = reference.orbit_near(T0 + 2 * at_s)
    before, after = [plain.states(np.array([T0 + at_s]))[0], start.state_si][::side]
    normal = orbit_axes(before)[2]
    tangent = before[3:] / np.linalg.norm(before[3:])
    rows = {"RTN": orbit_axes(before), "TNW": [tangent, np.cross(normal, tangent), normal], "TOD": axes("TOD", T0)}
    assert start.epoch_s == T0 + at_s
    assert np.array(rows[frame]) @ (after - before)[3:] == pytest.approx([1, 2, 3], abs=1e-4)
