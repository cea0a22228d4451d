import gzip
import sys
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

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
        {"DATE-OBS": "2024-03-05T06:01:09.184", "TIMESYS": "TT(TAI)", "EXPTIME": 10},
        {"DATE-OBS": "2024-03-05T06:01:09.1855", "TIMESYS": "TDB", "EXPTIME": 10},
        {"DATE-OBS": "2024-03-05", "UTC-OBS": "06:00:00", "TIMESYS": "TAI", "EXPTIME": 10},
        {"DATE-OBS": "2024-03-05", "TIME-OBS": ("06:00:05", "middle of exposure"), "EXPTIME": 10},
        {"DATE-OBS": "2024-03-05T06:00:00", "TIMEUNIT": "min", "XPOSURE": 1 / 6},
        {"DATE-OBS": "2024-03-05T06:00:00", "EXPOSURE": (1 / 6, "exposure in minutes")},
        TIMED | {"TIMEUNIT": "d", "TREFPOS": "TOPOCENTER", "TIMEOFFS": 0.0, "TIMEPIXR": 0.5, "PLEPHEM": "DE405"},
        TIMED | {"TIMEUNIT": "min", "EXPTIME": (10, "[s] (min 0.1)")},
        {"MJDREFI": 60374, "MJDREFF": 0.125, "TIMEUNIT": "h", "TIMEOFFS": 1, "TSTART": 2, "TSTOP": 2 + 1 / 360},
    ],
)
def test_spellings_of_one_exposure(write, cards):
    frame = read_frame(write(PLATE | cards))
    assert frame.start_s == pytest.approx(parse_utc("2024-03-05T06:00:00"), abs=1e-3, rel=0)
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
        (PLATE | TIMED | {"TIMEOFFS": 2.5}, "TIMEOFFS"),
        (PLATE | TIMED | {"TREFPOS": "BARYCENTER"}, "TREFPOS"),
        (PLATE | TIMED | {"TIMEUNIT": "min"}, "TIMEUNIT"),
        (PLATE | TIMED | {"TIMEUNIT": "tick"}, "TIMEUNIT"),
        (PLATE | {"JD": (2460374.75, "heliocentric"), "EXPTIME": 10}, "JD is not the time at the telescope"),
        (PLATE | TIMED | {"EQUINOX": "of date"}, "EQUINOX"),
        (PLATE | TIMED | {"CD1_2": "small"}, "CD1_2"),
        (PLATE | TIMED | {"CD2_2": 1.0}, "does not map"),
        (PLATE | TIMED | {"A_ORDER": 99999}, "A_ORDER"),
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


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-OBS": "2024-03-05T06:00:00", "MJD-OBS": 60374.25 + 0.9 / 86400},
        {"DATE-OBS": "2024-03-05T06:00:00", "TIME-OBS": "06:00:00.900"},
        {"DATE-OBS": "2024-03-05", "TIME-OBS": "06:00:00", "JD": 2460374.75 + 0.9 / 86400},
        {"DATE-BEG": "2024-03-05T06:00:01", "DATE-AVG": "2024-03-05T06:00:05.900"},
        {"DATE-OBS": "2024-03-05T06:00:00.900", "MJD-OBS": 60374.25001},
    ],
)
def test_the_finer_of_two_cards_counts(write, cards, caplog):
    frame = read_frame(write(PLATE | cards | {"EXPTIME": 10}))
    assert frame.start_s == pytest.approx(parse_utc("2024-03-05T06:00:00.9"), abs=1e-3, rel=0)
    assert not caplog.text


def test_fine_cards_must_agree_finely(write, caplog):
    cards = {"DATE-OBS": "2024-03-05T06:00:00.000", "TIME-OBS": "06:00:00.400", "EXPTIME": 10, "XPOSURE": 8}
    read_frame(write(PLATE | cards))
    assert "by DATE-OBS with TIME-OBS it started +0.40 s" in caplog.text
    assert "XPOSURE says 8 s" in caplog.text


@pytest.mark.parametrize("inherit", [{"INHERIT": False}, {"INHERIT": True}, {}])
def test_an_extensions_own_cards_come_first(inherit, tmp_path):
    primary = {"DATE-BEG": "2024-03-05T05:59:59.500", "EXPTIME": 60, "TIMESYS": "TAI", "CD1_2": 5e-4}
    own = PLATE | inherit | {"DATE-OBS": "2024-03-05T06:00:00", "XPOSURE": 10}
    units = [fits.PrimaryHDU(header=fits.Header(primary)), fits.ImageHDU(PIXELS, fits.Header(own))]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    frame = read_frame(tmp_path / "a.fits")
    assert frame.start_s - parse_utc(own["DATE-OBS"]) == pytest.approx(-37 * inherit.get("INHERIT", True), abs=1e-3)
    assert (frame.exposure_s, frame.wcs.pixel_scale_matrix[0, 1]) == (10, 0)


def test_a_bad_card_matters_only_if_it_is_used(write):
    path = write(PLATE | TIMED | {"AIRMASS": 1.25, "SPARE": 1.5, "OBSGEO-X": "none", "SPECSYS": "?"})
    path.write_bytes(path.read_bytes().replace(b"1.25", b"1,2'"))
    assert read_frame(path).exposure_s == 10
    path.write_bytes(path.read_bytes().replace(b"SPARE ", b"CRVAL1"))
    with pytest.raises(InputError, match="CRVAL1 is given twice"):
        read_frame(path)


def test_blank_pixels_are_not_numbers(write):
    pixels = read_frame(write(PLATE | TIMED | {"BLANK": 5 - 32768})).pixels
    assert np.flatnonzero(np.isnan(pixels)).tolist() == [5]


def test_distortions_are_those_of_astropy(tmp_path):
    table = WCS(fits.Header(PLATE))
    shift = DistortionLookupTable(np.full((4, 4), 0.7, "f4"), (1, 1), (1, 1), (16, 16))
    table.cpdis1 = table.cpdis2 = table.det2im1 = table.det2im2 = shift
    tpv = PLATE | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 2.0}
    turned = {key: value for key, value in PLATE.items() if "_" not in key}
    turned |= {"CDELT1": -3.6, "CDELT2": 3.6, "CROTA2": 20.0, "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
    for units in (table.to_fits(), *(fits.HDUList(fits.PrimaryHDU(header=fits.Header(c))) for c in (tpv, turned))):
        units[0].data = PIXELS
        units[0].header.update(TIMED)
        units.writeto(tmp_path / "a.fits", overwrite=True)
        ours = ra_dec(read_frame(tmp_path / "a.fits", hdu=0).plate_directions(np.array([5.0, 30.0])))
        with warnings.catch_warnings(action="ignore"):
            theirs = WCS(units[0].header, units).all_pix2world([[5.0, 30.0]], 0)[0]
        assert np.degrees(ours) == pytest.approx(theirs, abs=1e-9)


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


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_vast_number_of_axes_is_refused_at_once(write, pack):
    path = write(PLATE | TIMED)
    path.write_bytes(pack(path.read_bytes().replace(b"NAXIS   =" + b"2".rjust(21), b"NAXIS   = " + b"9" * 20)))
    with pytest.raises(InputError, match="NAXIS = 999"):
        read_frame(path)


def test_distortion_is_inverted(write):
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3}
    frame, straight = read_frame(write(PLATE | TIMED | sip)), read_frame(write(PLATE | TIMED))
    direction = frame.plate_directions(np.array([40.0, 30.0]))
    assert straight.plate_pixels(direction) == pytest.approx([40.4, 30])
    assert frame.plate_pixels(direction) == pytest.approx([40, 30], abs=1e-3)


@pytest.mark.parametrize(
    "system", [{"EQUINOX": 1950.0}, {"EQUINOX": "B1950"}, {"EPOCH": "1950.0"}, {"RADECSYS": "fk4"}]
)
def test_b1950_plates_are_precessed(write, system):
    """The north galactic pole is 12h49m, +27.4° in B1950 by definition, and 192.85948°, +27.12825° in the ICRS."""
    frame = read_frame(write(PLATE | TIMED | {"CRVAL1": 192.25, "CRVAL2": "27.4"} | system))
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
