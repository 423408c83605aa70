"""The replicas in final.npz, where a reach leaves most of their entries unknown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dli.numerics.arrays import Indices, Matrix, Vector

# A larger array, of over 32 MiB, is stored by its known entries.
_DENSE_VALUES = 2**22


def packed(
    shape: tuple[int, int], rows: Indices, columns: Indices, values: Vector
) -> dict[str, Any]:
    """The arrays to store, for replicas that are NaN but for these entries."""
    arrays = {"reach_shape": shape, "reach_at": np.array([rows, columns]), "reach_values": values}
    return arrays if shape[0] * shape[1] > _DENSE_VALUES else {"replicas": unpacked(arrays)}


def unpacked(arrays: Mapping[str, Any]) -> Matrix | None:
    if "reach_at" not in arrays:
        return arrays.get("replicas")
    replicas: Matrix = np.full(arrays["reach_shape"], np.nan)
    replicas[tuple(arrays["reach_at"])] = arrays["reach_values"]
    return replicas
