"""Derivatives by central differences, with a step that suits the box and the precision."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dli.numerics.arrays import Matrix, Vector
from dli.problems.definition import Owner
from dli.sets import Box, BudgetBox, FeasibleSet, Simplex

# In the precision in which the function computed them.
Values: TypeAlias = NDArray[np.floating[Any]]

# ε^(1/3), where a central difference's truncation and rounding errors balance.
_RELATIVE_STEP = 6e-6
# A box that shortens the step by more than this may leave the difference to rounding.
_NARROW = 1000
# The same for float32, and the longest step that still gives a slope within about 0.2%.
_SINGLE_STEP, _LONGEST_SINGLE_STEP = 5e-3, 0.1
# A change of this many units in the last place is measured well, and one of fewer than that badly.
_AMPLE_UNITS, _FEWEST_UNITS = 1000, 16
# Where the change is measured badly, a slope may still be taken as zero if it is surely this small.
_NEGLIGIBLE_SLOPE = 0.01


class _TooCoarseError(ValueError):
    def __init__(self, values: Values, precision: object) -> None:
        super().__init__(
            f"a function gives {precision} values near {np.abs(values).max():.3g}, which are too "
            "coarse for a derivative by differences; pass `gradient` (or `jacobian`), or compute "
            "in float64"
        )


def differences(function: Callable[[Vector], Values], owner: Owner, point: Vector) -> Matrix:
    """The Jacobian in the owner's block. One-sided at a bound, past which a cost may not exist."""
    lower, upper = (np.broadcast_to(bound, owner.size).tolist() for bound in _bounds(owner.set))
    places, probe = range(owner.block.start, owner.block.stop), point.copy()
    axes = (_Axis(function, probe, *place) for place in zip(places, lower, upper, strict=True))
    return np.column_stack([axis.derivative() for axis in axes])


class _Axis:
    """A function along coordinate `at` of `probe`, which is left as it was found."""

    def __init__(
        self, function: Callable[[Vector], Values], probe: Vector, at: int, low: float, high: float
    ) -> None:
        self._function, self._probe, self._at = function, probe, at
        self._x, self._low, self._high = float(probe[at]), low, high
        self._size, self._width = max(1.0, abs(self._x)), high - low

    def derivative(self) -> Vector:
        short = max(_RELATIVE_STEP * min(self._size, self._width), 4 * math.ulp(self._x))
        fine, ends = self._quotient(short)
        if ends[0].dtype == np.float16:
            raise _TooCoarseError(ends[0], "float16")
        if ends[0].dtype == np.float32 or self._hides_single(ends):
            return self._in_single()
        long = min(_RELATIVE_STEP * self._size, self._width)
        if long <= _NARROW * short:
            return fine
        # The short step suits a function that bends within the box, and the long one a function
        # that hardly changes there. A step between them agrees better with whichever is right.
        between, coarse = (self._quotient(h)[0] for h in (math.sqrt(short) * math.sqrt(long), long))
        return np.where(abs(coarse - between) < abs(fine - between), coarse, fine)

    def _hides_single(self, ends: tuple[Values, Values]) -> bool:
        """Whether these are float32 values in another type, as `float(loss)` gives them.

        A float64 function gives such values only where it is flat, so look further out.
        """
        if not (_fit_single(ends) and ends[0].any()):
            return False
        sides = ((self._x - self._low, -1), (self._high - self._x, 1))
        # Out there the function may not exist.
        with suppress(Exception):
            for reach in (_SINGLE_STEP, _LONGEST_SINGLE_STEP, 10.0):
                # Not a round distance, nor up to a bound: a round argument may give a round value.
                share = reach * self._size / math.pi
                places = (self._x + min(share, room / math.pi) * way for room, way in sides)
                further = tuple(map(self._value, places))
                if not _fit_single(further):
                    return False
                if not np.array_equal(further, ends):
                    return True
        return False

    def _in_single(self) -> Vector:
        """With the shortest step over which the function changes by much more than it rounds."""
        middle = self._value(self._x).astype(np.float64)
        unit = np.spacing(np.abs(middle).astype(np.float32)).astype(np.float64)
        longest = min(_LONGEST_SINGLE_STEP * self._size, self._width)
        reach = _SINGLE_STEP * min(self._size, self._width)
        # The function rounds its argument too.
        reach = min(max(reach, 200 * float(np.spacing(np.float32(abs(self._x))))), longest)
        slope, units = np.zeros_like(middle), np.zeros_like(middle)
        while True:
            quotient, (below, above) = self._quotient(reach)
            unsure = units < _AMPLE_UNITS
            slope[unsure] = quotient[unsure]
            units[unsure] = ((abs(above - middle) + abs(below - middle)) / unit)[unsure]
            if reach >= longest or (units >= _AMPLE_UNITS).all():
                break
            reach = min(5 * reach, longest)
        lost = unit.max() * self._size > _NEGLIGIBLE_SLOPE * 2 * reach
        if reach and lost and units.max() < _FEWEST_UNITS:
            raise _TooCoarseError(middle, "float32")
        return slope

    def _quotient(self, reach: float) -> tuple[Vector, tuple[Values, Values]]:
        left, right = max(self._x - reach, self._low), min(self._x + reach, self._high)
        above, below = self._value(right), self._value(left)
        return np.subtract(above, below, dtype=np.float64) / ((right - left) or 1.0), (below, above)

    def _value(self, x: float) -> Values:
        self._probe[self._at] = x
        try:
            return self._function(self._probe)
        finally:
            self._probe[self._at] = self._x


def _fit_single(ends: tuple[Values, ...]) -> bool:
    return all((values.astype(np.float32) == values).all() for values in ends)


def _bounds(feasible: FeasibleSet) -> tuple[Vector | float, Vector | float]:
    if isinstance(feasible, Box | BudgetBox):
        return feasible.lower, feasible.upper
    return (0.0 if isinstance(feasible, Simplex) else -math.inf), math.inf
