"""U = U_1 × … × U_N, on which every agent projects its whole replica at every step."""

import math
from collections.abc import Sequence

import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.sets.base import BatchedProjection, FeasibleSet
from dli.sets.boxes import Box, clip


class Product(FeasibleSet):
    """The sets side by side, each on a block of its size.

    A row's projection is bitwise identical alone, among other rows, or block by block.
    """

    def __init__(self, sets: Sequence[FeasibleSet], sizes: Sequence[int]):
        self.sets, self.sizes = tuple(sets), tuple(int(size) for size in sizes)
        self._check_blocks()
        self.convex = all(member.convex for member in self.sets)
        self._dimension = sum(self.sizes)
        # Without bounds, a long vector is spared two arrays of infinities.
        length = self._dimension if any(map(_has_bounds, self.sets)) else 1
        self._lower, self._upper = np.full(length, -math.inf), np.full(length, math.inf)
        by_class: dict[type[FeasibleSet], list[tuple[slice, FeasibleSet]]] = {}
        start = 0
        for member, size in zip(self.sets, self.sizes, strict=True):
            block = slice(start, start + size)
            if type(member) is not Box:
                by_class.setdefault(type(member), []).append((block, member))
            elif _has_bounds(member):
                self._lower[block], self._upper[block] = member.lower, member.upper
            start += size
        self._batches: list[tuple[Indices, BatchedProjection]] = []
        self._others: list[tuple[slice, FeasibleSet]] = []
        for kind, placed in by_class.items():
            blocks, members = zip(*placed, strict=True)
            # An inherited one does not count, because a subclass may project in its own way.
            if "batched_projection" in vars(kind) and (batch := kind.batched_projection(members)):
                self._batches.append((np.r_[blocks], batch))
            else:
                self._others += placed
        # Whether all blocks are projected at once, with no call for each block.
        self.vectorised = not self._others
        self._only_boxes = not by_class

    def project_rows(self, rows: Matrix) -> Matrix:
        """Each row of an n by d array, projected."""
        nearest = clip(rows, self._lower, self._upper)
        for columns, batch in self._batches:
            nearest[:, columns] = batch(rows.take(columns, axis=1))
        for block, member in self._others:
            # Where replicas hold the same block, as after flooding, it is projected once.
            projected: dict[bytes, Vector] = {}
            for row, result in zip(rows, nearest, strict=True):
                if (key := row[block].tobytes()) not in projected:
                    projected[key] = member.project(row[block])
                result[block] = projected[key]
        return nearest

    def project(self, point: Vector) -> Vector:
        point = np.asarray(point, np.float64)
        if self._only_boxes:
            return clip(point, self._lower, self._upper)
        return self.project_rows(point[None, :]).reshape(-1)

    def check_size(self, size: int) -> None:
        if size != self._dimension:
            raise InputError(f"the sets cover {self._dimension} numbers, but the block has {size}")

    def norm_bound(self, size: int) -> float:
        blocks = zip(self.sets, self.sizes, strict=True)
        return math.hypot(*(member.norm_bound(length) for member, length in blocks))

    def _check_blocks(self) -> None:
        if len(self.sets) != len(self.sizes):
            raise InputError(f"there are {len(self.sets)} sets for {len(self.sizes)} blocks")
        for index, (member, size) in enumerate(zip(self.sets, self.sizes, strict=True)):
            key = f"block {index}"
            if not isinstance(member, FeasibleSet):
                raise InputError(f"{member!r:.60} is not a set such as Box(0, 1)", key=key)
            if size < 1:
                raise InputError(f"the size must be at least 1, not {size}", key=key)
            try:
                member.check_size(size)
            except InputError as error:
                raise InputError(error.message, key=key) from None


def _has_bounds(member: FeasibleSet) -> bool:
    return type(member) is Box and not (
        np.isinf(member.lower).all() and np.isinf(member.upper).all()
    )
