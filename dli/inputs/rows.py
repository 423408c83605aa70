"""From delimited text to rows of cells, whatever the delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from dli import limits
from dli.errors import InputError
from dli.inputs.text import decode, line_error, shown

# In order of precedence: beside a tab or a semicolon, a comma is a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.IGNORECASE)
# A spreadsheet's #N/A or ##### is a cell, not a comment. A Markdown fence counts as one.
_COMMENT = re.compile(r"\s*(#{1,2}(\s|$)|```\w*\s*$)")
_QUOTED = re.compile(r'"[^"]*"')
_PADDED = re.compile(r"\s([,;|])|([,;|])\s")
_SPACES = re.compile(r"[ \t]+")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\u202a-\u202e]")
_SAMPLE_LINES = 50


class TextRow(NamedTuple):
    line: int
    # Stripped, and without the empty ones at the end.
    cells: list[str]
    # The number of cells, counting the empty ones at the end.
    width: int

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class TextTable:
    path: Path
    # A newline where the table has a single column.
    delimiter: str
    rows: list[TextRow]
    # The file's columns, in rising order, that a reader has cut out of its rows.
    skipped: tuple[int, ...] = ()

    def column_number(self, column: int) -> int:
        """The file's number, from 1, of the column that a reader has at this index."""
        for skipped in self.skipped:
            column += skipped <= column
        return column + 1

    def error(self, message: str, row: TextRow) -> InputError:
        return line_error(message, self.path, row.line)


def read_table(path: Path) -> TextTable:
    """The rows that hold anything, without comments or an empty margin on the left."""
    text = decode(path)
    if not text.isascii():
        text = _INVISIBLE.sub("", text)
    _require_within(text.count("\n"), limits.TABLE_LINES, "lines", path)
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    del text
    if declared := _DECLARATION.match(lines[0]):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _delimiter(lines)
    if delimiter == " ":
        lines = [_single_spaced(line) for line in lines]
    cells = sum(line.count(delimiter) + 1 for line in lines if line)
    _require_within(cells, limits.TABLE_CELLS, "cells", path)
    return TextTable(path, delimiter, _without_margin(list(_rows(lines, delimiter, path))))


def _require_within(count: int, limit: int, what: str, path: Path) -> None:
    if count > limit:
        raise InputError(
            f"the table has {count:,} {what} and the limit is {limit:,}; "
            "keep large arrays in .npy files",
            file=path,
        )


def _delimiter(lines: list[str]) -> str:
    """The one that most of the last lines use: the first lines may be titles, and hold anything."""
    sample = list(islice((line for line in reversed(lines) if line.strip()), _SAMPLE_LINES))
    with_digits = [line for line in sample if re.match(r"\W*\d", line[:100])]
    if 2 * len(with_digits) >= len(sample):
        sample = with_digits
    votes = Counter(map(_line_delimiter, sample))
    return max(votes, key=lambda mark: (votes[mark], mark != "\n"), default="\n")


def _single_spaced(line: str) -> str:
    if "\u00a0" in line or "\u202f" in line:
        # These group digits, and str.split would cut a number in two at them.
        return _SPACES.sub(" ", line.strip(), count=limits.TABLE_CELLS)
    return " ".join(line.split(maxsplit=limits.TABLE_CELLS))


def _line_delimiter(line: str) -> str:
    bare = _QUOTED.sub("x", line[:10_000])
    # A tab at either end, or beside another delimiter, is stray space.
    bare = _PADDED.sub(r"\1\2", re.sub(r"\s*\t\s*", "\t", _SPACES.sub(_one_space, bare).strip()))
    return next((mark for mark in _DELIMITERS if mark in bare), "\n")


def _one_space(spaces: re.Match[str]) -> str:
    return "\t" if "\t" in spaces[0] else " "


def _rows(lines: list[str], delimiter: str, path: Path) -> Iterator[TextRow]:
    remaining = enumerate(lines, 1)
    for number, line in remaining:
        if '"' in line:
            raw = _quoted_cells(line, remaining, delimiter, path, number)
        else:
            raw = line.split(delimiter)
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield TextRow(number, cells, len(raw))
        elif line.strip() == '""' and delimiter == "\n" and not _before_word(lines, number):
            # This is how pandas writes a missing value in a single column.
            raise line_error("the cell is empty; fill it in or delete the line", path, number)


def _before_word(lines: list[str], number: int) -> bool:
    return number < len(lines) and lines[number].lstrip('" ')[:1].isalpha()


def _quoted_cells(
    line: str, remaining: Iterator[tuple[int, str]], delimiter: str, path: Path, number: int
) -> list[str]:
    """One record, which takes further lines from `remaining` while a quote is open."""

    def source() -> Iterator[str]:
        yield line + "\n"
        for _, following in remaining:
            yield following + "\n"
        raise csv.Error

    # The text holds no zero byte, so that delimiter splits nothing.
    separator = "\0" if delimiter == "\n" else delimiter
    try:
        return next(csv.reader(source(), delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError):
        message = f"a quote in {shown(line)} is never closed; close or delete it"
        raise line_error(message, path, number) from None


def _without_margin(rows: list[TextRow]) -> list[TextRow]:
    if any(row.cells[0] for row in rows):
        return rows
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [TextRow(row.line, row.cells[margin:], row.width - margin) for row in rows]
