"""Edge lists: two ids per row."""

import re
from collections import Counter
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from unicodedata import normalize

from dli.errors import InputError, suggestion
from dli.inputs.rows import TextRow, TextTable, read_table
from dli.inputs.text import UNDECODED, require_decoded, shown, whole_id

_ROLE = r"(agent|node|bus|vertex|site|id|end|endpoint|peer)"
_SOURCE = re.compile(
    rf"{_ROLE}?(from|source|src|start|tail|first|origin|parent|sender|f){_ROLE}?(id)?"
)
_TARGET = re.compile(
    rf"{_ROLE}?(to|target|dst|dest|destination|end|head|second|child|receiver|t|neighbou?r){_ROLE}?(id)?"
)
_NUMBERED = re.compile(rf"{_ROLE}([1aiu]) \1[2bjv]|{_ROLE} neighbou?r")
_LETTERS = (["u", "v"], ["i", "j"])
_MOST_TITLES = 50
_CODE_PAGES = (*(f"cp{page}" for page in range(1250, 1259)), "cp850", "cp932", "gbk", "mac-roman")


def read_pairs(path: Path, known: Collection[str] | None = None) -> list[tuple[str, str]]:
    """The ids as typed, in the file's order. Further columns must be named by a header."""
    table = read_table(path)
    ids = None if known is None else frozenset(known)
    start = _first_edge(table.rows, ids)
    header, rows = table.rows[start - 1] if start else None, table.rows[start:]
    if not rows:
        raise InputError("the file holds no edges; write two ids on each line", file=path)
    source, target = _columns(header)
    width = max(2, len(header.cells) if header and _named_columns(header) else 0, target + 1)
    pairs = []
    for row in rows:
        if not max(source, target) < len(row.cells) <= width:
            raise _width_error(table, row, width)
        pairs.append((_id(table, row, source, ids), _id(table, row, target, ids)))
    return pairs


def _first_edge(rows: list[TextRow], ids: frozenset[str] | None) -> int:
    """The index of the first row that is neither a title nor the header."""
    uses = Counter(cell for row in rows for cell in row.cells[:3])
    opening = rows[:_MOST_TITLES]
    for index, row in enumerate(opening):
        if _indexed(row):
            return index + 1
        # In a connected graph, one end of every edge comes up again.
        recurs = any(uses[cell] > 1 for cell in row.cells if cell)
        if recurs if ids is None else any(known_id(cell, ids) for cell in row.cells):
            return index
        if _named_columns(row):
            return index + 1
        following = opening[index + 1 : index + 2]
        if _is_title(row) or any(_is_header(other, uses) for other in following):
            continue
        unusual_header = ids and not recurs and not any(_resembles(c, ids) for c in row.cells)
        return index + 1 if unusual_header else index
    return len(opening)


def _is_title(row: TextRow) -> bool:
    """One cell that is not a number, or a sentence that the delimiter has cut up."""
    if len(row.cells) == 1:
        return not row.cells[0].isdigit()
    return len(row.cells[0].split()) > 2


def _is_header(row: TextRow, uses: Counter[str]) -> bool:
    return bool(_named_columns(row)) and all(uses[cell] <= 1 for cell in row.cells if cell)


def _indexed(row: TextRow) -> bool:
    return row.cells == ["", "0", "1"]


def _resembles(cell: str, ids: frozenset[str]) -> bool:
    """Whether the cell is more likely a wrong id than a column's name."""
    if not re.search(r"[^\W\d]", cell):
        return bool(cell) and not UNDECODED.search(cell)
    shape = re.sub(r"\d+", "0", cell.casefold())
    return any(shape == re.sub(r"\d+", "0", name.casefold()) for name in ids) or bool(
        get_close_matches(cell, ids, n=1, cutoff=0.75)
    )


def _named_columns(header: TextRow) -> tuple[int, int] | None:
    words = [re.sub(r"[\W_]", "", cell).casefold() for cell in header.cells[:100]]
    sources = [index for index, word in enumerate(words) if _SOURCE.fullmatch(word)]
    targets = [index for index, word in enumerate(words) if _TARGET.fullmatch(word)]
    if sources and targets:
        return sources[0], targets[0]
    for index in range(len(words) - 1):
        pair = words[index : index + 2]
        if pair in _LETTERS or _NUMBERED.fullmatch(" ".join(pair)):
            return index, index + 1
    return None


def _columns(header: TextRow | None) -> tuple[int, int]:
    if header is None:
        return 0, 1
    indexed = len(header.cells) == 3 and not header.cells[0]
    return _named_columns(header) or ((1, 2) if indexed else (0, 1))


def _width_error(table: TextTable, row: TextRow, width: int) -> InputError:
    if len(row.cells) > width:
        return table.error(
            f"the row has {len(row.cells)} cells, not {width}; edges have no weights, so delete "
            "the other columns, or name them all in a header such as 'from,to,length'",
            row,
        )
    return table.error(f"an id is missing after {shown(row.cells[-1])}; an edge has two", row)


def _id(table: TextTable, row: TextRow, column: int, ids: frozenset[str] | None) -> str:
    cell = row.cells[column]
    if not cell:
        raise table.error(f"column {column + 1} is empty; an edge has two ids", row)
    if ids is not None and (name := known_id(cell, ids)):
        return name
    require_decoded(cell, table.path, row.line)
    if ids is not None:
        raise table.error(f"{shown(cell)} is no agent; {suggestion(cell[:99], sorted(ids))}", row)
    return cell


def known_id(cell: str, ids: Collection[str]) -> str | None:
    """The id that the cell stands for: the known ones settle a code page, accents and `1.0`."""
    if cell in ids:
        return cell
    if UNDECODED.search(cell):
        data = cell.encode("utf-8", "surrogateescape")
        spellings = {data.decode(page, "replace") for page in _CODE_PAGES}
    else:
        spellings = {normalize("NFC", cell), normalize("NFD", cell), whole_id(cell)}
    matches = {spelling for spelling in spellings if spelling in ids}
    return matches.pop() if len(matches) == 1 else None
