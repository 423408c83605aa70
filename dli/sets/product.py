"""U = U_1 × … × U_N, on which every agent projects its whole replica at every step."""

import math
from collections.abc import Sequence

import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import Matrix, Vector
from dli.sets.base import FeasibleSet
from dli.sets.boxes import Binary, Box, clip
from dli.sets.inverter import Inverter, project_powers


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
        binary = np.zeros(self._dimension, dtype=bool)
        inverters: dict[int, Inverter] = {}
        self._others: list[tuple[slice, FeasibleSet]] = []
        start = 0
        for member, size in zip(self.sets, self.sizes, strict=True):
            block = slice(start, start + size)
            # By exact type, because a subclass may project in its own way.
            if type(member) is Box:
                if _has_bounds(member):
                    self._lower[block], self._upper[block] = member.lower, member.upper
            elif type(member) is Binary:
                binary[block] = True
            elif type(member) is Inverter:
                inverters[start] = member
            else:
                self._others.append((block, member))
            start += size
        # Whether numpy projects all blocks at once, with no call to a set's own code.
        self.vectorised = not self._others
        self._only_boxes = not (self._others or inverters or binary.any())
        self._binary_columns = np.flatnonzero(binary)
        self._p_columns = np.array(list(inverters), dtype=np.int64)
        self._inverter_limits = np.array([each.limits for each in inverters.values()]).T.copy()

    def project_rows(self, rows: Matrix) -> Matrix:
        """Each row of an n by d array, projected."""
        nearest = clip(rows, self._lower, self._upper)
        if self._binary_columns.size:
            nearest[:, self._binary_columns] = Binary().project(rows[:, self._binary_columns])
        if self._p_columns.size:
            p, q = self._p_columns, self._p_columns + 1
            nearest[:, p], nearest[:, q] = project_powers(
                rows.take(p, axis=1), rows.take(q, axis=1), self._inverter_limits
            )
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
