"""What the lengths of a run's steps say about where it is going, with no theory to lean on."""

import math
import sys
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

# The rate is taken from this many of the latest steps.
WINDOW = 10
# A move below this share of ‖u‖ is rounding.
_ROUNDING = 16 * sys.float_info.epsilon
# Erratic moves that do not shrink circle a point, which is taken to be no further away
# than this many of them.
_ERRATIC_MOVES = 1000
# Where moves shrink as 1/k² rather than geometrically, twice as much is left as their rate says.
_SAFETY = 2


class Stretch(NamedTuple):
    """Some steps: the longest move, and how far one coordinate went, on balance and in all."""

    longest: float = 0.0
    net: float = 0.0
    travel: float = 0.0


@dataclass
class Trend:
    """The latest moves, and the last three of the stretches that begin at steps 1, 2, 4, 8, ..."""

    steps: int = 0
    moves: list[float] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)
    size: float = 0.0
    positions: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.stretches = [Stretch(*each) for each in self.stretches]

    def add(self, move: float, size: float, position: float) -> None:
        """`size` is ‖u‖, and `position` is u along a fixed direction, or else ‖u‖ again."""
        self.steps += 1
        if self.steps.bit_count() == 1:
            self.stretches = [*self.stretches[-2:], Stretch()]
        change = position - self.positions[-1] if self.positions else 0.0
        longest, net, travel = self.stretches[-1]
        self.stretches[-1] = Stretch(max(longest, move), net + change, travel + abs(change))
        self.moves.append(move)
        self.positions.append(position)
        del self.moves[:-WINDOW], self.positions[:-WINDOW]
        self.size = size

    @property
    def at_rest(self) -> bool:
        """Whether the last move was no more than rounding."""
        return bool(self.moves) and self.moves[-1] <= _ROUNDING * self.size

    @property
    def rate(self) -> float:
        """The factor by which a step shrinks the move. Where two readings differ, the slower."""
        half = len(self.moves) // 2
        if not half:
            return math.inf
        later, earlier = sum(self.moves[-half:]), sum(self.moves[-2 * half : -half])
        rate: float = _ratio(later, earlier) ** (1 / half)
        return rate if self._erratic else max(rate, _ratio(*self.moves[:-3:-1]))

    @property
    def remaining(self) -> float | None:
        """An estimate of how far u has yet to move. None if the moves do not shrink."""
        if not self.moves:
            return None
        if self.at_rest:
            return self.moves[-1]
        rate, erratic = self.rate, self._erratic
        moves_left = _SAFETY * rate / (1 - rate) if rate < 1 else math.inf
        if erratic:
            return min(moves_left, _ERRATIC_MOVES) * max(self.moves[len(self.moves) // 2 :])
        return moves_left * self.moves[-1] if rate < 1 else None

    def trouble(self, negligible: float) -> Literal["oscillates", "grows"] | None:
        """Whether moves above `negligible` have failed to shrink over most of the run."""
        if self.steps < 8:
            return None
        earlier, *later = self.stretches
        longest, now = max(each.longest for each in later), max(self.moves[-(self.steps // 4) :])
        if now <= negligible or now < longest / 5 or longest < 0.95 * earlier.longest:
            return None
        if now > 1.5 * earlier.longest and now > longest / 2:
            return "grows"
        net, travel = sum(each.net for each in later), sum(each.travel for each in later)
        return "oscillates" if abs(net) <= 0.4 * travel + _ROUNDING * self.size else None

    @property
    def _erratic(self) -> bool:
        """Whether u goes back and forth, or its moves go up and down."""
        shifts = [after - before for before, after in pairwise(self.positions)]
        if sum(a * b < 0 for a, b in pairwise(shifts)) > 1:
            return True
        changes = [after / before if before else 1.0 for before, after in pairwise(self.moves)]
        turns = sum((a > 1) != (b > 1) for a, b in pairwise(changes))
        return turns > 1 and max(changes) > 1.1


def _ratio(later: float, earlier: float) -> float:
    return later / earlier if earlier else math.inf if later else 0.0
