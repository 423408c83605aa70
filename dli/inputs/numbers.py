"""From cells to numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from dli.inputs.rows import TextRow, TextTable
from dli.inputs.text import require_decoded, shown
from dli.numerics.arrays import Matrix

_BATCH_CELLS = 10_000
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u221e": "inf"})
_INFINITY = re.compile(r"[-+]?\.?inf(inity)?", re.IGNORECASE)
_MISSING = re.compile(
    r"[-+.]?nan|<?n/?a>?|null|none|missing|true|false|#+|#n/a|#nv|#[\w/]+[!?]|err:\d+|=\w.*",
    re.IGNORECASE,
)
_LOOKALIKES = str.maketrans("OoIl", "0011")
# "about 2.5" or "2.5 approx".
_HEDGED = re.compile(r"\S+ [-+]?\d+[.,]\d+|[-+]?\d+[.,]\d+ \S+")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'’ \u00a0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’ \u00a0\u202f]\d{3})+(,\d*)?"),
}


def is_word(cell: str) -> bool:
    """Whether the cell is surely a name: not a number, a mistyped one, or a missing one."""
    if _MISSING.fullmatch(cell) or _INFINITY.fullmatch(cell.translate(_SIGNS)):
        return False
    if re.search(r"\d[.,]|[.,]\d", cell) and not re.search(r"[^\W\d_]{2}", cell):
        return False
    if re.search(r"\d", cell) and cell.translate(_LOOKALIKES).isdigit() and cell[0] not in "Il":
        return False
    if _HEDGED.fullmatch(cell):
        return False
    if re.match(r"\W*\d", cell):
        return bool(re.search(r"[^\W\d_]{4}", cell))
    return bool(re.search(r"[^\W\d_]|[\udc80-\udcff%]|[-=*_]{3}", cell))


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return any(_number(cell, mark) is not None for mark in ".,")


def to_matrix(table: TextTable, rows: list[TextRow], first_column: int) -> Matrix:
    """The numbers in rows of equal length, from `first_column` (counted from 0) on."""
    cells = list(chain.from_iterable(row.cells[first_column:] for row in rows))
    mark = "."
    values = _ordinary(cells, mark)
    if values is None and (mark := _decimal_mark(table, rows, first_column)) == ",":
        values = _ordinary(cells, mark)
    if values is None:
        values = np.fromiter(_one_by_one(table, rows, first_column, mark), float, len(cells))
    if mark == "." and table.delimiter != ",":
        _refuse_thousands(table, rows, first_column)
    return values.reshape(len(rows), -1)


def _ordinary(cells: list[str], mark: str) -> Matrix | None:
    """The quick way, for a table in which nothing needs a closer look."""
    values = np.empty(len(cells))
    for start in range(0, len(cells), _BATCH_CELLS):
        batch = slice(start, start + _BATCH_CELLS)
        text = "\0".join(cells[batch])
        if "_" in text or (mark == "," and "." in text):
            return None
        plain = text.replace(mark, ".").replace("\u2212", "-")
        try:
            values[batch] = list(map(float, cells[batch] if plain == text else plain.split("\0")))
        except ValueError:
            return None
    odd = {cells[index] for index in np.flatnonzero(~np.isfinite(values))}
    return values if all(map(_INFINITY.fullmatch, odd)) else None


def _decimal_mark(table: TextTable, rows: list[TextRow], first_column: int) -> str:
    """The first cell that can be read in only one way decides for the table."""
    doubtful: tuple[TextRow, str] | None = None
    for row in rows:
        for cell in row.cells[first_column:]:
            if "," not in cell and "." not in cell:
                continue
            if _EITHER_MARK.fullmatch(cell.translate(_SIGNS)):
                doubtful = doubtful or ((row, cell) if "," in cell else None)
            elif marks := [mark for mark in ".," if _number(cell, mark) is not None]:
                return marks[0]
    if doubtful is None:
        return "."
    row, cell = doubtful
    if table.delimiter == ";":
        return ","
    whole, decimal = cell.replace(",", ""), cell.replace(",", ".")
    raise table.error(f"{shown(cell)} may be {whole} or {decimal}; write one of those", row)


def _refuse_thousands(table: TextTable, rows: list[TextRow], first_column: int) -> None:
    """Among whole numbers, 2.260 may be how much of Europe writes 2260."""
    doubtful: tuple[TextRow, str] | None = None
    any_whole = False
    # Without semicolons it takes a further sign: a needless zero, or neighbours in the hundreds.
    likely = table.delimiter == ";"
    for row in rows:
        for cell in row.cells[first_column:]:
            digits = cell.translate(_SIGNS).lstrip("+-")
            if _EITHER_MARK.fullmatch(digits):
                doubtful = doubtful or (row, cell)
                likely |= digits.endswith("0")
            elif digits.isdigit() and len(digits) <= 3:
                any_whole = True
                likely |= len(digits) == 3
            elif not _INFINITY.fullmatch(digits):
                return
    if doubtful and any_whole and likely:
        row, cell = doubtful
        decimal = cell[:-1] if cell.endswith("0") else f"{cell}0"
        message = f"{shown(cell)} may be {cell.replace('.', '')} or {decimal}; write one of those"
        raise table.error(message, row)


def _one_by_one(
    table: TextTable, rows: list[TextRow], first_column: int, mark: str
) -> Iterator[float]:
    # Grouping is believed only if some cell shows it: otherwise 1.234 among commas is a slip.
    grouped = any("," in cell and "." in cell for row in rows for cell in row.cells[first_column:])
    for row in rows:
        for column, cell in enumerate(row.cells[first_column:], first_column):
            value = _number(cell, mark)
            if value is None or (
                not grouped and mark not in cell and _EITHER_MARK.fullmatch(cell.translate(_SIGNS))
            ):
                require_decoded(cell, table.path, row.line)
                raise table.error(f"column {table.column_number(column)} {_fault(cell, mark)}", row)
            yield value


def _number(cell: str, mark: str) -> float | None:
    text = cell if cell.isascii() else cell.translate(_SIGNS)
    if _INFINITY.fullmatch(text):
        return float(text.replace(".", ""))
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1][0], "")
    if "_" in text or (mark == "," and "." in text):
        return None
    try:
        value = float(text.replace(mark, "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _fault(cell: str, mark: str) -> str:
    if not cell:
        return "is empty; write a number, 0 if that is meant"
    if _number(cell, "," if mark == "." else ".") is not None:
        return f"holds {shown(cell)}, but the table's decimal mark is {mark!r}; use one throughout"
    return f"holds {shown(cell)}, which is not a number; write one such as -1.5 or 2e-3"
