"""Tables of numbers: which rows are headers, which column holds labels, and what is left."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from dli.errors import InputError
from dli.inputs.annotations import holds_units, is_label, remark_columns, without_columns
from dli.inputs.npy import read_npy
from dli.inputs.numbers import is_number, is_word, to_matrix
from dli.inputs.rows import TextRow, TextTable, read_table
from dli.inputs.text import shown, whole_id
from dli.numerics.arrays import Matrix

_LABEL_HEADER = re.compile(
    r"|#|unnamed: 0|index|idx|id|name|label|agent|node|bus|site|row|step",
    re.IGNORECASE,
)
_KEY_HEADER = re.compile(r"index|idx|id|node|bus|step", re.IGNORECASE)
_TIME_HEADER = re.compile(r"t|time|hours?|minutes?|day|period|year", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d+(,\d+([eE][-+]?\d+)?)?")
# No program writes 05 or -0 for an integer.
_SURE_DECIMAL_COMMA = re.compile(r".*,0\d+.*|[-\u2212]0,.*")


class Remarks(NamedTuple):
    """A column of text, with a cell for each row of numbers."""

    heading: str
    cells: list[str]


class Captions(NamedTuple):
    table: TextTable
    # Each with a cell for every column of numbers.
    headers: list[TextRow]
    rows: list[TextRow]
    # Whether each row's first cell is its label.
    labelled: bool
    remarks: list[Remarks]


def read_array(path: Path, *, vector_length: int | None = None) -> Matrix:
    """A `.npy` file in its own shape, or a table as a matrix. There may be inf, but no NaN.

    A caller that needs a vector gives its length, which settles whether that many lines such as
    `1,5` are one column or two.
    """
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    table, headers, rows, _ = _parts(read_table(path))
    if table.delimiter == "," and _is_decimal_comma_column(headers, rows, vector_length):
        table = replace(table, delimiter="\n")
        rows = [TextRow(row.line, [",".join(row.cells)], 1) for row in rows]
    labelled = _has_labels(headers, rows)
    if labelled:
        _refuse_label_without_numbers(table, headers, rows[0])
        _refuse_two_orders(table, headers, rows)
        refuse_total(table, rows, 0)
    _require_rectangle(table, headers, rows)
    _refuse_bare_column_numbers(table, headers, rows)
    return to_matrix(table, rows, first_column=int(labelled))


def read_captions(path: Path) -> Captions:
    """The words around the numbers of a table that `read_array` has accepted."""
    table, headers, rows, remarks = _parts(read_table(path))
    labelled = _has_labels(headers, rows)
    width = len(rows[0].cells) - labelled
    names = [row._replace(cells=row.cells[-width:]) for row in headers if len(row.cells) >= width]
    return Captions(table, names, rows, labelled, remarks)


def _parts(table: TextTable) -> tuple[TextTable, list[TextRow], list[TextRow], list[Remarks]]:
    """The headers and the rows of numbers, both without the columns of remarks; and those."""
    headers, rows = _split_headers(table)
    header = headers[-1] if headers else None
    columns = remark_columns(header, rows)
    if not columns:
        return table, headers, rows, []
    remarks = [
        Remarks(header.cell(column) if header else "", [row.cell(column) for row in rows])
        for column in columns
    ]
    headers, rows = ([without_columns(row, columns) for row in part] for part in (headers, rows))
    return replace(table, skipped=tuple(columns)), headers, rows, remarks


def _split_headers(table: TextTable) -> tuple[list[TextRow], list[TextRow]]:
    """A row with a number in it is never a header, unless it stands over labelled rows."""
    rows = table.rows
    start = next((i for i, row in enumerate(rows) if not only_words(row)), None)
    if start is None:
        if rows:
            raise table.error(f"no row of numbers follows {shown(rows[0].cells[0])}", rows[0])
        raise InputError("the file holds no numbers", file=table.path)
    for at in (start, start - 1):
        if at > 0 and _is_odd_row_of_units(rows[at - 1], rows[at], rows[at + 1 :]):
            return rows[:at], rows[at + 1 :]
    named_already = any(len(row.cells) == len(rows[start].cells) for row in rows[:start])
    if not named_already and _names_columns(rows[start], rows[start + 1 :]):
        start += 1
    return rows[:start], rows[start:]


def _is_odd_row_of_units(header: TextRow, row: TextRow, rest: list[TextRow]) -> bool:
    """One with a dash, a symbol or a gap. A row of words is read as one more header."""
    if not rest or only_words(rest[0]) or not holds_units(row, rest[0]):
        return False
    numeric = [column for column, cell in enumerate(rest[0].cells) if is_number(cell)]
    if not all(header.cell(column) for column in numeric if column):
        return False
    if not only_words(row) or not all(row.cell(column) for column in numeric if column):
        return True
    # A gap over the first column marks labels, unless the header and the values say otherwise.
    name = header.cells[0]
    labels = _LABEL_HEADER.fullmatch(name) or _TIME_HEADER.fullmatch(name) or _counts_up(rest)
    return not row.cells[0] and numeric[0] == 0 and not labels


def _counts_up(rows: list[TextRow]) -> bool:
    try:
        values = [float(row.cells[0].replace(",", ".")) for row in rows]
    except ValueError:
        return False
    rising = len(values) > 2 and all(a < b for a, b in pairwise(values))
    return rising or counts([row.cells[0] for row in rows])


def only_words(row: TextRow) -> bool:
    if len(row.cells) > 1 and re.search(r"\w \w.* \w", row.cells[0]) and is_word(row.cells[0]):
        # A sentence, cut up by its own commas: "Exported on March 3, 2025".
        return all(is_word(cell) or re.fullmatch(r"(19|20)\d\d", cell) for cell in row.cells)
    return all(is_label(cell) for cell in row.cells if cell)


def _names_columns(first: TextRow, rest: list[TextRow]) -> bool:
    """Whether `first` is a header of numbers, as pandas writes: `,0,1,2` over an index."""
    corner, *names = first.cells
    labels = [row.cells[0] for row in rest]
    if not rest or not names or not _LABEL_HEADER.fullmatch(corner):
        return False
    # Without a corner, it may as well be a symmetric matrix whose first cell is empty.
    if corner and names == labels:
        return True
    if all(map(is_label, labels)):
        return not corner or counts(names)
    return counts(names) and counts(labels)


def counts(cells: list[str]) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in (0, 1))


def _is_decimal_comma_column(
    headers: list[TextRow], rows: list[TextRow], length: int | None
) -> bool:
    if any(row.width > 2 for row in rows) or (headers and len(headers[-1].cells) == 2):
        return False
    lines = [",".join(row.cells) for row in rows]
    if not all(map(_DECIMAL_COMMA.fullmatch, lines)):
        return False
    # With 0, 1, 2, … before the commas, it may as well be an index and integers.
    expected = len(rows) == length and not counts([row.cells[0] for row in rows])
    return expected or any(map(_SURE_DECIMAL_COMMA.fullmatch, lines))


def _has_labels(headers: list[TextRow], rows: list[TextRow]) -> bool:
    width = max(len(row.cells) for row in rows)
    if width < 2:
        return False
    if all(is_label(row.cells[0]) for row in rows):
        return True
    names = headers[-1].cells if headers else []
    column = [row.cells[0] for row in rows]
    if len(names) == width - 1 > 1:
        # R leaves out the corner above its row numbers.
        return len(rows) > 1 and counts(column)
    if len(names) != width or not _LABEL_HEADER.fullmatch(names[0]):
        return False
    if _KEY_HEADER.fullmatch(names[0]):
        column = list(map(whole_id, column))
    keys = all(cell.isdigit() or is_label(cell) for cell in column)
    return not names[0] or (keys and len(set(column)) == len(column))


def _refuse_label_without_numbers(table: TextTable, headers: list[TextRow], first: TextRow) -> None:
    """Such a row looks like a title, but stands under the header or right above the data."""
    if not headers or len(headers[-1].cells) > 1:
        return
    *above, row = headers
    under_header = any(len(other.cells) == len(first.cells) for other in above)
    adjacent = row.line + 1 == first.line and row.width > 1
    if under_header or (adjacent and row.cells[0].count(" ") == first.cells[0].count(" ")):
        message = f"{shown(row.cells[0])} has no numbers; fill them in, or put '# ' before a title"
        raise table.error(message, row)


def _refuse_two_orders(table: TextTable, headers: list[TextRow], rows: list[TextRow]) -> None:
    labels = [row.cells[0] for row in rows]
    names = headers[-1].cells[-len(rows) :] if headers else []
    if names != labels and sorted(names) == sorted(labels):
        message = "the columns are in another order than the rows; put both in the agents' order"
        raise table.error(message, headers[-1])


def refuse_total(table: TextTable, rows: list[TextRow], column: int) -> None:
    """Under rows of times or steps, a spreadsheet's total would pass for one more of them."""
    *above, last = ("".join(row.cells[column : column + 1]) for row in rows)
    if above and _TOTAL.fullmatch(last) and not any(cell[:1].isalpha() for cell in above):
        raise table.error(f"{shown(last)} sums up the rows above it; delete this row", rows[-1])


def _require_rectangle(table: TextTable, headers: list[TextRow], rows: list[TextRow]) -> None:
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda cells: (widths[cells], cells))
    model = next(row for row in rows if len(row.cells) == width)
    if model.width > width:
        model = max(rows, key=lambda row: len(row.cells) if len(row.cells) <= model.width else 0)
    if headers and len(model.cells) < len(headers[-1].cells) <= model.width:
        model = headers[-1]
    for row in rows:
        require_width(table, row, len(model.cells), model)


def require_width(table: TextTable, row: TextRow, width: int, model: TextRow) -> None:
    count = len(row.cells)
    if count == width:
        return
    if count < width <= row.width:
        column = table.column_number(count)
        raise table.error(f"column {column} is empty; write a number, 0 if that is meant", row)
    message = f"the row has {count} cell{'s' * (count > 1)}, but line {model.line} has {width}"
    if table.delimiter == "," and all(re.fullmatch(r"[-+]?\d+", cell) for cell in row.cells):
        message += "; if the commas are decimal marks, write points instead"
    raise table.error(message, row)


def _refuse_bare_column_numbers(
    table: TextTable, headers: list[TextRow], rows: list[TextRow]
) -> None:
    first, *rest = rows
    if headers or not rest or len(first.cells) < 3 or first.cells[0] != "0":
        return
    integers = (cell.lstrip("-").isdigit() for row in rest for cell in row.cells)
    if counts(first.cells) and not any(integers):
        message = "0, 1, 2, … may be column numbers or data; delete the row, or write 0.0"
        raise table.error(message, first)
