"""Checks on the numbers that define a set."""

import numpy as np
from numpy.typing import ArrayLike

from dli.errors import InputError
from dli.numerics.arrays import Vector, require_plain

_SHAPES = ("a number", "a number or a list of numbers", "a matrix of numbers")


def numbers(value: ArrayLike, name: str, *, most_axes: int = 1, finite: bool = True) -> Vector:
    """A read-only copy as floats, so that nobody changes a set after it was checked."""
    require_plain(value, name)
    try:
        array = np.asarray(value).astype(np.float64, order="C", casting="same_kind")
    except (TypeError, ValueError):
        array = None
    if array is None or array.ndim > most_axes or array.size == 0:
        raise InputError(f"{name} must be {_SHAPES[most_axes]}, not {value!r:.60}")
    if (bad := ~np.isfinite(array) if finite else np.isnan(array)).any():
        raise InputError(
            f"{name} must be {'finite' if finite else 'a number'}, not {array[bad][0]}"
        )
    array.flags.writeable = False
    return array


def number(value: float, name: str, *, finite: bool = True) -> float:
    return float(numbers(value, name, most_axes=0, finite=finite))


def at_least_zero(value: float, name: str, *, finite: bool = True) -> float:
    checked = number(value, name, finite=finite)
    if checked < 0:
        raise InputError(f"{name} must be at least 0, not {checked}")
    return checked


def require_length(values: Vector, size: int, name: str) -> None:
    """A scalar stands for any length."""
    if values.ndim and values.shape[-1] != size:
        raise InputError(f"{name} has {values.shape[-1]} entries, but the block has {size}")


def require_interval(lower: Vector | float, upper: Vector | float, name: str) -> None:
    low, high = np.broadcast_arrays(np.atleast_1d(lower), upper)
    if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        index = int(empty.argmax())
        where = f" at index {index}" if low.size > 1 else ""
        raise InputError(
            f"{name} is empty{where}: no number is at least {low[index]} and at most {high[index]}"
        )
