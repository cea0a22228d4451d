"""Which data files Orekit is given. Nothing here needs Java."""

import os
from functools import cache
from pathlib import Path

from astropy_iers_data import IERS_A_FILE

from orekit_iod.core.errors import InputError
from orekit_iod.core.resources import bundled

DATA_VARIABLE = "OREKIT_IOD_DATA"


def data_folder() -> Path:
    """The user's own Orekit bundle, if the environment names one; otherwise ours."""
    own = os.environ.get(DATA_VARIABLE)
    if own and not Path(own).exists():
        raise InputError(
            "this Orekit data bundle does not exist.", f"Correct --orekit-data or {DATA_VARIABLE}, or unset it.", own
        )
    return Path(own) if own else bundled("orekit-data")


@cache
def sources() -> tuple[Path, ...]:
    """The bundle, then a file of Earth orientation if it is a folder with none. A process keeps those it first used."""
    folder = data_folder().absolute()
    if folder.is_dir() and not any(any(folder.rglob(pattern)) for pattern in ("finals*", "eopc04*")):
        return folder, Path(IERS_A_FILE)
    return (folder,)
