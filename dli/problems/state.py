"""An agent's state: multipliers, momentum, warm starts. It is saved, and never sent."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Python numbers, numpy numbers and numpy arrays, by name. No value is changed in place.
State: TypeAlias = Mapping[str, Any]


def checked_state(given: object) -> dict[str, Any]:
    """A copy of a user's state in the types that it has when it is read back from disk."""
    if not isinstance(given, Mapping):
        raise TypeError(f"the state is {given!r:.60}; give a dict of arrays and numbers")
    return {_checked_key(key): _checked_value(key, value) for key, value in given.items()}


def _checked_key(key: object) -> str:
    if not isinstance(key, str):
        raise TypeError(f"the state has the key {key!r:.60}; use text, as in str({key!r:.20})")
    return str(key)


def _checked_value(key: str, value: Any) -> Any:
    if type(value) not in (bool, int, float):
        # A masked or labelled array would come back from disk without its mask or labels.
        plain = type(value) in (list, tuple, complex) or isinstance(value, np.ndarray | np.generic)
        try:
            array = np.array(value, order="C") if plain and not np.ma.isMA(value) else None
        except ValueError:
            array = None
        if array is None or array.dtype.kind not in "biufc":
            raise TypeError(f"state[{key!r}] is {value!r:.60}; keep only numpy arrays and numbers")
        value = array if array.ndim else array[()]
    if np.any(value != value):
        raise ValueError(f"state[{key!r}] holds NaN")
    return value


def same_states(some: Sequence[State], others: Sequence[State]) -> bool:
    """Whether each agent has the same values in both."""
    return all(
        one.keys() == other.keys() and all(np.array_equal(one[key], other[key]) for key in one)
        for one, other in zip(some, others, strict=True)
    )


def pack_states(states: Sequence[State]) -> tuple[list[Any], dict[str, NDArray[Any]]]:
    """The states as JSON values and named arrays. An array that agents share is stored once."""
    names: dict[int, str] = {}
    arrays: dict[str, NDArray[Any]] = {}

    def packed(value: Any) -> Any:
        if not isinstance(value, np.ndarray | np.generic):
            return value
        name = names.setdefault(id(value), f"private.{len(names)}")
        arrays[name] = np.asarray(value)
        return name

    return [{key: packed(value) for key, value in state.items()} for state in states], arrays


def unpack_states(
    packed: Sequence[Mapping[str, Any]], arrays: Mapping[str, NDArray[Any]]
) -> list[State]:
    """The inverse of `pack_states`."""
    # Copied, since an array in a file's bytes is not aligned, and that can change BLAS's bits.
    values = {name: array.copy()[()] for name, array in arrays.items() if "." in name}
    return [
        {key: values[item] if isinstance(item, str) else item for key, item in state.items()}
        for state in packed
    ]
