"""The CSV tables that we write, and reading them back."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from orekit_iod.core.errors import InputError

_OTHER_OBJECTS = ("follows", "may_follow", "nearest_object", "candidates", "successor", "other")
TEXT_COLUMNS = (
    *("tracklet", "first", "second", "object", "station", "group", "label", "name", "reason", "flags", "file"),
    *_OTHER_OBJECTS,
    "detail",
)
COMMENT_MARKS = ("#", "//", "```")
# From pandas 3.1 on, floats are read exactly without being asked.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_FORMULA = r"('*[=+\-@\t\r])"
_FORMULA_STARTS = tuple("'=+-@\t\r")  # Testing for these first spares most cells the regular expression.
_NEEDS_QUOTES = re.compile(r'[,"\r\n]').search
_ROWS_TOGETHER = 20_000  # whose cells take some ten megabytes as Python's strings


def guard(texts: "pd.Series") -> "pd.Series":
    """Put an apostrophe before text that a spreadsheet would run as a formula. `unguard` undoes it exactly."""
    return _rewrite(texts, f"^{_FORMULA}", r"'\1")


def unguard(texts: "pd.Series") -> "pd.Series":
    return _rewrite(texts, f"^'{_FORMULA}", r"\1")


def _rewrite(texts: "pd.Series", pattern: str, replacement: str) -> "pd.Series":
    suspects = (text for text in texts.unique().tolist() if isinstance(text, str) and text.startswith(_FORMULA_STARTS))
    changes = {text: changed for text in suspects if (changed := re.sub(pattern, replacement, text)) != text}
    return texts.astype(object).map(lambda text: changes.get(text, text)) if changes else texts


def table_bytes(table: pd.DataFrame, *, heading: bool = True) -> bytes:
    """UTF-8 CSV, with every digit of each number, `true` and `false`, and an empty cell where there is no value.

    `DataFrame.to_csv` takes half as long again, which would add seconds to a large catalogue's update.
    """
    # Without quotes, a row that starts like a comment would be read as one.
    starts = table.iloc[:, 0].unique().tolist() if table.shape[1] else ()
    quoting = any(isinstance(text, str) and text.startswith(COMMENT_MARKS) for text in starts)
    parts = [_lines([[_quoted(str(name), quoting)] for name in table])] if heading else []
    for first in range(0, len(table), _ROWS_TOGETHER):
        rows = table.iloc[first : first + _ROWS_TOGETHER]
        parts.append(_lines([_cells(column, quoting) for _, column in rows.items()]))
    return b"".join(parts)


def _cells(column: "pd.Series", quoting: bool) -> list[str]:
    if column.dtype == float:
        return ["" if cell == "nan" else cell for cell in map(repr, column.tolist())]
    if pd.api.types.is_bool_dtype(column):
        column = column.map({True: "true", False: "false"})
    numeric = pd.api.types.is_numeric_dtype(column)
    codes, distinct = pd.factorize((column if numeric else guard(column)).astype(str))
    texts = np.array([_quoted(text, quoting and not numeric) for text in distinct.tolist()] + [""], dtype=object)
    return texts[np.where(column.isna(), -1, codes)].tolist()


def _quoted(text: str, always: bool) -> str:
    return '"' + text.replace('"', '""') + '"' if always or _NEEDS_QUOTES(text) else text


def _lines(columns: list[list[str]]) -> bytes:
    """A row whose only cell is empty gets quotes, or it would be a blank line."""
    rows = (row or '""' for row in map(",".join, zip(*columns, strict=True)))
    return ("\n".join(rows) + "\n").encode()


def bytes_between(path: Path, start: int, stop: int | None) -> bytes:
    with path.open("rb") as file:
        file.seek(start)
        return file.read(-1 if stop is None else stop - start)


def read_table(path: Path, start: int = 0, stop: int | None = None, content: bytes | None = None) -> pd.DataFrame:
    """A table that `table_bytes` wrote, or its rows between two offsets. Names stay text, even `NA` and `007`.

    `content`, if it is given, is read in place of the file.
    """
    try:
        with path.open("rb") if content is None else io.BytesIO(content) as file:
            heading = file.readline()
            file.seek(start)
            source = io.BytesIO(heading * bool(start) + file.read(-1 if stop is None else stop - start))
        header = pd.read_csv(io.BytesIO(heading), nrows=0).columns
        texts = [name for name in header if name in TEXT_COLUMNS]
        blanks = {name: [""] for name in header if name not in texts}
        table = pd.read_csv(source, dtype=dict.fromkeys(texts, str), keep_default_na=False, na_values=blanks, **_EXACT)
    except (OSError, ValueError) as error:
        raise InputError(
            f"this result table cannot be read ({str(error).strip()}).",
            "Restore it, or run the command that wrote it again.",
            path,
        ) from None
    return table.assign(**{name: unguard(table[name]) for name in texts})
