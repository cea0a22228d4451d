import gzip
import sys

import numpy as np
import pytest
from astropy.io import fits

from orekit_iod.constants import ARCSEC
from orekit_iod.core.angles import ra_dec, unit_vectors
from orekit_iod.core.errors import InputError
from orekit_iod.core.time import parse_utc
from orekit_iod.formats.images import frames as reader
from orekit_iod.formats.images.frames import read_frame

PLATE = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0.01, "CRVAL2": 30.0, "CRPIX1": 21.0, "CRPIX2": 11.0}
PLATE |= {"CD1_1": -1e-3, "CD2_2": 1e-3}
TIMED = {"DATE-OBS": "2024-03-05T06:00:00", "EXPTIME": 10}
PIXELS = np.arange(40 * 48, dtype=np.uint16).reshape(40, 48)


@pytest.fixture
def write(tmp_path):
    def save(cards, pixels=PIXELS):
        header = fits.Header()
        header.update(cards)
        fits.writeto(tmp_path / "frame.fits", pixels, header, overwrite=True)
        return tmp_path / "frame.fits"

    return save


@pytest.mark.parametrize(
    "cards",
    [
        TIMED,
        {"DATE-OBS": "2024-03-05", "TIME-OBS": "6:00:00.0", "EXPOSURE": "10.0"},
        {"DATE-OBS": "05/03/124", "UT": "06:00:00", "ITIME": 10},
        {"DATE-OBS": "05/03/24", "UTSTART": "06:00:00", "EXPTIME": (10000, "[ms]")},
        {"DATE-OBS": "2024-03-05", "MJD-OBS": 60374.25, "XPOSURE": 10},
        {"JD": 2460374.75, "EXPTIME": 10},
        {"DATE-BEG": "2024-03-05T06:00:00Z", "DATE-END": "2024-03-05T06:00:10Z"},
        {"DATE-AVG": "2024-03-05 06:00:05", "EXPTIME": 10},
        {"DATE-OBS": ("2024-03-05T06:00:10", "UTC at end of exposure"), "EXPTIME": 10},
        {"DATE-OBS": "2024-03-05T06:00:37", "TIMESYS": "TAI", "EXPTIME": 10},
        {"DATE-OBS": "2024-03-05T06:00:18", "TIMESYS": "GPS", "EXPTIME": 10},
    ],
)
def test_spellings_of_one_exposure(write, cards):
    frame = read_frame(write(PLATE | cards))
    assert frame.start_s == pytest.approx(parse_utc("2024-03-05T06:00:00"), abs=1e-3)
    assert frame.exposure_s == pytest.approx(10)


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        (TIMED, "no WCS"),
        (PLATE | TIMED | {"CTYPE1": "LINEAR", "CTYPE2": "LINEAR"}, "does not map"),
        (PLATE | TIMED | {"CTYPE2": "DEC--XYZ"}, "WCS cannot be used"),
        (PLATE | TIMED | {"RADESYS": "GAPPT"}, "GAPPT"),
        (PLATE | {"EXPTIME": 10}, "no time"),
        (PLATE | TIMED | {"DATE-OBS": "2024-03-05"}, "no time"),
        (PLATE | TIMED | {"DATE-OBS": "2024-13-05T06:00:00"}, "no date and time"),
        (PLATE | TIMED | {"TIMESYS": "LOCAL"}, "TIMESYS"),
        (PLATE | {"DATE-OBS": "2024-03-05T06:00:00"}, "no exposure length"),
        (PLATE | TIMED | {"EXPTIME": 0}, "0 s"),
    ],
)
def test_faulty_headers_are_named(write, cards, words):
    with pytest.raises(InputError, match=f"frame.fits.*{words}"):
        read_frame(write(cards))


def test_options_stand_in_for_the_header(write):
    frame = read_frame(write(PLATE | {"DATE-OBS": "soon 12"}), start_utc="2024-03-05T06:00:00", exposure_s=3)
    assert (frame.start_s, frame.exposure_s) == (parse_utc("2024-03-05T06:00:00"), 3)


def test_cards_that_disagree_are_told_of(write, caplog):
    read_frame(write(PLATE | TIMED | {"JD": (2460374.75, "at end of exposure")}))
    assert "--start-utc 2024-03-05T05:59:50" in caplog.text


def test_packed_files_and_extensions_read_alike(write, tmp_path):
    plain = write(PLATE | TIMED)
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(plain.read_bytes()))
    units = [fits.PrimaryHDU(header=fits.Header(TIMED)), fits.CompImageHDU(PIXELS, fits.Header(PLATE))]
    fits.HDUList(units).writeto(tmp_path / "b.fits.fz")
    for path in (tmp_path / "a.fits.gz", tmp_path / "b.fits.fz", write(PLATE | TIMED, PIXELS[None])):
        frame = read_frame(path)
        assert np.array_equal(frame.pixels, PIXELS)
        assert np.degrees(ra_dec(frame.plate_directions(np.array([20.0, 10.0])))) == pytest.approx([0.01, 30])


def test_damaged_and_oversized_files_are_refused(write, monkeypatch):
    path = write(PLATE | TIMED)
    for content in (path.read_bytes()[:4000], b"", b"tracklet,time_utc\n" * 400):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a FITS file"):
            read_frame(path)
    with pytest.raises(InputError, match="3 planes"):
        read_frame(write(PLATE | TIMED, np.stack([PIXELS] * 3)))
    monkeypatch.setattr(reader, "MOST_PIXELS", 1000)
    with pytest.raises(InputError, match="48 x 40 pixels"):
        read_frame(write(PLATE | TIMED))


def test_distortion_is_inverted(write):
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3}
    frame, straight = read_frame(write(PLATE | TIMED | sip)), read_frame(write(PLATE | TIMED))
    direction = frame.plate_directions(np.array([40.0, 30.0]))
    assert straight.plate_pixels(direction) == pytest.approx([40.4, 30])
    assert frame.plate_pixels(direction) == pytest.approx([40, 30], abs=1e-3)


def test_b1950_plates_are_precessed(write):
    """The north galactic pole is 12h49m, +27.4° in B1950 by definition, and 192.85948°, +27.12825° in the ICRS."""
    frame = read_frame(write(PLATE | TIMED | {"CRVAL1": 192.25, "CRVAL2": 27.4, "EQUINOX": 1950.0}))
    pole = unit_vectors(*np.radians([192.85948, 27.12825]))
    assert np.linalg.norm(frame.plate_directions(np.array([20.0, 10.0])) - pole) < 0.6 * ARCSEC


def test_rates_count_only_with_their_unit(write, caplog):
    stated = {"RA_RATE": (15.0, "arcsec/s"), "DEC_RATE": (-1.0, "[arcsec/sec]")}
    assert read_frame(write(PLATE | TIMED | stated)).tracking_arcsec_s == (15, -1)
    assert read_frame(write(PLATE | TIMED | {"RA_RATE": 1.0, "DEC_RATE": 0})).tracking_arcsec_s == (0, 0)
    assert "--tracking" in caplog.text


def test_missing_astropy_names_the_extra(write, monkeypatch):
    path = write(PLATE | TIMED)
    monkeypatch.setitem(sys.modules, "astropy.wcs", None)
    with pytest.raises(InputError, match="imaging extra"):
        read_frame(path)
