"""An inverter's region of active and reactive power: a disc cut by a box."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import Matrix, Vector
from dli.sets.base import BatchedProjection, FeasibleSet
from dli.sets.boxes import clip
from dli.sets.parameters import at_least_zero, number, require_interval


class Inverter(FeasibleSet):
    """{(P, Q): P² + Q² ≤ rating², p_min ≤ P ≤ p_max, q_min ≤ Q ≤ q_max}."""

    def __init__(
        self,
        rating: float,
        p_min: float,
        p_max: float,
        q_min: float = -math.inf,
        q_max: float = math.inf,
    ):
        self.rating = at_least_zero(rating, "the inverter's rating")
        self.p_min = number(p_min, "the inverter's p_min", finite=False)
        self.p_max = number(p_max, "the inverter's p_max", finite=False)
        self.q_min = number(q_min, "the inverter's q_min", finite=False)
        self.q_max = number(q_max, "the inverter's q_max", finite=False)
        require_interval(self.p_min, self.p_max, "the inverter's range of P")
        require_interval(self.q_min, self.q_max, "the inverter's range of Q")
        least = math.hypot(max(self.p_min, -self.p_max, 0), max(self.q_min, -self.q_max, 0))
        if least > self.rating * (1 + 1e-12):
            raise InputError(
                f"the inverter's limits on P and Q need a rating of {least}, not {self.rating}"
            )

    @property
    def limits(self) -> tuple[float, float, float, float, float]:
        return self.rating, self.p_min, self.p_max, self.q_min, self.q_max

    def project(self, point: Vector) -> Vector:
        row = np.asarray(point, np.float64).reshape(1, 2)
        return project_powers(row, np.array(self.limits)[:, np.newaxis]).ravel()

    @classmethod
    def batched_projection(cls, sets: Sequence[Self]) -> BatchedProjection:
        return partial(project_powers, limits=np.array([each.limits for each in sets]).T.copy())

    def check_size(self, size: int) -> None:
        if size != 2:
            raise InputError(f"an inverter's block is (P, Q), so its size is 2, not {size}")

    def norm_bound(self, size: int) -> float:
        corner = math.hypot(max(-self.p_min, self.p_max), max(-self.q_min, self.q_max))
        return min(self.rating, corner)


def project_powers(rows: Matrix, limits: Matrix) -> Matrix:
    """Project each row (P₁, Q₁, P₂, Q₂, …). Column j of `limits` is inverter j's `limits`."""
    p, q = rows[:, 0::2], rows[:, 1::2]
    rating, p_min, p_max, q_min, q_max = limits
    new_p, new_q = clip(p, p_min, p_max), clip(q, q_min, q_max)
    with np.errstate(over="ignore"):
        outside = new_p * new_p + new_q * new_q > rating * rating
    if outside.any():
        their_limits = limits.take(np.nonzero(outside)[1], axis=1)
        new_p[outside], new_q[outside] = _onto_circle(p[outside], q[outside], their_limits)
    nearest = np.empty(rows.shape)
    nearest[:, 0::2], nearest[:, 1::2] = new_p, new_q
    return nearest


def _onto_circle(p: Vector, q: Vector, limits: Matrix) -> tuple[Vector, Vector]:
    """The projection of points whose nearest point in the box is outside the disc.

    By the KKT conditions it is clip(t·(p, q)) for the t in [0, 1] that puts it on the circle.
    Scale the point into the disc and clip it. If that moves it, t must change to make up for the
    coordinate whose square changed more, which therefore stays on its bound; the circle gives
    the other.
    """
    rating, p_min, p_max, q_min, q_max = limits
    scale = rating / np.maximum(np.hypot(p, q), np.maximum(rating, np.finfo(np.float64).tiny))
    disc_p, disc_q = p * scale, q * scale
    box_p, box_q = clip(disc_p, p_min, p_max), clip(disc_q, q_min, q_max)
    moved = (box_p != disc_p) | (box_q != disc_q)
    p_stays = np.abs(box_p * box_p - disc_p * disc_p) >= np.abs(box_q * box_q - disc_q * disc_q)
    fixed = np.where(p_stays, box_p, box_q)
    room = np.sqrt(np.maximum((rating - fixed) * (rating + fixed), 0.0))
    other = clip(np.where(p_stays, q, p), -room, room)
    return (
        np.where(moved & ~p_stays, clip(other, p_min, p_max), box_p),
        np.where(moved & p_stays, clip(other, q_min, q_max), box_q),
    )
