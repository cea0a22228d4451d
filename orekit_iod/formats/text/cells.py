"""The CSV tables that we write, and reading them back."""

import csv
import io
import re
from pathlib import Path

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


def guard(texts: "pd.Series") -> "pd.Series":
    """Put an apostrophe before text that a spreadsheet would run as a formula. `unguard` undoes it exactly."""
    return _rewrite(texts, f"^{_FORMULA}", r"'\1")


def unguard(texts: "pd.Series") -> "pd.Series":
    return _rewrite(texts, f"^'{_FORMULA}", r"\1")


def _rewrite(texts: "pd.Series", pattern: str, replacement: str) -> "pd.Series":
    suspects = (text for text in texts.unique().tolist() if isinstance(text, str) and text.startswith(_FORMULA_STARTS))
    changes = {text: changed for text in suspects if (changed := re.sub(pattern, replacement, text)) != text}
    return texts.astype(object).map(lambda text: changes.get(text, text)) if changes else texts


def table_bytes(table: pd.DataFrame) -> bytes:
    """UTF-8 CSV, with every digit of each number, `true` and `false`, and an empty cell where there is no value."""
    columns = {}
    for name, column in table.items():
        if pd.api.types.is_bool_dtype(column):
            columns[name] = column.map({True: "true", False: "false"})
        elif column.dtype == float:
            columns[name] = column.astype(object)  # Python prints the same digits as NumPy, in half the time.
        else:
            columns[name] = column if pd.api.types.is_numeric_dtype(column) else guard(column)
    guarded = pd.DataFrame(columns)
    # Without quotes, a row that starts like a comment would be read as one.
    starts = guarded.iloc[:, 0].unique() if columns else ()
    commented = any(isinstance(text, str) and text.startswith(COMMENT_MARKS) for text in starts)
    quoting = csv.QUOTE_NONNUMERIC if commented else csv.QUOTE_MINIMAL
    return str(guarded.to_csv(index=False, lineterminator="\n", quoting=quoting)).encode()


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
