"""The array types of the library, and what other kinds of array would lose in becoming one."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dli.errors import InputError

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Phasors: TypeAlias = NDArray[np.complex128]


def lost_in_conversion(value: object) -> str:
    """What a plain array of `value` would lose and how to avoid that, or nothing."""
    if type(value) in (np.ndarray, float, int, np.float64):
        return ""
    if isinstance(value, list | tuple):
        return next(filter(None, map(lost_in_conversion, value)), "")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return "masked values; fill them in, as with `.filled(0)`"
    # On the type, since a pandas object has an attribute for each of its labels.
    if hasattr(type(value), "to") and any(hasattr(type(value), n) for n in ("units", "unit")):
        return "values with units; convert them to plain numbers"
    return ""


def require_plain(value: object, name: str = "", key: str | None = None) -> None:
    """Refuses masked values and units."""
    if lost := lost_in_conversion(value):
        raise InputError(f"{name} holds {lost}".lstrip(), key=key)


def is_repeated(rows: Matrix) -> bool:
    """Whether all rows are one piece of memory, as `numpy.broadcast_to` makes them."""
    return len(rows) > 1 and not rows.strides[0]
