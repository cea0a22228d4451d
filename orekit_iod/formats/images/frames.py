"""Telescope frames in FITS: the pixels, the plate solution, and when the shutter was open."""

import hashlib
import io
import logging
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from orekit_iod.core.angles import ra_dec, unit_vectors
from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError, place
from orekit_iod.core.time import format_utc
from orekit_iod.formats.images.exposure import exposure_of, number
from orekit_iod.formats.text.files import FilePath
from orekit_iod.formats.text.output import write_file

log = logging.getLogger(__name__)
MOST_PIXELS = 8192 * 8192
LEAST_SIDE = 32
_RATE_CARDS = [("RA_RATE", "DEC_RATE"), ("RARATE", "DECRATE"), ("TRACKRA", "TRACKDEC"), ("RATRACK", "DECTRACK")]
_SOLVE = "Solve the plate first, for example with Astrometry.net or ASTAP."


@dataclass(frozen=True, eq=False)
class Frame:
    """One exposure. Pixel coordinates are (x, y) from 0 at the centre of `pixels[0, 0]`; `pixels[y, x]` may be NaN.

    `wcs` is Astropy's, and holds at mid-exposure. `start_s` is TT since J2000 by the station's clock.
    `tracking_arcsec_s` is the telescope's motion among the stars, in RA·cos Dec and Dec.
    """

    pixels: Floats
    wcs: Any
    start_s: float
    exposure_s: float
    tracking_arcsec_s: tuple[float, float] = (0.0, 0.0)
    fwhm_px: float | None = None
    inputs: dict[str, str] = field(default_factory=dict)
    to_icrs: Floats = field(default_factory=lambda: np.eye(3))

    def plate_directions(self, xy: Floats) -> Floats:
        """ICRS unit vectors (..., 3) of pixel coordinates (..., 2), as the star catalogue has them."""
        world = np.radians(self.wcs.all_pix2world(np.reshape(xy, (-1, 2)), 0))
        vectors = unit_vectors(world[:, self.wcs.wcs.lng], world[:, self.wcs.wcs.lat]) @ self.to_icrs.T
        return vectors.reshape(*np.shape(xy)[:-1], 3)

    def plate_pixels(self, directions: Floats) -> Floats:
        """The inverse of `plate_directions`, for directions in or near the frame."""
        world = np.degrees(ra_dec(directions.reshape(-1, 3) @ self.to_icrs)).T
        with warnings.catch_warnings(action="ignore"):
            xy = self.wcs.all_world2pix(world[:, [self.wcs.wcs.lng, self.wcs.wcs.lat]], 0, quiet=True)
        return np.reshape(xy, (*directions.shape[:-1], 2))

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the frame as a FITS file."""
        header = self.wcs.to_header(relax=True)
        for key in [key for key in header if key.startswith(("DATE-", "MJD-", "TIMESYS", "XPOSURE", "TELAPSE"))]:
            del header[key]
        header["DATE-OBS"] = format_utc(self.start_s)[0], "UTC at the start of the exposure"
        header["EXPTIME"] = self.exposure_s, "[s]"
        if any(self.tracking_arcsec_s):
            header["RA_RATE"] = self.tracking_arcsec_s[0], "[arcsec/s] on the sky, against the stars"
            header["DEC_RATE"] = self.tracking_arcsec_s[1], "[arcsec/s]"
        if self.fwhm_px:
            header["FWHM"] = self.fwhm_px, "[pixel]"
        content = io.BytesIO()
        require_astropy().io.fits.PrimaryHDU(self.pixels.astype(np.float32), header).writeto(content)
        write_file(Path(path), content.getvalue(), overwrite=overwrite)


def require_astropy() -> Any:
    try:
        import astropy.io.fits
        import astropy.wcs
    except ImportError:
        raise InputError(
            "frames need Astropy, which is not installed.",
            'Install the imaging extra: pip install ".[imaging]" in the checkout of orekit-iod.',
        ) from None
    return astropy


def read_frame(
    path: FilePath, *, hdu: int | None = None, start_utc: str | None = None, exposure_s: float | None = None
) -> Frame:
    """The first image of a FITS file, or that of number `hdu`. `start_utc` and `exposure_s` override its header."""
    astropy = require_astropy()
    if not Path(path).is_file():
        raise InputError("there is no such file.", "Name a FITS frame.", path)
    # Astropy gets an open file, since it would fetch a name that looks like an address.
    with Path(path).open("rb") as file, _reading(path):
        inputs = {str(path): hashlib.file_digest(file, "sha256").hexdigest()}
        file.seek(0)
        with astropy.io.fits.open(file, memmap=False) as units:
            unit = _image_unit(units, hdu)
            header = unit.header.copy()
            header.extend(units[0].header, unique=True)
            wcs, to_icrs = _plate_solution(header, units)
            start_s, exposure_s = exposure_of(header, start_utc, exposure_s, path)
            pixels = np.array(np.squeeze(unit.data), dtype=np.float32)
            frame = Frame(pixels, wcs, start_s, exposure_s, _tracking(header, path), _fwhm(header), inputs, to_icrs)
            corners = frame.plate_directions(np.array([[0, 0], pixels.shape[::-1]], dtype=float))
    if not 0.5 < corners[0] @ corners[1] < 1 - 1e-13:
        raise InputError("the WCS gives no field of view, or one of over 60°.", _SOLVE, path)
    return frame


@contextmanager
def _reading(path: FilePath) -> Iterator[None]:
    """Puts the file's name on our errors, and turns Astropy's into ours."""
    from astropy.io.fits import VerifyError

    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise InputError(error.cause, error.remedy, path) from None
    except (OSError, ValueError, TypeError, KeyError, AttributeError, EOFError, VerifyError, zlib.error):
        raise InputError("this is not a FITS file, or it is damaged or cut short.", "Copy it again.", path) from None


def _image_unit(units: Any, hdu: int | None) -> Any:
    images = [index for index, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
    if not images:
        raise InputError("this file holds no image.", "Name a FITS frame.")
    if hdu is not None and hdu not in images:
        raise InputError(f"HDU {hdu} is no image.", f"Give --hdu one of: {', '.join(map(str, images))}.")
    if hdu is None and len(images) > 1:
        log.warning("The file holds %d images. HDU %d is searched; --hdu picks another.", len(images), images[0])
    unit = units[images[0] if hdu is None else hdu]
    *planes, height, width = unit.shape
    if math.prod(planes) != 1:
        raise InputError(f"the image has {math.prod(planes)} planes.", "Save one plane, or the sum of the colours.")
    if height * width > MOST_PIXELS or min(height, width) < LEAST_SIDE:
        raise InputError(
            f"the image has {width} x {height} pixels.",
            f"Give at least {LEAST_SIDE} a side, and bin or crop it to at most {MOST_PIXELS:,} in all (8192 x 8192).",
        )
    return unit


def _plate_solution(header: Any, units: Any) -> tuple[Any, Floats]:
    """The celestial WCS, and the rotation from its axes to those of the ICRS."""
    from astropy.wcs import WCS

    scaled = any(key in header for key in ("CD1_1", "CD1_2", "CDELT1", "PC1_1", "PC1_2"))
    placed = all(number(header, f"{key}{axis}") is not None for key in ("CRVAL", "CRPIX") for axis in (1, 2))
    if not (scaled and placed and "CTYPE1" in header):
        raise InputError("the header has no WCS (CTYPEn, CRVALn, CRPIXn, and CDi_j or CDELTn).", _SOLVE)
    try:
        wcs = WCS(header, units, naxis=2)
        wcs.wcs.set()
    except (ValueError, KeyError, MemoryError) as error:
        raise InputError(f"the WCS cannot be used: {str(error).strip().splitlines()[-1]}", _SOLVE) from None
    if not wcs.has_celestial or not abs(np.linalg.det(wcs.pixel_scale_matrix)) > 0:
        raise InputError("the WCS does not map the pixels to the sky.", _SOLVE)
    axes = wcs.wcs.lngtyp
    system = wcs.wcs.radesys
    if axes == "RA" and (system == "ICRS" or (system == "FK5" and wcs.wcs.equinox == 2000)):
        return wcs, np.eye(3)
    if not (axes == "GLON" or (axes == "RA" and system in ("FK5", "FK4", "FK4-NO-E"))):
        raise InputError(f"the WCS is in {axes} {system} coordinates.", "Solve the plate in ICRS, FK5 or FK4.")
    from astropy.coordinates import SkyCoord
    from astropy.wcs.utils import wcs_to_celestial_frame

    basis = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=wcs_to_celestial_frame(wcs))
    left, _, right = np.linalg.svd(basis.icrs.cartesian.xyz.value)  # FK4's elliptic terms are no rotation
    return wcs, left @ right


def _tracking(header: Any, path: FilePath) -> tuple[float, float]:
    """No standard names these cards or their unit, so they count only where their comment gives it."""
    for keys in _RATE_CARDS:
        east, north = (number(header, key) or 0.0 for key in keys)
        if not (east or north):
            continue
        if all(key in header and re.search(r'(arcsec\w*|")\s*(/|per)\s*s', header.comments[key]) for key in keys):
            return east, north
        log.warning("%s%s and %s are ignored: they do not say arcsec/s. See --tracking.", place(path), *keys)
    return 0.0, 0.0


def _fwhm(header: Any) -> float | None:
    value = number(header, "FWHM")
    return value if value and 1 <= value <= 30 and "pix" in header.comments["FWHM"].lower() else None
