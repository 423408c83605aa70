"""The shared limits as a user states them: each agent's usage A_i, and bounds on Σ A_i x_i."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import Vector
from dli.sets.parameters import numbers
from dli.sets.shared import SharedLimits

LIMITS = ("at_least", "at_most", "equal_to")


class UsageMatrices(NamedTuple):
    """A dense or sparse matrix per agent. One with no axes is that multiple of the identity."""

    matrices: list[Any]
    sizes: tuple[int, ...]
    rows: int

    def side_by_side(self) -> Any:
        """[A_1 … A_N] as a sparse matrix."""
        from scipy import sparse

        identity = sparse.eye_array(self.rows, format="csr")
        parts: list[Any] = [
            sparse.csr_array(each) if each.ndim else identity * each for each in self.matrices
        ]
        matrix = sparse.hstack(parts, format="csr")
        matrix.eliminate_zeros()
        return matrix


def read_usage(given: Any, sizes: Sequence[int | None], rows: int | None) -> UsageMatrices:
    """`given` is one A for all agents or one for each, whichever fits the `sizes` and the `rows`.

    A size that is None is taken from the usage, and so is the number of rows.
    """
    given = 1.0 if given is None else given
    listed = isinstance(given, list | tuple)
    readings, faults = [], []
    candidates = [[given] * len(sizes)]
    if (len(given) if listed else np.shape(given)[:1] and np.shape(given)[0]) == len(sizes):
        candidates.insert(0, list(given.toarray() if hasattr(given, "toarray") else given))
    for each in candidates:
        try:
            readings.append(_fitted(each, sizes, rows))
        except InputError as error:
            faults.append(error)
    if not readings:
        raise faults[0]
    if len(readings) > 1 and not listed:
        raise InputError(
            f"`usage` of shape {np.shape(given)} could be one matrix for all agents or one entry "
            "for each; give a list with an entry for each agent"
        )
    return readings[0]


def _matrix(given: Any) -> Any:
    if not hasattr(given, "tocsr") or given.ndim != 2:
        dense = given.toarray() if hasattr(given, "toarray") else given
        return numbers(dense, "`usage`", most_axes=2)
    from scipy import sparse

    matrix = sparse.csr_array(given, copy=True)
    matrix.sum_duplicates()
    if matrix.nnz:
        matrix.data = numbers(matrix.data, "`usage`").copy()
    return matrix.astype(np.float64)


def _fitted(each: Sequence[Any], sizes: Sequence[int | None], rows: int | None) -> UsageMatrices:
    read = {key: _matrix(given) for key, given in {id(one): one for one in each}.items()}
    matrices, found = [], []
    for agent, (given, size) in enumerate(zip(each, sizes, strict=True)):
        matrix = read[id(given)]
        if matrix.ndim == 1:
            column = size == 1 or (size is None and len(matrix) == rows)
            matrix = matrix[:, np.newaxis] if column else matrix[np.newaxis]
        height, width = matrix.shape or (size or rows or 1,) * 2
        rows = rows or height
        if width != (size or width):
            raise InputError(
                f"the usage of agent {agent} has {width} columns, and its block {size} values; "
                "give one column per value"
            )
        if height != rows:
            fault = f"has {height} rows" if matrix.ndim else f"is its block of {height} values"
            raise InputError(
                f"the usage of agent {agent} {fault}, but there are {rows} limits; give `usage` "
                "with one row per limit"
            )
        matrices.append(matrix)
        found.append(width)
    return UsageMatrices(matrices, tuple(found), rows or 1)


def require_limits(given: Sequence[str]) -> None:
    """`given` names those of `LIMITS` that the user has stated."""
    if not given:
        raise InputError("there is no shared limit; give `at_most`, `at_least` or `equal_to`")
    if "equal_to" in given and len(given) > 1:
        raise InputError(
            "`equal_to` cannot go with `at_most` or `at_least`; to mix the kinds, give those two, "
            "with the same value in the rows that are equations"
        )


def limit_values(value: Any, name: str) -> Vector:
    return numbers(value, f"`{name}`", finite=name == "equal_to")


def count_rows(values: dict[str, Vector]) -> int | None:
    """The number of limits, unless each is one number that stands for all."""
    lengths = {len(value) for value in values.values() if value.ndim}
    if len(lengths) > 1:
        raise InputError("`at_least` and `at_most` differ in length; give one value per limit")
    return lengths.pop() if lengths else None


def shared_limits(matrix: Any, values: dict[str, Vector]) -> SharedLimits:
    rows = matrix.shape[0]
    if (count := count_rows(values)) not in (None, rows):
        raise InputError(f"there are {count} limits, but the usage has {rows} rows")
    lower = np.full(rows, values.get("equal_to", values.get("at_least", -math.inf)))
    upper = np.full(rows, values.get("equal_to", values.get("at_most", math.inf)))
    if (empty := (lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
        row = int(empty.argmax())
        raise InputError(
            f"limit {row} cannot be met: no number is at least {lower[row]:g} and at most "
            f"{upper[row]:g}"
        )
    return SharedLimits(matrix, lower, upper)
