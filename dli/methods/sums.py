"""The method `sum`: messages are added along a spanning tree, and no block needs to travel."""

from collections.abc import Sequence

import numpy as np

from dli.errors import PeerError
from dli.graphs.graph import Graph
from dli.graphs.spectrum import Spectrum
from dli.graphs.tree import spanning_tree
from dli.methods.base import Method, Payload
from dli.methods.flood import Flood
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.numerics.formatting import counted


class TreeSums(Flood):
    """`routes.TreeRoute` makes the sums. A solver that also reads blocks gets them by flooding."""

    adds = True

    @classmethod
    def exact_rounds(cls, graph: Graph) -> int:
        return 2 * len(spanning_tree(graph).levels)

    @classmethod
    def limited_to(cls, reach: int) -> type[Method]:
        return Method.limited_to(reach)

    @classmethod
    def describe_step(cls, spectrum: Spectrum, rounds: int) -> tuple[bool, str]:
        return True, (
            f"Messages are added along a spanning tree in {counted(rounds, 'round')}, and every "
            "agent gets the same exact sum."
        )


class NoBlocks(Method):
    """Stands in for the method where a solver reads no other agent's block."""

    @property
    def replicas(self) -> Matrix:
        return np.empty((len(self.layout.members), 0))

    def restore(self, replicas: Matrix, memory: Indices) -> None: ...

    def begin(self, step: int, blocks: Vector) -> None: ...

    def payload(self, rows: tuple[int, ...]) -> Payload:
        raise NotImplementedError

    def check(self, peer: int, step: int, payload: Payload) -> None:
        raise PeerError("a frame with blocks, which this run does not send")

    def advance(self, payloads: Sequence[Payload]) -> None: ...

    def overheard(self, payload: Payload) -> Vector:
        raise NotImplementedError

    def delay_steps(self) -> float:
        return 0.0

    @classmethod
    def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
        return 0.0
