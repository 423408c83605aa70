"""The non-negative orthant: the cone of linear inequalities. Every operation is row by row."""

import numpy as np

from dli.numerics.arrays import Vector


class Orthant:
    """`cones.Cones` documents the operations."""

    def __init__(self, size: int) -> None:
        self.degree = size
        self.identity = np.ones(size)

    def largest(self, values: Vector) -> Vector:
        return values

    def margin(self, u: Vector) -> Vector:
        return u

    def reach(self, u: Vector, du: Vector) -> float:
        return 1 / max(-float((du / u).min(initial=0.0)), 1e-300)

    def mismatch(self, s: Vector, y: Vector) -> Vector:
        return np.minimum(s, y)

    def scaling(self, s: Vector, y: Vector) -> "OrthantScaling":
        return OrthantScaling(s, y)


class OrthantScaling:
    """W² = diag(s / y)."""

    def __init__(self, s: Vector, y: Vector) -> None:
        self._y = y
        self.diagonal = s / y

    def squared(self, dy: Vector) -> Vector:
        return self.diagonal * dy

    def centring(self) -> Vector:
        return 1 / self._y

    def curving(self, ds: Vector, dy: Vector) -> Vector:
        return ds * dy / self._y
