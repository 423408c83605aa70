"""Arrays go by position. A table whose own headers or labels say otherwise is refused."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias
from unicodedata import normalize

from dli.errors import InputError, listing
from dli.inputs.containers import Labels
from dli.inputs.matrices import Captions, counts, read_captions
from dli.inputs.pairs import known_id
from dli.inputs.text import shown

# Whose each place along an axis is. An agent with a block of two stands in it twice.
Order: TypeAlias = Sequence[str]

_WORDS = re.compile(r"[^\W\d_]+|\d+")
_MOST_WORDS = 12


def require_order(
    path: Path, rows: Sequence[Order], columns: Sequence[Order], *, series: bool = False
) -> None:
    """Check the table's names against the order of their length, on each axis.

    A vector may lie along either axis. In a `series`, each row is a step.
    """
    captions = read_captions(path)
    first = captions.rows[0]
    is_column = len(first.cells) - captions.labelled == 1
    # One header that is right settles it; the others are titles or units.
    settled = any(_in_order(h.cells, order) for h in captions.headers for order in columns)
    for header in () if settled else captions.headers:
        if fault := _misplaced(header.cells, columns):
            raise captions.table.error(f"the column {fault[1]}", header)
    labels = [row.cells[0] for row in captions.rows]
    if captions.labelled and (is_column or not series) and (fault := _misplaced(labels, rows)):
        raise captions.table.error(f"the row {fault[1]}", captions.rows[fault[0]])
    for remarks in captions.remarks:
        if any(known_id(remarks.heading, order) for order in columns):
            message = f"the column {shown(remarks.heading)} holds text; write numbers in it"
            raise captions.table.error(message, first)
        # The rows' names may stand in any column, unless the first one has them in order.
        named = captions.labelled and any(_in_order(labels, order) for order in rows)
        if (is_column or not series) and not named and (fault := _misplaced(remarks.cells, rows)):
            raise captions.table.error(f"the row {fault[1]}", captions.rows[fault[0]])
    headed = any(len(h.cells) == len(first.cells) - captions.labelled for h in captions.headers)
    if series and not headed and any(_are_ids(captions, order) for order in columns):
        message = (
            f"{listing(first.cells)} may be the columns' names or data; delete the row and keep "
            f"the columns in the scenario's order, or write {first.cells[-1]}.0"
        )
        raise captions.table.error(message, first)


def require_label_order(
    labels: Labels, rows: Sequence[Order], columns: Sequence[Order], *, series: bool = False
) -> None:
    """As `require_order`, for the labels of an array that was given in Python."""
    *down, across = labels
    checks = [(across, columns)]
    if down and (len(across) == 1 or not series):
        checks.append((down[-1], rows))
    for names, orders in checks:
        if fault := _misplaced(names, orders):
            raise InputError(f"the label {fault[1]}")
    if down and down[-1] != across and sorted(down[-1]) == sorted(across):
        raise InputError("the columns are in another order than the rows; sort both alike")


def _in_order(labels: list[str], order: Order) -> bool:
    return len(labels) == len(order) and all(
        owner == {due} for owner, due in zip(_owners(labels, frozenset(order)), order, strict=True)
    )


def _misplaced(labels: list[str], orders: Sequence[Order]) -> tuple[int, str] | None:
    """The place of the first label that stands where another is due, and what to say of it."""
    order = next((order for order in orders if len(order) == len(labels)), None)
    if order is None or labels == list(order):
        return None
    owners = _owners(labels, frozenset(order))
    named = set().union(*owners)
    # Numbers may just count the places, from 0 or from 1, unless they are the very ids.
    by_number = any(name.isdigit() for name in order)
    if not (named == set(order) if by_number else len(named) >= 2):
        return None
    for place, (owner, due) in enumerate(zip(owners, order, strict=True)):
        if owner and due not in owner:
            return place, (
                f"{shown(labels[place])} stands where the scenario has {shown(due)}; values go "
                f"by position, so put them in the order {listing(dict.fromkeys(order))}"
                + (", or delete these labels if they only count" if by_number else "")
            )
    return None


def _owners(labels: list[str], ids: frozenset[str]) -> list[set[str]]:
    """Whom each label may name: `north`, `North (kW)` and `north_2` alike, and `bus7` for `7`."""
    by_words: dict[tuple[str, ...], str | None] = {}
    for name in ids:
        words = _words(name)
        by_words[words] = None if words in by_words else name

    def owners(label: str) -> set[str]:
        if name := known_id(label, ids):
            return {name}
        words = _words(label)[:_MOST_WORDS]
        # The longest matches only: `bus 1 north` names that agent, and not also `north`.
        for length in range(len(words), 0, -1):
            spans = (words[start : start + length] for start in range(len(words) - length + 1))
            if names := set(filter(None, map(by_words.get, spans))):
                return names
        return set()

    return [owners(label) for label in labels]


def _words(text: str) -> tuple[str, ...]:
    words = _WORDS.findall(normalize("NFC", text[:200]).casefold())
    return tuple(word.lstrip("0") or "0" for word in words)


def _are_ids(captions: Captions, order: Order) -> bool:
    """Whether the first row of numbers is more likely a header of numeric ids."""
    first, *rest = captions.rows
    names = first.cells[captions.labelled :]
    if not rest or len(names) != len(order) or sorted(names) != sorted(order):
        return False
    if not counts(sorted(set(order), key=lambda name: (len(name), name))):
        return True
    # Above integers, 1, 2, 3 is ordinary data.
    cells = [cell for row in rest for cell in row.cells[captions.labelled :]]
    return 2 * sum(cell.lstrip("-").isdigit() for cell in cells) < len(cells)
