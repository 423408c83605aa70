"""Balls of the Euclidean norm and the 1-norm."""

import math

import numpy as np
from numpy.typing import ArrayLike

from dli.numerics.arrays import Vector
from dli.sets.base import FeasibleSet
from dli.sets.boxes import clip_to_sum
from dli.sets.parameters import at_least_zero, numbers, require_length


class Ball(FeasibleSet):
    """{x: ‖x − center‖₂ ≤ radius}."""

    def __init__(self, radius: float, center: ArrayLike = 0.0):
        self.radius = at_least_zero(radius, "the ball's radius")
        self.center = numbers(center, "the ball's center")

    def project(self, point: Vector) -> Vector:
        offset = point - self.center
        distance = math.hypot(*offset.tolist())
        if distance <= self.radius:
            return np.array(point, dtype=np.float64)
        return self.center + offset * (self.radius / distance)

    def check_size(self, size: int) -> None:
        require_length(self.center, size, "the ball's center")

    def norm_bound(self, size: int) -> float:
        return math.hypot(*np.broadcast_to(self.center, size)) + self.radius


class L1Ball(FeasibleSet):
    """{x: ‖x‖₁ ≤ radius}."""

    def __init__(self, radius: float):
        self.radius = at_least_zero(radius, "the L1 ball's radius")

    def project(self, point: Vector) -> Vector:
        magnitudes = np.abs(point, dtype=np.float64)
        if magnitudes.sum() <= self.radius:
            return np.array(point, dtype=np.float64)
        return np.copysign(clip_to_sum(magnitudes, 0.0, math.inf, self.radius), point)

    def norm_bound(self, size: int) -> float:
        return self.radius
