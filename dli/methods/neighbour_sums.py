"""W s, the diffusion of a round, for a group of one agent or of many.

Both compute α ((1/α − deg_i) s_i + Σ_j s_j), with the neighbours in agent order. The sum has no
weights, so a processor that fuses multiply and add rounds it as one that doesn't, and the two
give bitwise identical results.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from dli.methods.base import Payload
from dli.methods.layout import Layout
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.numerics.norms import TILE_VALUES


class Rows(NamedTuple):
    """Views of one array: the group's own rows, then any room for its peers'."""

    own: Matrix
    flat: Vector
    # The own rows in pieces that fit the processor's cache, so that a round reads memory once.
    tiles: list[Matrix]


class SingleAgent:
    """One agent adds its frames where they lie."""

    in_place = True

    def __init__(self, layout: Layout, alpha: float) -> None:
        [neighbours] = layout.neighbours
        self._alpha = np.array(alpha)
        self._own_weight = np.array(1 / alpha - len(neighbours))
        self._width = width = layout.dimension
        self._spans = [(at, min(at + TILE_VALUES, width)) for at in range(0, width, TILE_VALUES)]
        senders = [layout.senders[row] for row in neighbours]
        # For each tile, where each neighbour's part of it lies in the peers' frames.
        self._sources = [
            [(peer, slice(place * width + start, place * width + stop)) for peer, place in senders]
            for start, stop in self._spans
        ]

    def rows(self) -> Rows:
        flat = np.zeros(self._width)
        return Rows(flat[np.newaxis], flat, [flat[start:stop] for start, stop in self._spans])

    def apply(self, now: Rows, payloads: Sequence[Payload], out: Rows) -> None:
        for tile, sources in enumerate(self._sources):
            total = np.multiply(now.tiles[tile], self._own_weight, out.tiles[tile])
            for peer, span in sources:
                total += payloads[peer].values[span]
            total *= self._alpha


@cache
def _product_routine() -> Callable[..., None]:
    """The private routine behind scipy's CSR product, if it still does what we need.

    Unlike `@`, it adds into a given array.
    """
    total, starts, columns = np.array([[1.0, 2.0]]), np.array([0, 1]), np.array([1])
    try:
        from scipy.sparse._sparsetools import csr_matvecs

        csr_matvecs(1, 2, 2, starts, columns, np.ones(1), np.arange(4.0), total)
    except (ImportError, TypeError, ValueError):
        return _add_neighbours
    routine: Callable[..., None] = csr_matvecs
    return routine if total.tolist() == [[3.0, 5.0]] else _add_neighbours


def _add_neighbours(
    count: int,
    height: int,
    width: int,
    starts: Indices,
    columns: Indices,
    ones: Vector,
    rows: Vector,
    total: Matrix,
) -> None:
    """The same sums in the same order, more slowly: the k-th neighbours of all rows at once."""
    degrees = np.diff(starts)
    for k in range(degrees.max()):
        having = np.flatnonzero(degrees > k)
        total[having] += rows.reshape(height, width)[columns[starts[having] + k]]


class Batched:
    """Many agents take a sparse product with the adjacency matrix."""

    in_place = False

    def __init__(self, layout: Layout, alpha: float) -> None:
        self._add_product = _product_routine()
        self._layout = layout
        self._alpha = np.array(alpha)
        degrees = np.array([len(rows) for rows in layout.neighbours])
        starts = np.concatenate([[0], np.cumsum(degrees)])
        columns = np.fromiter(chain.from_iterable(layout.neighbours), np.int64)
        ones, count = np.ones(len(columns)), len(degrees)
        height = max(TILE_VALUES // layout.dimension, 1)
        self._spans = [(top, min(top + height, count)) for top in range(0, count, height)]
        weights = (1 / alpha - degrees)[:, np.newaxis]
        if len(self._spans) == 1:
            # On a small array, broadcasting costs more than the product.
            weights = np.repeat(weights, layout.dimension, axis=1)
        self._tiles = [
            (
                tile,
                weights[top:end],
                (end - top, layout.height, layout.dimension, starts[top : end + 1], columns, ones),
            )
            for tile, (top, end) in enumerate(self._spans)
        ]
        self._rooms = [
            (peer, slice(rows.start * layout.dimension, rows.stop * layout.dimension))
            for peer, rows in enumerate(layout.receives)
        ]

    def rows(self) -> Rows:
        layout = self._layout
        whole = np.zeros((layout.height, layout.dimension))
        tiles = [whole[top:end] for top, end in self._spans]
        return Rows(whole[: len(layout.members)], whole.ravel(), tiles)

    def apply(self, now: Rows, payloads: Sequence[Payload], out: Rows) -> None:
        for peer, room in self._rooms:
            now.flat[room] = payloads[peer].values
        for tile, weights, adjacency in self._tiles:
            total = np.multiply(now.tiles[tile], weights, out.tiles[tile])
            self._add_product(*adjacency, now.flat, total)
            total *= self._alpha
