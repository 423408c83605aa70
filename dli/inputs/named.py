"""Tables whose columns are found by their names, wherever they stand."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dli.errors import InputError, listing
from dli.inputs.annotations import is_label, is_unit, may_be_unit
from dli.inputs.matrices import counts, only_words, refuse_total, require_width
from dli.inputs.numbers import is_word, to_matrix
from dli.inputs.rows import TextRow, TextTable, read_table
from dli.inputs.text import require_decoded, shown, whole_id
from dli.numerics.arrays import Matrix

_MOST_TITLES = 50
# What a row of units may say of a column, each with the factor to the unit that is wanted.
Units = Mapping[str, float]


def read_columns(path: Path, units: Mapping[str, Units]) -> Matrix:
    """The finite numbers under these lower-case headings. Other columns may hold anything."""
    return _named_columns(read_table(path), units, None)[1]


def read_labelled_columns(
    path: Path, label: str, units: Mapping[str, Units]
) -> tuple[list[tuple[str, int]], Matrix]:
    """As `read_columns`, after each row's text under the heading `label`, with its line."""
    return _named_columns(read_table(path), units, label)


def _named_columns(
    table: TextTable, units: Mapping[str, Units], label: str | None
) -> tuple[list[tuple[str, int]], Matrix]:
    names = list(units)
    needed = [label, *names] if label else names
    header, stated, rows = _split_headings(table, needed)
    headings = [cell.casefold() for cell in header.cells]
    # R leaves out the corner above its row numbers.
    if len(rows) > 1 and all(len(row.cells) == len(headings) + 1 for row in rows):
        headings = ["", *headings] if counts([row.cells[0] for row in rows]) else headings
    if repeated := [name for name in needed if headings.count(name) > 1]:
        raise table.error(f"there is a second column named {repeated[0]!r}; keep one", header)
    columns = [headings.index(name) for name in names]
    for column in set(range(len(headings))).difference(columns):
        refuse_total(table, rows, column)
    numbers = _numbers(table, header, rows, columns, len(headings))
    if stated:
        places = [cell.casefold() for cell in header.cells]
        numbers *= [_factor(table, stated, places.index(n), n, units[n]) for n in names]
    for row, column in np.argwhere(np.isinf(numbers))[:1]:
        raise table.error(f"{names[column]} is infinite; write a finite number", rows[row])
    labels = [(row.cell(headings.index(label)), row.line) for row in rows] if label else []
    return labels, numbers


def read_labelled_matrix(path: Path) -> tuple[list[str], Matrix]:
    """The names in a square table's first row, and its numbers with the rows in that order."""
    table = read_table(path)
    at = _names_column(table.rows)
    header, rows = _split_names(table, at)
    labels = [row.cell(at) for row in rows]
    headings = header.cells
    # The corner is empty, holds a caption, or (from R) is left out.
    if at == 0 and headings[0] and len(rows[0].cells) == len(headings) + 1:
        cornerless = len(headings) == len(rows) or headings[0] in labels
        headings = ["", *headings] if cornerless else headings
    positions = _positions(table, list(zip(labels, rows, strict=True)), "row")
    columns = [
        column
        for column, name in enumerate(headings)
        if column != at and (name in positions or not _is_remark(rows, column, labels))
    ]
    names = list(_positions(table, [(headings[column], header) for column in columns], "column"))
    for label, row in zip(labels, rows, strict=True):
        if label not in names:
            message = f"{shown(label)} is not among the columns on line {header.line}"
            raise table.error(f"{message}: {listing(map(shown, names))}", row)
    if absent := [name for name in names if name not in positions]:
        raise table.error(f"there is no row for {listing(map(shown, absent))}; add one", header)
    numbers = _numbers(table, header, rows, columns, len(headings))
    return names, numbers[[positions[name] for name in names]]


def _numbers(
    table: TextTable, header: TextRow, rows: list[TextRow], columns: list[int], width: int
) -> Matrix:
    """These columns of rows that are `width` cells wide, but for remarks at their ends."""
    kept = sorted(columns)
    picked = []
    for row in rows:
        remarks = all(is_label(cell) for cell in row.cells[width:] if cell)
        if not remarks or len(row.cells) <= kept[-1] or row.width < width:
            require_width(table, row, width, header)
        picked.append(row._replace(cells=[row.cells[column] for column in kept]))
    table = replace(table, skipped=tuple(sorted(set(range(width)).difference(kept))))
    return to_matrix(table, picked, first_column=0)[:, np.searchsorted(kept, columns)]


def _factor(table: TextTable, row: TextRow, column: int, name: str, units: Units) -> float:
    unit = row.cell(column).strip("[]() ")
    factors = {known.casefold(): factor for known, factor in units.items()}
    if not is_unit(unit) and may_be_unit(unit):
        return 1
    if unit.casefold() not in factors:
        raise table.error(f"{name} cannot be in {shown(unit)}; use {' or '.join(units)}", row)
    return factors[unit.casefold()]


def _split_headings(
    table: TextTable, names: Sequence[str]
) -> tuple[TextRow, TextRow | None, list[TextRow]]:
    """The row that holds all the names, any row of units below it, and the rest."""
    wanted = " and ".join(names)
    for index, header in enumerate(table.rows[:_MOST_TITLES]):
        headings = [cell.casefold() for cell in header.cells]
        if not set(names) <= set(headings):
            continue
        units, rows = None, table.rows[index + 1 :]
        if rows and _gives_units(rows[0], [headings.index(name) for name in names]):
            units, *rows = rows
        if not rows:
            raise table.error(f"no row of numbers follows {wanted}", header)
        return header, units, rows
    words = [row for row in table.rows[:_MOST_TITLES] if only_words(row)]
    found = f", not {listing(map(shown, words[-1].cells))}" if words else ""
    raise InputError(f"needs columns headed {wanted}{found}", file=table.path)


def _gives_units(row: TextRow, columns: list[int]) -> bool:
    units = [row.cell(column) for column in columns]
    # Dashes beside a word may be values that are missing, unless that is a unit in brackets.
    sure = any(map(is_unit, units)) or any(cell.startswith("[") for cell in row.cells)
    sure |= not any(map(is_unit, row.cells)) and all(map(may_be_unit, row.cells))
    dated = any(cell[:1].isdigit() and not is_unit(cell) for cell in row.cells)
    return sure and not dated and all(map(may_be_unit, units))


def _names_column(rows: list[TextRow]) -> int:
    """The first column, unless it is another whose words come up again as headings."""
    headings = {
        cell.casefold(): column
        for row in rows[:_MOST_TITLES]
        if only_words(row)
        for column, cell in enumerate(row.cells)
    }
    for column, cell in enumerate(rows[-1].cells if rows else ()):
        if is_word(cell) and headings.get(cell.casefold(), column) != column:
            return column
    return 0


def _split_names(table: TextTable, at: int) -> tuple[TextRow, list[TextRow]]:
    """The header is the first row that names one of the rows below it; titles come before."""
    rows = table.rows
    last_rows = {row.cell(at): index for index, row in enumerate(rows)}
    # A header may be in another letter case than the rows, whose spelling counts.
    spelt = {whole_id(name).casefold(): name for name in last_rows}
    for index, row in enumerate(rows):
        under_words = index > 0 and len(rows[index - 1].cells) == len(row.cells)
        if under_words and row.cells[0] and not any(map(is_word, row.cells)):
            break  # The first times of a symmetric table would pass for its names.
        names = [
            cell if cell in last_rows else spelt.get(whole_id(cell).casefold(), cell)
            for cell in row.cells
        ]
        if any(last_rows.get(name, -1) > index for name in names[1:] if name):
            return row._replace(cells=names), rows[index + 1 :]
        if not only_words(row):
            break
    raise InputError(
        "the first row and the first column must hold the same names, as in ',a,b' "
        "over 'a,0,12' and 'b,12,0'",
        file=table.path,
        key=f"line {rows[0].line}" if rows else None,
    )


def _is_remark(rows: list[TextRow], column: int, labels: list[str]) -> bool:
    """Text or nothing. The same names in another order might be the rows' true ones."""
    cells = [row.cell(column) for row in rows]
    rival = cells != labels and set(cells) == set(labels)
    return not rival and (any(map(is_label, cells)) or not any(cells))


def _positions(table: TextTable, names: list[tuple[str, TextRow]], what: str) -> dict[str, int]:
    positions: dict[str, int] = {}
    for name, row in names:
        require_decoded(name, table.path, row.line)
        if not name:
            raise table.error(f"a {what} has no name; give it one", row)
        if name in positions:
            raise table.error(f"there is a second {what} named {shown(name)}; keep one", row)
        positions[name] = len(positions)
    return positions
