"""An agent's view of the vector, as a user's function gets it: whole, or cut into blocks."""

from functools import lru_cache
from typing import Any

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Indices, Vector

OUT_OF_REACH = "it used a block beyond assembly.reach; use only blocks in reach, or raise it"
# These turn NaN into an ordinary value, so its use would not show in the function's result.
_HIDING = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
_HIDING |= {np.fmax, np.fmin}  # type: ignore[arg-type]


class View(np.ndarray[Any, np.dtype[np.float64]]):
    """A vector that knows its blocks on its way to a user's function. NaN is beyond the reach."""

    cuts: Partition | None = None

    @classmethod
    def of(cls, values: Vector, partition: Partition) -> "View":
        view = values.view(cls)
        view.cuts = partition
        return view

    def __array_finalize__(self, origin: Any) -> None:
        self.cuts = getattr(origin, "cuts", None)

    def whole(self) -> Vector:
        """A copy that the user may change."""
        values = np.array(self)
        return values.view(Guarded) if np.isnan(values).any() else values

    def blocks(self) -> list[Vector]:
        """Another copy, cut into the agents' blocks."""
        assert self.cuts
        values = np.array(self)
        unknown = np.isnan(values)
        if not unknown.any():
            return [values[block] for block in self.cuts.blocks]
        # Only the few blocks in reach are cut out, since there may be thousands of others.
        spans, (starts, stand_ins) = self.cuts.blocks, _unknown_blocks(self.cuts)
        cut = list(stand_ins)
        for agent in np.flatnonzero(~unknown[starts]).tolist():
            cut[agent] = values[spans[agent]]
        return cut


class Guarded(np.ndarray[Any, np.dtype[np.float64]]):
    """An array with NaN for unknown values, which raises where numpy would let one pass unseen.

    Arithmetic carries NaN into the function's result, which is checked. Comparing, sorting and
    taking one value out, for Python's `max` or `if`, do not.
    """

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        if not isinstance(item, np.ndarray):
            _refuse_unknown(item)
        return item

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        inputs = tuple(map(_plain, inputs))
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        if ufunc in _HIDING:
            _refuse_unknown(*inputs)
        result = getattr(ufunc, method)(*inputs, **options)
        if isinstance(result, np.floating):
            _refuse_unknown(result)
        unknown = isinstance(result, np.ndarray) and np.isnan(result).any()
        return result.view(Guarded) if unknown else result

    def __getattribute__(self, name: str) -> Any:
        if name in ("argmax", "argmin", "argsort", "sort", "tolist", "item", "astype", "nonzero"):
            _refuse_unknown(_plain(self))
        return super().__getattribute__(name)

    def __float__(self) -> float:
        return float(self.item())

    def __repr__(self) -> str:
        return repr(_plain(self))

    def __str__(self) -> str:
        return str(_plain(self))


@lru_cache(maxsize=4)
def _unknown_blocks(partition: Partition) -> tuple[Indices, tuple[Vector, ...]]:
    """Where each block starts, and a read-only block of NaN that stands in for it."""
    sizes = np.array(partition.sizes)
    by_size = {size: np.broadcast_to(np.nan, size).view(Guarded) for size in set(partition.sizes)}
    return np.cumsum(sizes) - sizes, tuple(by_size[size] for size in partition.sizes)


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, Guarded) else value


def _refuse_unknown(*values: Any) -> None:
    if any(np.isnan(value).any() for value in values):
        raise LookupError(OUT_OF_REACH)
