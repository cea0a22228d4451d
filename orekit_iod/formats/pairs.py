"""Lists of pairs of tracklets."""

from collections.abc import Iterable

import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.formats.cells import unguard
from orekit_iod.formats.text import FilePath


def read_pairs(
    source: FilePath | pd.DataFrame, known_tracklets: Iterable[str], *, encoding: str | None = None
) -> pd.DataFrame:
    """The columns `first` and `second`, which name known tracklets."""
    path = None if isinstance(source, pd.DataFrame) else source
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, dtype=str, keep_default_na=False)
    table = table[["first", "second"]].astype(str).apply(unguard).reset_index(drop=True)
    for (row, _), name in table.stack()[~table.stack().isin(set(known_tracklets))].items():
        raise InputError(f'tracklet "{name}" is not among the observations.', "Correct the name.", path, row + 2)
    return table
