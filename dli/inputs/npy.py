"""NumPy's own format, with the header checked before anything is allocated."""

import math
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from dli import limits
from dli.errors import InputError
from dli.inputs.text import opened
from dli.numerics.arrays import Matrix


def read_npy(path: Path) -> Matrix:
    with opened(path) as file:
        shape, fortran_order, dtype = _header(file, path)
        count = math.prod(shape)
        if fault := _fault(shape, dtype, path.stat().st_size - file.tell()):
            raise InputError(fault, file=path)
        stored = np.fromfile(file, dtype, count).reshape(shape, order="F" if fortran_order else "C")
    values = stored.astype(np.float64, order="C", copy=False)
    if (missing := np.isnan(values)).any():
        index = [int(i) for i in np.unravel_index(missing.argmax(), shape)]
        raise InputError(f"the entry at {index} is NaN; write a number", file=path)
    return values


def _header(file: BinaryIO, path: Path) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        if npy.read_magic(file) == (1, 0):
            return npy.read_array_header_1_0(file)
        return npy.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError, MemoryError):
        raise InputError("this is not a .npy file; write it with numpy.save", file=path) from None


def _fault(shape: tuple[int, ...], dtype: np.dtype[Any], data_bytes: int) -> str | None:
    count = math.prod(shape)
    if dtype.kind not in "biuf":
        return f"the array holds {dtype}, not real numbers; save it as float64"
    if min(shape, default=1) < 1 or len(shape) > 32:
        return f"an array of shape {shape} cannot be used; save a vector or a matrix"
    if count > limits.ARRAY_NUMBERS:
        return f"the array has {count:,} numbers and the limit is {limits.ARRAY_NUMBERS:,}"
    if data_bytes != count * dtype.itemsize:
        return (
            f"shape {shape} takes {count * dtype.itemsize:,} bytes but the file has "
            f"{data_bytes:,}; save one array to it again"
        )
    return None
