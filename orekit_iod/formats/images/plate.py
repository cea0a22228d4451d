"""The plate solution of a FITS header (FITS 4.0, section 8)."""

import re
from typing import Any

import numpy as np

from orekit_iod.core.arrays import Floats
from orekit_iod.core.errors import InputError
from orekit_iod.formats.images.cards import Cards
from orekit_iod.formats.text.files import quoted

SOLVE = "Solve the plate first, for example with Astrometry.net or ASTAP."
_NUMBERS = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|(CD|PC)00[12]00[12]|PV[12]_\d\d?|PROJP\d|L(ON|AT)POLE"
    r"|[AB]P?_\d\d?_\d\d?|(CP|CQ|D2IM)ERR[12]?|D[PQ][12]\..+|D2IM[12]\..+"
    r"|AMD[XY]\d+|PPO\d|PLT(RA[HMS]|DEC[DMS])|CNPIX[12]|[XY]PIXELSZ"
)
_COUNTS = re.compile(r"[AB]P?_ORDER|NAXIS[12]|AXISCORR")
_TEXTS = re.compile(r"(CTYPE|CUNIT|CPDIS|CQDIS|D2IMDIS)[12]|D2IMEXT|PLTDECSN")
_SYSTEM = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
_MOST_ORDER = 20  # of a distortion polynomial; solvers stop at about 9
_MOST_STRETCH = 20  # of a pixel on the sky; a missing scale is taken as a degree, which is far more


def plate_solution(cards: Cards, header: Any, units: Any) -> tuple[Any, Floats]:
    """The celestial WCS, and the rotation from its axes to those of the ICRS. `header` is the image's own."""
    from astropy.wcs import WCS

    plate = _plate_header(cards, header if cards.is_own("CTYPE1") else units[0].header)
    scaled = any(key in plate for key in ("CD1_1", "CD1_2", "CDELT1", "PC1_1", "PC1_2"))
    if not (scaled and all(f"{key}{axis}" in plate for key in ("CTYPE", "CRVAL", "CRPIX") for axis in (1, 2))):
        raise InputError("the header has no WCS (CTYPEn, CRVALn, CRPIXn, and CDi_j or CDELTn).", SOLVE)
    try:
        wcs = WCS(plate, units, naxis=2)
        wcs.wcs.set()
    except (ValueError, KeyError, MemoryError) as error:
        raise InputError(f"the WCS cannot be used: {str(error).strip().splitlines()[-1]}", SOLVE) from None
    if not wcs.has_celestial or not np.linalg.cond(wcs.pixel_scale_matrix) < _MOST_STRETCH:
        raise InputError("the WCS does not map the pixels to the sky (see CTYPEn, and CDi_j or CDELTn).", SOLVE)
    return wcs, _rotation_to_icrs(wcs)


def _plate_header(cards: Cards, header: Any) -> Any:
    """Only the cards of the WCS, each of its proper type: Astropy would pass over any other without a word."""
    from astropy.io.fits import Header

    plate = Header()
    own_only = cards.is_own("CTYPE1")  # two solutions are never mixed
    for key in cards:
        if own_only and not cards.is_own(key):
            continue
        if _NUMBERS.fullmatch(key):
            plate[key] = cards.required_number(key, SOLVE)
        elif _COUNTS.fullmatch(key):
            plate[key] = int(cards.required_number(key, SOLVE))
            if "ORDER" in key and not 0 <= plate[key] <= _MOST_ORDER:
                raise InputError(f"{key} is {cards.text(key)}, and the limit is {_MOST_ORDER}.", SOLVE)
        elif _TEXTS.fullmatch(key):
            plate[key] = cards.text(key).upper() if key.startswith("CTYPE") else cards.text(key)
        elif re.fullmatch(r"WAT[12]_\d{3}", key) and key in header:
            plate.append(header.cards[key])  # as it stands, since its spaces count
    plate.update(_system(cards))
    return plate


def _system(cards: Cards) -> dict[str, str | float]:
    """RADESYS and EQUINOX, from their present or former names. What neither gives, the standard supplies."""
    keys = [key for key in _SYSTEM if cards.is_own(key)] or [key for key in _SYSTEM if key in cards]
    system = next((cards.text(key).upper() for key in keys if key in _SYSTEM[:2]), "")
    key = next((key for key in keys if key in _SYSTEM[2:]), None)
    equinox = cards.text(key).upper() if key else ""
    if re.fullmatch(r"[BJ]\d{4}(\.\d*)?", system):
        system, equinox = "", system
    if system == "ICRF":
        system = "ICRS"
    if not equinox or system == "ICRS":
        return {"RADESYS": system} if system else {}
    if not (match := re.fullmatch(r"([BJ]?) ?((?:1[89]|2[01])\d\d(?:\.\d*)?)", equinox)):
        raise InputError(f"{key or 'RADESYS'} is {quoted(equinox)}, which is no equinox.", "Give one such as 2000.0.")
    system = system or {"B": "FK4", "J": "FK5"}.get(match[1], "")
    return {"EQUINOX": float(match[2])} | ({"RADESYS": system} if system else {})


def _rotation_to_icrs(wcs: Any) -> Floats:
    axes = wcs.wcs.lngtyp
    system = wcs.wcs.radesys
    if axes == "RA" and (system == "ICRS" or (system == "FK5" and wcs.wcs.equinox == 2000)):
        return np.eye(3)
    if not (axes == "GLON" or (axes == "RA" and system in ("FK5", "FK4", "FK4-NO-E"))):
        cause = f"RADESYS is {quoted(system)}." if axes == "RA" else f"CTYPEn gives {axes} coordinates."
        raise InputError(cause, "Solve the plate in RA and declination, in ICRS, FK5 or FK4.")
    from astropy.coordinates import SkyCoord
    from astropy.wcs.utils import wcs_to_celestial_frame

    frame = "galactic" if axes == "GLON" else wcs_to_celestial_frame(wcs)
    basis = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=frame)
    left, _, right = np.linalg.svd(basis.icrs.cartesian.xyz.value)  # FK4's elliptic terms are no rotation
    return left @ right
