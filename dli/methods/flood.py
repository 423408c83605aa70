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
from dli.progress import counting
from dli.settings import Settings

# One label per block in a frame: the sender's place in the frame, the block's owner, and its step.
LABEL = np.dtype([("row", "<u2"), ("owner", "<u2"), ("step", "<i8")])
# Labels follow the values under a header of their own: a tag and a length.
LABELS_HEADER_BYTES = 5
_UNKNOWN = -1


class Flood(Method):
    """Every block carries the step that it belongs to. The freshest wins; only news is sent.

    A block travels one hop per round, and goes on travelling when a step ends. An agent r hops from
    the owner holds the block of ⌈r/T⌉ − 1 steps ago: the current one if T ≥ the diameter.
    With a `reach`, an agent passes a block on only if it is fewer hops than that from the owner.
    """

    needs_spectrum = False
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
        places, owners = np.nonzero(self._news[list(rows)])
        senders = np.array(rows, np.int64)[places]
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
        return _framed(news @ _news_bytes(self.layout))

    @classmethod
    def simulated(cls, layout: Layout, settings: Settings) -> Method:
        graph = layout.topology.whole
        in_full = cls.lag_steps(graph, settings.rounds) or graph.arcs
        return cls(layout, settings) if in_full else ExactFlood(layout, settings)

    @classmethod
    def limited_to(cls, reach: int) -> type[Method]:
        return type(cls.__name__, (cls,), {"reach": reach})

    @classmethod
    def exact_rounds(cls, graph: Graph) -> int:
        """The rounds after which a step is exact: the longest way that a block has to go."""
        if cls.reach and cls.reach in graph.hops_from(0, cls.reach).values():
            return cls.reach
        return min(graph.diameter, cls.reach or graph.diameter)

    @classmethod
    def lag_steps(cls, graph: Graph, rounds: int) -> int:
        return max(cls.exact_rounds(graph) - 1, 0) // rounds

    @classmethod
    def describe_step(cls, spectrum: Spectrum, rounds: int) -> tuple[bool, str]:
        hops, lag = cls.exact_rounds(spectrum.graph), cls.lag_steps(spectrum.graph, rounds)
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
        return 0.0 if rounds >= cls.exact_rounds(spectrum.graph) else 1.0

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


def asynchronous_flood(reach: int | None, lag: int) -> type[Method]:
    """The theory of flooding without a barrier, where no block is more than `lag` steps behind."""

    class Delayed(Flood):
        @classmethod
        def lag_steps(cls, graph: Graph, rounds: int) -> int:
            return lag

        @classmethod
        def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
            return 1.0

        @classmethod
        def error_per_move(cls, spectrum: Spectrum, rounds: int) -> float:
            # One move more, since an owner whose clock runs ahead may have made this step's.
            return math.sqrt(len(spectrum.graph)) * (lag + 1)

    return Delayed if reach is None else Delayed.limited_to(reach)


class ExactFlood(Flood):
    """The outcome of flooding with enough rounds, for the simulator: every replica is the vector.

    So the replicas are one row, repeated. Blocks beyond a reach are in it too, and whoever reads
    it masks them. In round r an agent sends the blocks that are r hops away, which gives the bytes.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        Method.__init__(self, layout, settings)
        self._count = len(layout.members)
        self._values = np.broadcast_to(0.0, (self._count, layout.dimension))
        self._sent = _bytes_by_hops(layout, settings.reach)
        # Blocks that arrive in a step's last round are passed on in the next step's first.
        left_over = self._sent[settings.rounds] if settings.rounds < len(self._sent) else 0
        self._later_first = _framed(self._sent[0] + left_over)
        for row in self._sent:
            row[:] = _framed(row)
        self._idle = np.full(self._count, HEADER_BYTES)
        self._steps = self._round = 0

    @property
    def memory(self) -> Indices:
        return np.empty(0, np.int64)

    def restore(self, replicas: Matrix, memory: Indices) -> None:
        """The first step replaces whatever the replicas begin with."""

    def begin(self, step: int, blocks: Vector) -> None:
        self._values = np.broadcast_to(blocks.copy(), self._values.shape)
        self._steps, self._round = self._steps + 1, 0

    def advance(self, payloads: Sequence[Payload]) -> None:
        self._round += 1

    def frame_bytes(self) -> NDArray[np.int64]:
        if not self._round and self._steps > 1:
            return self._later_first
        return self._sent[self._round] if self._round < len(self._sent) else self._idle


def _news_bytes(layout: Layout) -> Indices:
    return np.array([8 * size + LABEL.itemsize for size in layout.topology.partition.sizes])


def _framed(body: Indices) -> Indices:
    return np.where(body > 0, HEADER_BYTES + LABELS_HEADER_BYTES + body, HEADER_BYTES)


def _bytes_by_hops(layout: Layout, reach: int | None) -> Indices:
    """For each distance (rows) and agent (columns), the blocks there that it passes on."""
    graph, weights = layout.topology.whole, _news_bytes(layout)
    by_search = reach is None and len(graph) > 64  # below that, quicker than importing scipy
    table = np.zeros((min(reach or len(graph), graph.diameter + 1), len(graph)), np.int64)
    for agent in counting(len(graph), "tracing the paths of the blocks"):
        if by_search:
            order, ends = graph.distances.levels(agent)
            table[: len(ends), agent] = np.diff(np.cumsum(weights[order])[ends - 1], prepend=0)
        else:
            hops = graph.hops_from(agent, len(table) - 1)
            table[:, agent] = np.bincount(list(hops.values()), weights[list(hops)], len(table))
    return table
