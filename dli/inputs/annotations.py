"""What people write around a table's numbers: dates, a row of units, and columns of remarks."""

import re

from dli.inputs.numbers import is_number, is_word
from dli.inputs.rows import TextRow

_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?"
_MONTH = r"([^\W\d_]|[\udc80-\udcff]){3,10}\.?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d{4}-(0\d|1[0-2]|W\d\d|Q[1-4])",
    r"\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)",
    rf"\d\d?(\.|st|nd|rd|th)?[-/ ]?{_MONTH},?[-/ ]?(\d{{4}}|\d\d)",
    rf"\d{{4}}[-/ ]{_MONTH}([-/ ]\d\d?)?",
    r"\d\d?[- ](jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)",
)
_DATE_OR_TIME = re.compile(
    rf"({'|'.join(_DAYS)})(,?[ T].*)?|{_CLOCK}( ?[-\u2013] ?{_CLOCK})?", re.IGNORECASE
)
_DASH = re.compile(r"[-\u2013\u2014\u2212]{1,2}")
# Units that are no words.
_SYMBOL = re.compile(r"\[.*\]|\(\D*\)|1/[^\W\d].*|[$€£¥°‰]")
_REMARKS = re.compile(r"(remark|note|comment|description)s?", re.IGNORECASE)


def is_date(cell: str) -> bool:
    return bool(_DATE_OR_TIME.fullmatch(cell))


def is_label(cell: str) -> bool:
    return bool(cell) and (is_word(cell) or is_date(cell))


def may_be_unit(cell: str) -> bool:
    """A column without a unit has a dash or a gap."""
    return not cell or bool(_DASH.fullmatch(cell)) or is_unit(cell)


def is_unit(cell: str) -> bool:
    return bool(_SYMBOL.fullmatch(cell)) or (is_word(cell) and not is_date(cell))


def holds_units(row: TextRow, below: TextRow) -> bool:
    """Whether the row, which stands under a header, gives the units of the row `below` it.

    Some unit must stand over a number. Dashes alone may be values that are missing.
    """
    pairs = zip(row.cells, below.cells, strict=False)
    return all(map(may_be_unit, row.cells)) and any(
        is_unit(cell) and is_number(under) for cell, under in pairs
    )


def remark_columns(header: TextRow | None, rows: list[TextRow]) -> list[int]:
    """The columns after the first that hold text and no number."""
    names = header.cells if header else []
    width = max(len(names), *(len(row.cells) for row in rows))

    def is_remark(column: int) -> bool:
        if any(is_number(row.cell(column)) for row in rows):
            return False
        if column < len(names) and _REMARKS.fullmatch(names[column]):
            return True
        # Not `5 kvar`, which is a value with its unit.
        cells = (row.cell(column) for row in rows)
        return any(is_date(cell) or (is_word(cell) and not cell[0].isdigit()) for cell in cells)

    remarks = list(filter(is_remark, range(1, width)))
    has_numbers = len(remarks) < width - 1 or is_number(rows[0].cell(0))
    return remarks if has_numbers else []


def without_columns(row: TextRow, columns: list[int]) -> TextRow:
    cells = [cell for column, cell in enumerate(row.cells) if column not in columns]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return TextRow(row.line, cells, row.width - sum(column < row.width for column in columns))
