"""What the agents add up. No agent needs a minimum, a maximum or another agent's own message."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dli.numerics.arrays import Indices, Vector
from dli.solvers.interior.schur import Schur

# The step lengths to choose from. They are closest together near 0 and near 1.
_ODDS = np.concatenate([np.arange(-12, -3.0), np.arange(-3, 5, 0.25), np.arange(5, 14.0)])
LENGTHS = np.concatenate([[0], 1 / (1 + np.exp(-_ODDS)), [1]])
_NUMBERS = 4 * len(LENGTHS) + 4
_VECTORS = 3
_COUNTS = 3
_HEAD = _COUNTS + _NUMBERS


def blocked(reach: float) -> Vector:
    """One at the first length that is not below `reach`, and zero at the others."""
    marks = np.zeros(len(LENGTHS) + 1)
    marks[np.searchsorted(LENGTHS[1:], reach) + 1 if reach > 0 else 1] = 1
    return marks[:-1]


def longest(marks: Vector) -> float:
    """The greatest length that no agent has blocked, from the sum of their marks."""
    return float(LENGTHS[np.cumsum(marks) < 0.5][-1])


class Message(NamedTuple):
    """One agent's message. What a stage leaves out is sent as zeros.

    vectors: up to three, each with a value per shared row. An agent has only the rows that it uses.
    schur: the lower triangle of the Schur complement.
    broken: whether the agent's numbers have overflowed.
    """

    numbers: Sequence[Any] | Vector = ()
    vectors: Sequence[Vector] = ()
    schur: Vector | None = None
    broken: bool = False


class Sums(NamedTuple):
    """The sum of all messages. It counts the first messages, the later ones and the broken ones."""

    beginning: int
    continuing: int
    broken: int
    numbers: Vector
    vectors: Vector
    schur: Vector


class Layout:
    """Where the parts of each agent's message are added. `rows` are the shared rows of each."""

    def __init__(self, size: int, rows: Sequence[Indices]) -> None:
        self.size, self.rows, self.schur = size, rows, Schur(size, rows)
        starts = _HEAD + size * np.arange(_VECTORS + 1)
        places: dict[bytes, Indices] = {}
        for used, entries in zip(rows, self.schur.places, strict=True):
            if used.tobytes() not in places:
                vectors = np.add.outer(starts[:-1], used).ravel()
                parts = [np.arange(_HEAD), vectors, starts[-1] + entries]
                places[used.tobytes()] = np.concatenate(parts)
        self.places = [places[used.tobytes()] for used in rows]

    def pack(self, agent: int, message: Message, *, beginning: bool) -> Vector:
        packed, rows = np.zeros(len(self.places[agent])), len(self.rows[agent])
        packed[:_COUNTS] = beginning, not beginning, message.broken
        packed[_COUNTS : _COUNTS + len(message.numbers)] = message.numbers
        body = packed[_HEAD:]
        for index, vector in enumerate(message.vectors):
            body[index * rows : (index + 1) * rows] = vector
        if message.schur is not None:
            body[_VECTORS * rows :] = message.schur
        return packed

    def unpack(self, total: Vector) -> Sums:
        end = _HEAD + _VECTORS * self.size
        length = end + self.schur.entries
        if len(total) < length:
            # The last places are those of rows that no agent uses.
            total = np.pad(total, (0, length - len(total)))
        beginning, continuing, broken = map(round, total[:_COUNTS].tolist())
        vectors = total[_HEAD:end].reshape(_VECTORS, self.size)
        return Sums(beginning, continuing, broken, total[_COUNTS:_HEAD], vectors, total[end:])
