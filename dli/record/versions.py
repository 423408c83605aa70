"""The recent versions of every block, from which the record works out each replica and its bound.

Version v of a block differs from version w by no more than the length of the owner's path between
them. Summed in squares over the owners, that bounds a replica's error from its ages and the moves.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dli.numerics.arrays import Indices, Vector
from dli.schedules.asynchronous.entries import Entry
from dli.schedules.asynchronous.schedule import Block
from dli.solvers.stepping import Norm

# A version that no agent is known to hold may still be on its way, and is kept for this many steps.
_STEPS_KEPT = 512
_LEAST_STEPS_KEPT, _MOST_BYTES = 16, 64 * 2**20


class Point(NamedTuple):
    """One version of a block."""

    version: int
    # The length of the owner's path so far. Lengths compare only within one stretch, and a new
    # stretch begins wherever the block has moved by an unknown distance.
    travelled: float
    stretch: int
    # None under `telemetry: scalars`.
    values: Vector | None


class Versions:
    """Holds each block's latest versions, and any older one that an agent still uses."""

    def __init__(self, first: Sequence[Block], with_values: bool) -> None:
        self._sizes = [len(block.values) for block in first]
        self._with_values = with_values
        self.latest = [Point(0, 0.0, 0, block.values if with_values else None) for block in first]
        self._points = [{0: point} for point in self.latest]
        fitting = _MOST_BYTES // (8 * sum(self._sizes) + 200 * len(first))
        self._steps_kept = max(min(_STEPS_KEPT, fitting), _LEAST_STEPS_KEPT)

    def __len__(self) -> int:
        return sum(map(len, self._points))

    def add(self, entry: Entry) -> None:
        """The version that this step made."""
        if entry.silent:
            return
        last = self.latest[entry.agent]
        move, stretch = math.sqrt(entry.norms[Norm.BLOCK_ARRIVAL]), last.stretch
        if entry.versions[entry.agent] != last.version:
            if entry.block is None or last.values is None:
                stretch += 1
            else:
                move = float(np.linalg.norm(entry.block - last.values))
        # Rounded up, so that a move too small to change the sum still counts.
        travelled = math.nextafter(last.travelled + move, math.inf) if move else last.travelled
        values = entry.block if self._with_values else None
        point = self.latest[entry.agent] = Point(entry.step + 1, travelled, stretch, values)
        self._points[entry.agent][point.version] = point

    def held(self, versions: Indices) -> list[Point | None]:
        """A replica's blocks. None for a version that the record has not seen, or has let go."""
        return list(map(dict.get, self._points, versions.tolist()))

    def prune(self, held: Indices, step: int) -> None:
        """`held` has the versions that each agent (rows) last used."""
        for owner, points in enumerate(self._points):
            used = {0, self.latest[owner].version, *held[:, owner].tolist()}
            oldest = max(int(held[:, owner].min()), step - self._steps_kept)
            for version in [v for v in points if v < oldest and v not in used]:
                del points[version]

    def arrays(self) -> dict[str, Any]:
        points = [(owner, p) for owner, each in enumerate(self._points) for p in each.values()]
        return {
            "points": np.array([(owner, p.version, p.stretch) for owner, p in points]),
            "travelled": np.array([p.travelled for _, p in points]),
            "values": np.concatenate([[], *(p.values for _, p in points if p.values is not None)]),
        }

    def restore(self, arrays: Any) -> None:
        self._points, offset = [{} for _ in self._sizes], 0
        listed = zip(arrays["points"].tolist(), arrays["travelled"].tolist(), strict=True)
        for (owner, version, stretch), travelled in listed:
            end = offset + self._sizes[owner]
            values = arrays["values"][offset:end].copy() if self._with_values else None
            self._points[owner][version], offset = Point(version, travelled, stretch, values), end
        self.latest = [points[max(points)] for points in self._points]
