"""Damaged orbit files and FITS headers end in a sound result or our own error. FUZZ_CASES runs more than a few."""

import io
import json
import os
import random
import re
import warnings
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from formats.ephemerides import BETWEEN, SECONDS, T0, as_xml, cpf, kepler, oem, opm, references, sp3, stamp
from formats.test_fuzz import damaged

from orekit_iod.core.errors import InputError
from orekit_iod.formats.images.frames import read_frame

CASES = range(int(os.environ.get("FUZZ_CASES", 40)))
TLE = (
    "0 TARGET\n1 90001U 24001A   24173.25000000  .00000000  00000-0 -12345-4 0  999\n"
    "2 90001  12.5000 310.2500 0123000  48.0000 300.0000  1.00270000  123\n"
)
OMM = {"CCSDS_OMM_VERS": "2.0", "OBJECT_NAME": "A", "TIME_SYSTEM": "UTC", "EPOCH": stamp(0), "MEAN_MOTION": "1.0027"}
OMM |= {"ECCENTRICITY": ".01", "INCLINATION": "12.5", "RA_OF_ASC_NODE": "310", "ARG_OF_PERICENTER": "48"}
OMM |= {"MEAN_ANOMALY": "300", "NORAD_CAT_ID": "90001", "BSTAR": "1e-4", "REF_FRAME_EPOCH": stamp(0)}
BURN = f"MASS = 2\nSOLAR_RAD_AREA = 1\nSOLAR_RAD_COEFF = 1\nMAN_EPOCH_IGNITION = {stamp(600)}\nMAN_DURATION = 1 [s]\n"
BURN += "MAN_REF_FRAME = TNW\nMAN_DV_1 = 0.001\nMAN_DV_2 = 0\nMAN_DV_3 = 0\n"
FEW = SECONDS[:12]
SEEDS = {
    "tle": lambda: [TLE, TLE * 2],
    "omm": lambda: [
        "".join(f"{key} = {value}\n" for key, value in OMM.items()).replace("12.5", "12.5 [deg]"),
        "<omm><segment>\n" + "".join(f"<{key}>{value}</{key}>\n" for key, value in OMM.items()) + "</segment></omm>",
        json.dumps([OMM], indent=1),
        ",".join(OMM) + "\n" + ",".join(OMM.values()),
    ],
    "sp3": lambda: [sp3(FEW), sp3(FEW, flags=[3]) + sp3(FEW)],
    "cpf": lambda: [cpf(FEW), cpf(FEW, "TOD", 1).replace("00 0 ", "00 1 ")],
    "oem": lambda: [
        oem(FEW),
        as_xml(oem(FEW)),
        oem(FEW[:6], "ITRF", REF_FRAME="ITRF") + oem(FEW[5:], "ITRF", REF_FRAME="ITRF"),
    ],
    "opm": lambda: [opm() + BURN, opm(REF_FRAME="TOD", REF_FRAME_EPOCH=stamp(0), TIME_SYSTEM="TDB")],
}
PLATE = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 10.0, "CRVAL2": 30.0, "CRPIX1": 16, "CRPIX2": 16}
PLATE |= {"CD1_1": -1e-3, "CD2_2": 1e-3, "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-5, "EQUINOX": 2000.0, "CUNIT1": "deg"}
TIMES = {"DATE-OBS": "2024-03-05", "TIME-OBS": "06:00:00", "MJD-OBS": 60374.25, "EXPTIME": 10, "TIMESYS": "UTC"}
KEYS = [*PLATE, *TIMES, "NAXIS", "NAXIS1", "BITPIX", "BZERO", "BSCALE", "BLANK", "INHERIT", "RADESYS", "TIMEUNIT"]
KEYS += ["TSTART", "MJDREF", "DATEREF", "TIMEOFFS", "XPOSURE", "DATE-END", "JD", "CPDIS1", "DP1", "D2IMDIS1", "PV1_1"]
KEYS += ["LONPOLE", "CROTA2", "WAT1_001", "RA_RATE", "FWHM", "END", "CONTINUE", "XTENSION", "PCOUNT", "AXISCORR"]
VALUES = ["0", "-1", "1", "3", "1.5", "99999999999", "1E308", "1D-320", "NAN", "T", "F", "", "(1,2)", "'", "''", "'x'"]
VALUES += ["'TDB'", "'UT1'", "'FK4'", "'d'", "'rad'", "'GLON-TAN'", "'RA---ZPN'", "'RA---TAB'", "'RA---TNX'", "'TPD'"]
VALUES += ["'Lookup'", "'NAXES: 2'", "'2024-03-05T06:00:60'", "'9999-01-01T00:00:00'", "'25:00'", "60374.5", "\xe9"]


@cache
def seeds(kind):
    return SEEDS[kind]()


def rearranged(text, draw):
    """Whole lines lost, repeated or swapped. What is still covered after that must be right."""
    lines = text.splitlines(keepends=True)
    at, other = draw.randrange(len(lines)), draw.randrange(len(lines))
    swapped = lines.copy()
    swapped[at], swapped[other] = lines[other], lines[at]
    return "".join(draw.choice([lines[:at] + lines[at + 1 :], lines[: at + 1] + lines[at:], lines[:at], swapped]))


def with_extreme_number(text, draw):
    number = draw.choice(list(re.finditer(r"-?[\d.]+", text)))
    value = draw.choice(["0", "-1", "1e300", "1e-300", "NaN", "Infinity", "9999", "2147483648", "60", "1900"])
    return text[: number.start()] + value.rjust(len(number[0])) + text[number.end() :]


def try_orbit_file(kind, case, folder):
    draw = random.Random(case)
    mutate = draw.choice([damaged, damaged, with_extreme_number, rearranged])
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        for reference in references(folder, mutate(draw.choice(seeds(kind)), draw)):
            assert np.isfinite(reference.orbit_near(T0 + 3000).state_si).all()
            if mutate is rearranged and kind in ("sp3", "cpf", "oem"):
                misses = reference.known_states(T0 + BETWEEN) - kepler(BETWEEN)
                assert not (np.abs(misses[:, :3]) > 200).any()  # 1" at GEO


@cache
def frame_files():
    pixels = np.ones((32, 32), np.int16)
    plain = [fits.PrimaryHDU(pixels, fits.Header(PLATE | TIMES))]
    extended = [fits.PrimaryHDU(header=fits.Header(TIMES)), fits.ImageHDU(pixels, fits.Header(PLATE))]
    packed = [fits.PrimaryHDU(), fits.CompImageHDU(pixels, fits.Header(PLATE | TIMES))]
    files = [io.BytesIO() for _ in range(3)]
    for file, units in zip(files, (plain, extended, packed), strict=True):
        fits.HDUList(units).writeto(file)
    return [file.getvalue() for file in files]


def try_frame(case, folder):
    draw = random.Random(case)
    data = bytearray(draw.choice(frame_files()))
    cards = [at for at in range(0, len(data), 80) if data[at + 8 : at + 10] == b"= "]
    for at in draw.sample(cards, draw.choice([1, 1, 2, 4])):
        key = draw.choice([data[at : at + 8].decode(), draw.choice(KEYS)])
        card = f"{key:8}= {draw.choice(VALUES):>20}".ljust(80).encode("latin-1")
        if draw.random() < 0.2:
            card = data[at : at + 80]
            card[draw.randrange(32)] = draw.randrange(256)
        elif draw.random() < 0.4:  # one card more, in the place of the last blank
            end = data.index(b"END" + b" " * 77, at)
            data[end + 80 : end + 160] = data[end : end + 80]
            at = end
        data[at : at + 80] = card
    (folder / "frame.fits").write_bytes(data)
    with suppress(InputError):
        frame = read_frame(folder / "frame.fits")
        assert frame.pixels.ndim == 2 and np.isfinite(frame.start_s) and 0 < frame.exposure_s <= 3600
        assert np.isfinite(frame.plate_directions(np.array([16.0, 16.0]))).all()


@pytest.mark.parametrize("kind", SEEDS)
def test_damaged_orbit_files(kind, tmp_path):
    for case in CASES:
        try_orbit_file(kind, case, tmp_path)


def test_damaged_headers(tmp_path):
    for case in CASES:
        try_frame(case, tmp_path)
