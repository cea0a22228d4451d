"""The tables of Astropy, polars and Arrow, and Parquet files, as the table reader takes them.

None of those libraries is needed unless a user hands over something of theirs.
"""

import hashlib
import io
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from orekit_iod.core.errors import InputError
from orekit_iod.core.quantities import is_astropy
from orekit_iod.formats.text.cells import table_bytes
from orekit_iod.formats.text.files import MAX_LINES, TextFile, normalised, read_text

Table: TypeAlias = Any
"""A table of pandas, Astropy, polars or Arrow."""
_PARQUET = b"PAR1"
_ASTROPY_HEADER = b"table_meta_yaml"  # among a Parquet file's metadata: its units, time scales and frames
_DECIMALS = 9  # of a second; Astropy would write three


def is_table(given: object) -> bool:
    return (
        isinstance(given, pd.DataFrame)
        or is_astropy(given, "table", "Table")
        or is_astropy(given, "coordinates", "SkyCoord")
        or _library(given) in ("polars", "pyarrow")
    )


def open_source(given: Any, encoding: str | None = None) -> TextFile | pd.DataFrame:
    """A file's text, or a table's cells."""
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, str | PathLike):
        return _read_parquet(Path(given)) if _is_parquet(Path(given)) else read_text(given, encoding)
    if is_astropy(given, "coordinates", "SkyCoord"):
        from astropy.table import QTable

        given = QTable({"coord": given.reshape(-1)})
    if is_astropy(given, "table", "Table"):
        return _as_ecsv(given)
    if _library(given) == "polars" and hasattr(given, "lazy"):
        return _as_frame(given.lazy().collect().to_dict(as_series=False))
    if _library(given) == "pyarrow" and hasattr(given, "to_pydict"):
        return _as_frame(given.to_pydict())
    remedy = "Give a file's path, or a table of pandas, Astropy, polars or Arrow."
    raise InputError(f"a {type(given).__name__} is neither a file nor a table.", remedy)


def _library(given: object) -> str:
    return type(given).__module__.partition(".")[0]


def _as_frame(columns: Mapping[str, list[Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(values, dtype=object) for name, values in columns.items()})


def _as_ecsv(table: Any) -> TextFile:
    """In ECSV, Astropy itself says what each column means."""
    table = table.copy(copy_data=False)
    for name in table.colnames:
        if is_astropy(table[name], "time", "Time"):
            table.replace_column(name, _written_out(table[name]))
    try:
        table.write(text := io.StringIO(), format="ascii.ecsv", delimiter=",")
    except (TypeError, ValueError) as error:
        remedy = "Leave out the columns that are not needed."
        raise InputError(f"this table cannot be read ({error}).", remedy) from None
    return TextFile("", normalised(text.getvalue().replace("\r\n", "\n")), tabular=True)


def _written_out(time: Any) -> Any:
    time = time.copy(format="isot")
    time.out_subfmt = "*"
    time.precision = _DECIMALS
    time.info.serialize_method["ecsv"] = "formatted_value"
    return time


def _is_parquet(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(len(_PARQUET)) == _PARQUET
    except OSError:
        return False


def _read_parquet(path: Path) -> TextFile:
    if not find_spec("pyarrow"):
        raise InputError("a Parquet file needs Arrow.", "Install it: pip install pyarrow", path)
    import pyarrow
    from pyarrow import parquet

    data = path.read_bytes()
    try:
        file = parquet.ParquetFile(io.BytesIO(data), page_checksum_verification=True)
        if file.metadata.num_rows > MAX_LINES:
            raise InputError(f"this file has more than the limit of {MAX_LINES:,} rows.", "Split it.", path)
        cells = file.read()
        if _ASTROPY_HEADER in (file.schema_arrow.metadata or {}):
            text = _astropy_parquet(data, path)
        else:
            text = TextFile("", normalised(table_bytes(_as_frame(cells.to_pydict())).decode()), tabular=True)
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError, OverflowError):
        raise _damaged(path) from None
    return replace(text, path=str(path), sha256=hashlib.sha256(data).hexdigest())


def _astropy_parquet(data: bytes, path: Path) -> TextFile:
    if not find_spec("astropy"):
        raise InputError("only Astropy can read the units of this file.", "Install it: pip install astropy", path)
    from astropy.table import Table as AstropyTable

    try:
        table = AstropyTable.read(io.BytesIO(data), format="parquet")
    except Exception:  # a damaged header fails in YAML, or in any of the classes that it names
        raise _damaged(path) from None
    return _as_ecsv(table)


def _damaged(path: Path) -> InputError:
    return InputError("this Parquet file is damaged or cut short.", "Copy or write it again.", path)
