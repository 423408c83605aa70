"""What a set provides, and the set that a user defines by its projection."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dli.errors import InputError
from dli.numerics.arrays import Matrix, Vector, require_plain
from dli.sets.parameters import at_least_zero
from dli.user_modules import current_folder

# Projects each row of an array, in which the blocks of several sets stand side by side.
BatchedProjection = Callable[[Matrix], Matrix]


class FeasibleSet(ABC):
    """A closed, non-empty set in which one agent's block must lie."""

    convex: bool = True

    @abstractmethod
    def project(self, point: Vector) -> Vector:
        """The nearest point of the set, as a new array. It is deterministic, bit for bit."""

    @classmethod
    def batched_projection(cls, sets: Sequence[Self]) -> BatchedProjection | None:
        """One projection for all these sets, bitwise equal to `project`, if the class has one."""
        return None

    def check_size(self, size: int) -> None:  # noqa: B027 (many sets fit any size)
        """Raise `InputError` unless the set fits a block of `size` numbers."""

    def norm_bound(self, size: int) -> float:
        """An upper bound on the norm of the set's points: inf if unbounded or unknown."""
        return math.inf


class Projection(FeasibleSet):
    """The convex set onto which `function` projects; `radius` bounds the norm of its points."""

    def __init__(self, function: Callable[[Vector], ArrayLike], radius: float = math.inf):
        if not callable(function):
            raise InputError(f"Projection needs a function of the point, not {function!r}")
        self.function = function
        self._modules = current_folder()
        self.radius = at_least_zero(radius, "Projection's radius", finite=False)

    def project(self, point: Vector) -> Vector:
        # The function gets a copy, so it may work in place.
        with self._modules:
            result = self.function(np.array(point, dtype=np.float64))
        name = getattr(self.function, "__name__", "function")
        require_plain(result, f"the result of the projection {name}")
        try:
            nearest = np.asarray(result).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            message = f"the projection {name} returned {result!r:.60}; return real numbers"
            raise InputError(message) from None
        if nearest.shape != np.shape(point):
            raise InputError(
                f"the projection {name} returned shape {nearest.shape} for a point of shape "
                f"{np.shape(point)}; return one number for each"
            )
        if not np.isfinite(nearest).all() and np.isfinite(point).all():
            raise InputError(f"the projection {name} returned {nearest}; return finite numbers")
        return nearest

    def norm_bound(self, size: int) -> float:
        return self.radius
