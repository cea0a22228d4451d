"""Cutting the lines under a header into cells, with the line of each row."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, repeat
from typing import TypeAlias

import numpy as np

from orekit_iod.core.arrays import Ints
from orekit_iod.core.errors import InputError
from orekit_iod.formats.text.cells import COMMENT_MARKS
from orekit_iod.formats.text.files import TextFile
from orekit_iod.formats.text.notes import Notes

Block: TypeAlias = tuple[Ints, list[list[str]]]
COMMENTED = "this row is a comment."
_BLOCK_LINES = 500  # short-lived rows spare the garbage collector
_SPACES = frozenset(filter(str.isspace, map(chr, range(128))))


@dataclass(frozen=True)
class RowSplitter:
    """The cells at `positions` are wanted. A row may end early, but not before it has `least` cells."""

    source: TextFile
    separator: str
    header: list[str]
    positions: list[int]
    least: int
    notes: Notes

    @property
    def width(self) -> int:
        return max(position for position, text in enumerate(self.header, 1) if text)

    def blocks(self, skip: int) -> Iterator[Block]:
        """Line numbers and trimmed columns of the rows after the first `skip` lines, some hundreds at a time."""
        lines = islice(self.source.each_line(), skip, None)
        if self.separator == " " or '"' in self.source.text:
            yield from self._careful_blocks(lines, skip)
            return
        while block := list(islice(lines, _BLOCK_LINES)):
            columns = self._regular_columns(block)
            if columns:
                yield np.arange(len(block)) + skip + 1, columns
            else:
                yield from self._careful_blocks(block, skip)
            skip += len(block)

    def _regular_columns(self, lines: list[str]) -> list[list[str]] | None:
        """The columns of lines that are all plain data rows, at a tenth of the cost of going row by row."""
        size = len(self.header)
        text = self.separator.join(lines)
        counts = set(map(str.count, lines, repeat(self.separator)))
        if counts != {size - 1} or size != self.width or any(mark in text for mark in COMMENT_MARKS):
            return None
        cells = text.split(self.separator)
        if not text.isascii() or any(space in text for space in _SPACES - {self.separator}):
            cells = list(map(str.strip, cells))
        if not {"", *self.header}.isdisjoint(cells[::size]):
            return None
        return [cells[position::size] for position in self.positions]

    def _careful_blocks(self, lines: Iterable[str], skip: int) -> Iterator[Block]:
        rows = self._rows(lines, skip)
        while block := list(islice(rows, _BLOCK_LINES)):
            columns = [[cells[position].strip() for _, cells in block] for position in self.positions]
            yield np.array([line for line, _ in block]), columns

    def _rows(self, lines: Iterable[str], skip: int) -> Iterator[tuple[int, list[str]]]:
        width = self.width
        titles = set(self.header) - {""}
        end = skip
        reader = csv.reader(self._uncommented(lines, skip), delimiter=self.separator, skipinitialspace=True)
        try:
            for cells in reader:
                line = end + 1
                end = skip + reader.line_num
                if (end > line or (cells and cells[-1].endswith("\n"))) and self._swallows_rows(cells):
                    raise self._open_quote(line)
                if not cells or (not cells[0].strip() and not "".join(cells).strip()):
                    continue
                if cells[0].strip() in titles and {cell.strip() for cell in cells} >= titles:
                    if [cell.strip() for cell in cells[:width]] != self.header[:width]:
                        raise InputError("the columns change order here.", "Split the file.", self.source.path, line)
                elif len(cells) == width:
                    yield line, cells
                elif len(cells) < self.least or "".join(cells[width:]).strip():
                    cause = f"this row has {len(cells)} cells where the header has {width}."
                    remedy = "Give one cell for each column, and put quotes round any that holds the separator."
                    self.notes.leave_out(cause, remedy, self.source.path, line)
                else:
                    yield line, cells + [""] * (width - len(cells))
        except csv.Error:
            raise self._open_quote(end + 1) from None

    def _swallows_rows(self, cells: list[str]) -> bool:
        """Whether a row of several lines comes from a stray quotation mark, and not from a long remark."""
        return any(
            "\n" in cell and (position in self.positions or cell.count(self.separator) >= self.width - 1)
            for position, cell in enumerate(cells)
        )

    def _open_quote(self, line: int) -> InputError:
        cause = "a quotation mark is not closed on this line, so a cell runs on into the next."
        return InputError(cause, "Close or remove the mark, and keep each row on one line.", self.source.path, line)

    def _uncommented(self, lines: Iterable[str], skip: int) -> Iterator[str]:
        """Comments are blanked, not dropped, so that the count of lines holds."""
        spaced = self.separator == " "
        separators = self.width - 1
        for number, line in enumerate(lines, skip + 1):
            if line.lstrip().startswith(COMMENT_MARKS):
                if not spaced and line.count(self.separator) == separators and sum(map(str.isdigit, line)) > 3:
                    remedy = "If it is data, put quotes round its first cell."
                    self.notes.leave_out(COMMENTED, remedy, self.source.path, number)
                line = ""
            yield (line.replace("\t", " ").strip() if spaced else line) + "\n"
