"""Flooding: the exact alternative to diffusion, and the fewest rounds that physics allows."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from dli.errors import PeerError
from dli.graphs.blocks import Partition
from dli.graphs.graph import Graph
from dli.graphs.spectrum import Spectrum
from dli.methods.base import HEADER_BYTES, Method, Payload
from dli.methods.layout import Layout
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.numerics.formatting import counted
from dli.settings import Settings

# One label a block in a frame: the sender's place in the frame, the block's owner, and its step.
LABEL = np.dtype([("row", "<u2"), ("owner", "<u2"), ("step", "<i8")])
# Labels follow the values under a header of their own: a tag and a length.
LABELS_HEADER_BYTES = 5
_UNKNOWN = -1


class Flood(Method):
    """Every block carries the step that it belongs to. The freshest wins; only news is sent.

    A block travels one hop a round, and goes on travelling when a step ends. An agent r hops from
    the owner holds the block of ⌈r/T⌉ − 1 steps ago: the current one if T ≥ the diameter.
    With a `reach`, an agent passes a block on only if it is fewer hops than that from the owner.
    """

    reach: ClassVar[int | None] = None

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        partition = layout.topology.partition
        self._count = len(layout.members)
        self._sizes = np.array(partition.sizes)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._values = np.zeros((layout.height, layout.dimension))
        self._stamps = np.full((layout.height, len(self._sizes)), _UNKNOWN)
        self._news = np.zeros(self._stamps.shape, bool)
        self._passes_on: NDArray[np.bool_] | bool = True
        if self.reach is not None:
            self._passes_on = layout.topology.whole.within(layout.members, self.reach - 1)
        # The k-th neighbours of all members are heard at once.
        self._hearings = [
            np.array(
                [(row, near[k]) for row, near in enumerate(layout.neighbours) if k < len(near)]
            ).T
            for k in range(max(map(len, layout.neighbours)))
        ]

    @property
    def replicas(self) -> Matrix:
        return self._values[: self._count]

    @property
    def memory(self) -> Indices:
        return self._stamps[: self._count].ravel()

    def restore(self, replicas: Matrix, memory: Indices) -> None:
        self.replicas[:] = replicas
        self._stamps[: self._count] = memory.reshape(self._count, -1) if len(memory) else _UNKNOWN
        # Telling neighbours again what they know changes nothing, and one of them may be cold.
        self._news[: self._count] = (self._stamps[: self._count] != _UNKNOWN) & self._passes_on

    def begin(self, step: int, blocks: Vector) -> None:
        self._values.ravel()[self.layout.anchors] = blocks
        kept = (self.layout.anchor_rows, self.layout.kept)
        self._stamps[kept] = step
        self._news[kept] = True

    def payload(self, rows: tuple[int, ...]) -> Payload:
        places, owners = np.nonzero(self._news[rows,])
        senders = np.array(rows)[places]
        labels = np.empty(len(owners), LABEL)
        labels["row"], labels["owner"] = places, owners
        labels["step"] = self._stamps[senders, owners]
        return Payload(self._values[self._cells(senders, owners)], labels.tobytes())

    def check(self, peer: int, step: int, payload: Payload) -> None:
        if len(payload.labels) % LABEL.itemsize:
            raise PeerError("a frame whose labels are cut short")
        labels = np.frombuffer(payload.labels, LABEL)
        rows = self.layout.receives[peer]
        if (labels["row"] >= rows.stop - rows.start).any() or (
            labels["owner"] >= len(self._sizes)
        ).any():
            raise PeerError("a frame with a block of an unknown agent")
        if (labels["step"] > step).any():
            raise PeerError("a frame with a block from the future")
        expected = self._sizes[labels["owner"]].sum()
        if len(payload.values) != expected:
            raise PeerError(f"a frame of {len(payload.values)} values, where {expected} are due")

    def overheard(self, payload: Payload) -> Vector:
        owners = np.frombuffer(payload.labels, LABEL)["owner"]
        heard = np.full(self.layout.dimension, np.nan)
        heard[self._cells(owners, owners)[1]] = payload.values
        return heard

    def advance(self, payloads: Sequence[Payload]) -> None:
        for rows, payload in zip(self.layout.receives, payloads, strict=True):
            labels = np.frombuffer(payload.labels, LABEL)
            senders, owners = rows.start + labels["row"].astype(np.int64), labels["owner"]
            self._values[self._cells(senders, owners)] = payload.values
            self._stamps[senders, owners] = labels["step"]
            self._news[senders, owners] = True

        # Everyone hears what the others knew before this round, so nothing is written until all
        # have listened.
        freshest = self._stamps[: self._count].copy()
        source = np.empty_like(freshest)
        for listeners, speakers in self._hearings:
            pairs, owners = np.nonzero(self._news[speakers])
            rows_, from_ = listeners[pairs], speakers[pairs]
            fresher = self._stamps[from_, owners] > freshest[rows_, owners]
            rows_, from_, owners = rows_[fresher], from_[fresher], owners[fresher]
            freshest[rows_, owners] = self._stamps[from_, owners]
            source[rows_, owners] = from_
        self._adopt(freshest, source)

    def _adopt(self, freshest: Indices, source: Indices) -> None:
        rows, owners = np.nonzero(freshest > self._stamps[: self._count])
        heard = self._values[self._cells(source[rows, owners], owners)]
        self._values[self._cells(rows, owners)] = heard
        self._stamps[: self._count] = freshest
        self._news.fill(False)
        self._news[rows, owners] = True
        if self.reach is not None:
            self._news[: self._count] &= self._passes_on

    def _cells(self, rows: Indices, owners: Indices) -> tuple[Indices, Indices]:
        """The index of each owner's block in the matching row, one block after another."""
        sizes = self._sizes[owners]
        shifts = self._starts[owners] - (np.cumsum(sizes) - sizes)
        return np.repeat(rows, sizes), np.repeat(shifts, sizes) + np.arange(sizes.sum())

    def frame_bytes(self) -> NDArray[np.int64]:
        news = self._news[: self._count]
        body: Indices = news @ (8 * self._sizes + LABEL.itemsize)
        return HEADER_BYTES + body + LABELS_HEADER_BYTES * (body > 0)

    @classmethod
    def limited_to(cls, reach: int) -> type[Method]:
        return type(cls.__name__, (cls,), {"reach": reach})

    @classmethod
    def _hops(cls, graph: Graph) -> int:
        """The longest way that a block has to go."""
        return 1 if cls.reach == 1 else min(graph.diameter, cls.reach or graph.diameter)

    @classmethod
    def lag_steps(cls, graph: Graph, rounds: int) -> int:
        return max(cls._hops(graph) - 1, 0) // rounds

    @classmethod
    def describe_step(cls, spectrum: Spectrum, rounds: int) -> tuple[bool, str]:
        hops, lag = cls._hops(spectrum.graph), cls.lag_steps(spectrum.graph, rounds)
        limit, what = "diameter", "replica"
        if hops == cls.reach:
            limit, what = "reach", f"block from at most {counted(hops, 'hop')} away"
        if not lag:
            return True, f"Every {what} is exact after each step's {counted(rounds, 'round')}."
        return False, (
            f"With {counted(rounds, 'round')} per step, blocks arrive up to {counted(lag, 'step')} "
            f"late. assembly.rounds = {hops:,}, the {limit}, makes every {what} exact."
        )

    @classmethod
    def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
        return 0.0 if rounds >= cls._hops(spectrum.graph) else 1.0

    @classmethod
    def rounding_gain(cls, spectrum: Spectrum, rounds: int) -> float:
        return 0.0

    @classmethod
    def error_per_move(cls, spectrum: Spectrum, rounds: int) -> float:
        return math.sqrt(len(spectrum.graph)) * cls.lag_steps(spectrum.graph, rounds)

    @classmethod
    def edge_bytes(cls, partition: Partition, rounds: int) -> int:
        sizes = [max(partition.sizes)] if cls.reach == 1 else partition.sizes
        blocks = 8 * sum(sizes) + LABEL.itemsize * len(sizes)
        return blocks + rounds * (HEADER_BYTES + LABELS_HEADER_BYTES)
