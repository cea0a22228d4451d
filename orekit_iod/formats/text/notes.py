"""What a reader has to say of the lines that it left out, or doubts."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from orekit_iod.core.arrays import Flags
from orekit_iod.core.errors import InputError, place
from orekit_iod.formats.text.files import TextFile, quoted

log = logging.getLogger(__name__)
LOGGED_NOTES = 20
MAX_NOTES = 100_000


def located(cause: str, remedy: str, path: str, line: int = 0) -> InputError:
    """An error at a line of a file or, where there is no path, at a row of a DataFrame."""
    if line and not path:
        return InputError(f"row {line} of the table: {cause}", remedy)
    return InputError(cause, remedy, path, int(line))


class Notes:
    """The lines that were left out, and warnings about those that were not."""

    def __init__(self) -> None:
        self.faults: list[tuple[str, str, str, int]] = []
        self.warnings: list[str] = []
        self.unlisted = 0
        self._said = set[tuple[str, str]]()

    def leave_out(self, cause: str, remedy: str, path: str, line: int) -> None:
        if len(self.faults) < MAX_NOTES:
            self.faults.append((cause, remedy, path, int(line)))
        else:
            self.unlisted += 1

    def warn(self, text: str, path: str = "", line: int = 0) -> None:
        self.warnings.append(place(path, int(line)) + text)

    def warn_once(self, text: str, path: str, line: int = 0) -> None:
        """A warning that many lines of a file may call for, at the first of them."""
        if (text, path) not in self._said and len(self._said) < MAX_NOTES:
            self._said.add((text, path))
            self.warn(text, path, line)

    def has_faults(self, path: str) -> bool:
        """Whether a line of this file was left out for something that can be mended, and not as withdrawn or idle."""
        return bool(self.unlisted) or any(fault[1] for fault in self.faults if fault[2] == path)

    def warn_of_code_page(self, file: TextFile, texts: Iterable[str]) -> None:
        """A guessed code page matters only where it touches the `texts` that are used."""
        if file.guessed and (odd := next((text for text in texts if not text.isascii()), None)):
            text = (
                f"this file is not Unicode. As Windows-1252 it holds {quoted(odd)}; if that is wrong, give --encoding."
            )
            self.warn(text, file.path)

    def reject(self, points: pd.DataFrame, bad: Flags, cause: Callable[[int], str], remedy: str) -> pd.DataFrame:
        """`points` without the `bad` rows, each of which gets a note. `cause` is given the row's position."""
        rows = np.flatnonzero(bad)
        if not len(rows):
            return points
        listed = rows[: MAX_NOTES - len(self.faults)]
        for row, path, line in zip(listed, points["file"].iloc[listed], points["line"].iloc[listed], strict=True):
            self.leave_out(cause(row), remedy, path, line)
        self.unlisted += len(rows) - len(listed)
        return points[~bad].reset_index(drop=True)

    def refusal(self, path: str, verdict: str) -> InputError:
        """The first of a file's commonest kind of fault, as an error that ends with `verdict`."""
        faults = [fault for fault in self.faults if fault[2] == path]
        if not faults:
            return InputError("there are no observations here.", "Check that this is the right file, in full.", path)
        commonest = Counter(fault[1] for fault in faults).most_common(1)[0][0]
        cause, remedy, _, line = next(fault for fault in faults if fault[1] == commonest)
        return located(f"{cause} {verdict}", remedy, path, line)

    def publish(self) -> tuple[str, ...]:
        """All the notes, with the first few logged as warnings."""
        texts = list(dict.fromkeys(self.warnings))
        for cause, remedy, path, line in sorted(self.faults, key=lambda fault: fault[2:]):
            texts.append(f"{located(cause, '', path, line)} Left out. {remedy}".rstrip())
        if self.unlisted:
            texts.insert(0, f"{self.unlisted:,} lines were left out beyond the {MAX_NOTES:,} that are listed.")
        for text in texts[:LOGGED_NOTES]:
            log.warning(text)
        if len(texts) > LOGGED_NOTES:
            log.warning(f"there are {len(texts) - LOGGED_NOTES:,} more such notes; orekit-iod convert lists them all.")
        return tuple(texts)
