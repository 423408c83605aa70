"""Sets given by linear equations or one linear inequality.

Projections multiply and sum rather than call BLAS, whose bits vary with threads and alignment.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from dli.errors import InputError
from dli.numerics.arrays import Vector
from dli.sets.base import FeasibleSet
from dli.sets.parameters import number, numbers, require_length


class HalfSpace(FeasibleSet):
    """{x: normal · x ≤ offset}."""

    def __init__(self, normal: ArrayLike, offset: float):
        self.normal = np.atleast_1d(numbers(normal, "the half-space's normal"))
        self.offset = number(offset, "the half-space's offset")
        length = math.hypot(*self.normal)
        if length == 0:
            raise InputError("the half-space's normal is zero; give it a direction")
        self._direction, self._level = self.normal / length, self.offset / length

    def project(self, point: Vector) -> Vector:
        excess = float((self._direction * point).sum()) - self._level
        return point - max(excess, 0.0) * self._direction

    def check_size(self, size: int) -> None:
        require_length(self.normal, size, "the half-space's normal")


class AffineSet(FeasibleSet):
    """{x: matrix @ x = offset}. Equations may repeat each other, but not contradict."""

    def __init__(self, matrix: ArrayLike, offset: ArrayLike):
        self.matrix = np.atleast_2d(numbers(matrix, "the affine set's matrix", most_axes=2))
        self.offset = numbers(offset, "the affine set's offset")
        if self.offset.ndim and self.offset.size != len(self.matrix):
            raise InputError(
                f"the affine set has {len(self.matrix)} equations but {self.offset.size} offsets"
            )
        # Scaled, so that an equation in small units is not mistaken for rounding.
        scales = np.abs(self.matrix).max(axis=1)
        scales[scales == 0] = 1.0
        rows, levels = self.matrix / scales[:, None], self.offset / scales
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
        kept = singular > singular[0] * max(rows.shape) * np.finfo(np.float64).eps
        along = left[:, kept].T @ levels
        if math.hypot(*(left[:, kept] @ along - levels)) > 1e-9 * math.hypot(*levels):
            raise InputError("the affine set is empty: its equations contradict each other")
        self._basis, self._levels = right[kept], along / singular[kept]

    def project(self, point: Vector) -> Vector:
        excess = (self._basis * point).sum(axis=1) - self._levels
        correction: Vector = (self._basis * excess[:, None]).sum(axis=0)
        return point - correction

    def check_size(self, size: int) -> None:
        require_length(self.matrix, size, "each row of the affine set's matrix")
