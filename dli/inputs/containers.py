"""Arrays from Python that carry more than numbers: labels, masks or units.

dli reads arrays by position. So labels are compared with the scenario's order, as a table's are,
and whatever else would be lost is refused.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import require_plain

# For each axis its labels, or none.
Labels: TypeAlias = list[list[str]]


def labels_of(value: Any) -> Labels:
    """Those of a pandas or xarray object."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        axes = [value.indexes.get(name, ()) for name in value.dims]
    else:
        axes = value.axes if hasattr(value, "iloc") else []
    return [[_label(each) for each in axis] for axis in axes]


def _label(label: object) -> str:
    return str(label.item() if isinstance(label, np.generic) else label)


def require_listed(value: object, name: str) -> None:
    """Refuses what has no order, and a mapping, of which a loop would give the keys."""
    if isinstance(value, set | frozenset | Mapping):
        raise InputError(f"{name} is a {type(value).__name__}; give a list in the agents' order")


def snapshot(value: Any, key: str, labels: dict[str, Labels]) -> Any:
    """A copy in a file's types, so that what is saved later is what was checked now.

    `value` stands under `key`. The labels that the copy lacks are put into `labels`, by key.
    """
    if isinstance(value, Mapping):
        below = f"{key}." if key else ""
        return {str(name): snapshot(item, f"{below}{name}", labels) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [snapshot(item, f"{key}.{at}", labels) for at, item in enumerate(value)]
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(type(value), "toarray"):  # sparse, as networkx gives a Laplacian
        return value.toarray()
    if not hasattr(value, "__array__"):
        return value
    require_plain(value, key=key)
    labels[key.lower()] = labels_of(value)
    return np.array(value)
