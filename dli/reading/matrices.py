"""Tables of numbers: which rows are headers, which column holds labels, and what is left."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from dli.arrays import Matrix
from dli.errors import InputError, listing
from dli.reading.npy import read_npy
from dli.reading.numbers import is_word, to_matrix
from dli.reading.rows import Row, Table, read_table
from dli.reading.text import require_decoded, shown

_LABEL_HEADER = re.compile(
    r"|#|unnamed: 0|index|idx|id|name|label|agent|node|bus|site|row|step",
    re.IGNORECASE,
)
_DATE_OR_TIME = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?|\d\d?:\d\d(:\d\d)?"
)
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d+(,\d+([eE][-+]?\d+)?)?")
# No program writes 05 or -0 for an integer.
_SURE_DECIMAL_COMMA = re.compile(r".*,0\d+.*|[-\u2212]0,.*")


def read_array(path: Path, *, vector_length: int | None = None) -> Matrix:
    """A `.npy` file in its own shape, or a table as a matrix. There may be inf, but no NaN.

    A caller that needs a vector gives its length, which settles whether that many lines such as
    `1,5` are one column or two.
    """
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    table = read_table(path)
    headers, rows = _split_headers(table)
    if table.delimiter == "," and _is_decimal_comma_column(headers, rows, vector_length):
        table = replace(table, delimiter="\n")
        rows = [Row(row.line, [",".join(row.cells)], 1) for row in rows]
    labelled = _has_labels(headers, rows)
    if labelled:
        _refuse_label_without_numbers(table, headers, rows[0])
        _refuse_two_orders(table, headers, rows)
    _require_rectangle(table, headers, rows)
    _refuse_bare_column_numbers(table, headers, rows)
    return to_matrix(table, rows, first_column=int(labelled))


def read_labelled_matrix(path: Path) -> tuple[list[str], Matrix]:
    """The names in a square table's first row, and its numbers with the rows in that order."""
    table = read_table(path)
    header, rows = _split_names(table)
    # The corner is empty, holds a caption, or (from R) is left out.
    cornerless = len(header.cells) == len(rows) and len(rows[0].cells) == len(rows) + 1
    names = header.cells if cornerless and header.cells[0] else header.cells[1:]
    columns = _positions(table, [(name, header) for name in names], "column")
    positions = _positions(table, [(row.cells[0], row) for row in rows], "row")
    for row in rows:
        if row.cells[0] not in columns:
            message = f"{shown(row.cells[0])} is not among the columns on line {header.line}"
            raise table.error(f"{message}: {listing(map(shown, names))}", row)
        _require_width(table, row, len(names) + 1, header)
    if absent := [name for name in names if name not in positions]:
        raise table.error(f"there is no row for {listing(map(shown, absent))}; add one", header)
    return names, to_matrix(table, rows, first_column=1)[[positions[name] for name in names]]


def _split_headers(table: Table) -> tuple[list[Row], list[Row]]:
    """A row with a number in it is never a header, unless it stands over labelled rows."""
    rows = table.rows
    start = next((i for i, row in enumerate(rows) if not _only_words(row)), None)
    if start is None:
        if rows:
            raise table.error(f"no row of numbers follows {shown(rows[0].cells[0])}", rows[0])
        raise InputError("the file holds no numbers", file=table.path)
    named_already = any(len(row.cells) == len(rows[start].cells) for row in rows[:start])
    if not named_already and _names_columns(rows[start], rows[start + 1 :]):
        start += 1
    return rows[:start], rows[start:]


def _only_words(row: Row) -> bool:
    if len(row.cells) > 1 and re.search(r"\w \w.* \w", row.cells[0]) and is_word(row.cells[0]):
        # A sentence, cut up by its own commas: "Exported on March 3, 2025".
        return all(is_word(cell) or re.fullmatch(r"(19|20)\d\d", cell) for cell in row.cells)
    return all(_is_label(cell) for cell in row.cells if cell)


def _names_columns(first: Row, rest: list[Row]) -> bool:
    """Whether `first` is a header of numbers, as pandas writes: `,0,1,2` over an index."""
    corner, *names = first.cells
    labels = [row.cells[0] for row in rest]
    if not rest or not names or not _LABEL_HEADER.fullmatch(corner):
        return False
    # Without a corner, it may as well be a symmetric matrix whose first cell is empty.
    if corner and names == labels:
        return True
    if all(map(_is_label, labels)):
        return not corner or _counts(names)
    return _counts(names) and _counts(labels)


def _counts(cells: list[str]) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in (0, 1))


def _is_label(cell: str) -> bool:
    return bool(cell) and (is_word(cell) or bool(_DATE_OR_TIME.fullmatch(cell)))


def _is_decimal_comma_column(headers: list[Row], rows: list[Row], length: int | None) -> bool:
    if any(row.width > 2 for row in rows) or (headers and len(headers[-1].cells) == 2):
        return False
    lines = [",".join(row.cells) for row in rows]
    if not all(map(_DECIMAL_COMMA.fullmatch, lines)):
        return False
    # With 0, 1, 2, … before the commas, it may as well be an index and integers.
    expected = len(rows) == length and not _counts([row.cells[0] for row in rows])
    return expected or any(map(_SURE_DECIMAL_COMMA.fullmatch, lines))


def _has_labels(headers: list[Row], rows: list[Row]) -> bool:
    width = max(len(row.cells) for row in rows)
    if width < 2:
        return False
    if all(_is_label(row.cells[0]) for row in rows):
        return True
    names = headers[-1].cells if headers else []
    column = [row.cells[0] for row in rows]
    if len(names) == width - 1 > 1:
        # R leaves out the corner above its row numbers.
        return len(rows) > 1 and _counts(column)
    if len(names) != width or not _LABEL_HEADER.fullmatch(names[0]):
        return False
    keys = all(cell.isdigit() or _is_label(cell) for cell in column)
    return not names[0] or (keys and len(set(column)) == len(column))


def _refuse_label_without_numbers(table: Table, headers: list[Row], first: Row) -> None:
    """Such a row looks like a title, but stands under the header or right above the data."""
    if not headers or len(headers[-1].cells) > 1:
        return
    *above, row = headers
    under_header = any(len(other.cells) == len(first.cells) for other in above)
    adjacent = row.line + 1 == first.line and row.width > 1
    if under_header or (adjacent and row.cells[0].count(" ") == first.cells[0].count(" ")):
        message = f"{shown(row.cells[0])} has no numbers; fill them in, or put '# ' before a title"
        raise table.error(message, row)


def _refuse_two_orders(table: Table, headers: list[Row], rows: list[Row]) -> None:
    labels = [row.cells[0] for row in rows]
    names = headers[-1].cells[-len(rows) :] if headers else []
    if names != labels and sorted(names) == sorted(labels):
        message = "the columns are in another order than the rows; put both in the agents' order"
        raise table.error(message, headers[-1])


def _require_rectangle(table: Table, headers: list[Row], rows: list[Row]) -> None:
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda cells: (widths[cells], cells))
    model = next(row for row in rows if len(row.cells) == width)
    if model.width > width:
        model = max(rows, key=lambda row: len(row.cells) if len(row.cells) <= model.width else 0)
    if headers and len(model.cells) < len(headers[-1].cells) <= model.width:
        model = headers[-1]
    for row in rows:
        _require_width(table, row, len(model.cells), model)


def _require_width(table: Table, row: Row, width: int, model: Row) -> None:
    count = len(row.cells)
    if count == width:
        return
    if count < width <= row.width:
        raise table.error(f"column {count + 1} is empty; write a number, 0 if that is meant", row)
    message = f"the row has {count} cell{'s' * (count > 1)}, but line {model.line} has {width}"
    if table.delimiter == "," and all(re.fullmatch(r"[-+]?\d+", cell) for cell in row.cells):
        message += "; if the commas are decimal marks, write points instead"
    raise table.error(message, row)


def _refuse_bare_column_numbers(table: Table, headers: list[Row], rows: list[Row]) -> None:
    first, *rest = rows
    if headers or not rest or len(first.cells) < 3 or first.cells[0] != "0":
        return
    integers = (cell.lstrip("-").isdigit() for row in rest for cell in row.cells)
    if _counts(first.cells) and not any(integers):
        message = "0, 1, 2, … may be column numbers or data; delete the row, or write 0.0"
        raise table.error(message, first)


def _split_names(table: Table) -> tuple[Row, list[Row]]:
    """The header is the first row that names one of the rows below it; titles come before."""
    rows = table.rows
    last_rows = {row.cells[0]: index for index, row in enumerate(rows)}
    # A header may be in another letter case than the rows, whose spelling counts.
    spelt = {name.casefold(): name for name in last_rows}
    for index, row in enumerate(rows):
        names = [
            cell if cell in last_rows else spelt.get(cell.casefold(), cell) for cell in row.cells
        ]
        if any(last_rows.get(name, -1) > index for name in names[1:] if name):
            return row._replace(cells=names), rows[index + 1 :]
        if not _only_words(row):
            break
    raise InputError(
        "the first row and the first column must hold the same names, as in ',a,b' "
        "over 'a,0,12' and 'b,12,0'",
        file=table.path,
        key=f"line {rows[0].line}" if rows else None,
    )


def _positions(table: Table, names: list[tuple[str, Row]], what: str) -> dict[str, int]:
    positions: dict[str, int] = {}
    for name, row in names:
        require_decoded(name, table.path, row.line)
        if not name:
            raise table.error(f"a {what} has no name; give it one", row)
        if name in positions:
            raise table.error(f"there is a second {what} named {shown(name)}; keep one", row)
        positions[name] = len(positions)
    return positions
