"""What every method offers: the arithmetic of a round, and what theory says of a step."""

import math
import sys
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli import limits
from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.graphs.graph import Graph
from dli.graphs.spectrum import Spectra, Spectrum
from dli.methods.layout import Layout
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.settings import Settings

# A frame is this header, then 8 bytes per value.
HEADER_BYTES = 24
# A large one travels in parts. With no more than these, all its headers stay within 64 bytes.
MOST_PARTS = 8
_LEAST_PART_VALUES = 2**16


def frame_parts(values: int) -> int:
    return min(values // _LEAST_PART_VALUES, MOST_PARTS) or 1


def frame_size(values: int) -> int:
    """The bytes of a frame without labels."""
    more_parts = frame_parts(values) - 1
    return HEADER_BYTES + 8 * values + (2 + 5 * more_parts if more_parts else 0)


_NO_MEMORY: Indices = np.empty(0, np.int64)


class Payload(NamedTuple):
    """What one group sends another in a round. Only `flood` labels its values."""

    values: Vector
    labels: bytes = b""


class Method(ABC):
    """One group's replicas and the rule that advances them."""

    # Whether a step's error operator is a symmetric matrix, as the paper's proofs assume.
    # The running bound and the KL margins rely on it.
    symmetric: ClassVar[bool] = False
    # What happens from `alpha_limit` on, as in "α = 0.7 diverges".
    past_alpha_limit: ClassVar[str] = "diverges"
    # Why the method never assembles the vector, as a clause. Empty if it does.
    why_no_assembly: ClassVar[str] = ""
    # Whether its own rounds and bounds depend on the spectrum.
    needs_spectrum: ClassVar[bool] = True
    # Whether it adds messages up on their way, which only some solvers can use.
    adds: ClassVar[bool] = False

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self.layout = layout
        self.settings = settings
        self._frame_bytes = frame_size(layout.dimension)

    @property
    @abstractmethod
    def replicas(self) -> Matrix:
        """One row per member. A view, which the next round may overwrite."""

    @property
    def memory(self) -> Indices:
        """What the method carries from step to step besides the replicas."""
        return _NO_MEMORY

    @abstractmethod
    def restore(self, replicas: Matrix, memory: Indices) -> None:
        """Take up saved state. `memory` is empty where there is none."""

    @abstractmethod
    def begin(self, step: int, blocks: Vector) -> None:
        """Start a step's rounds toward `blocks`, the kept blocks one after another."""

    @abstractmethod
    def payload(self, rows: tuple[int, ...]) -> Payload:
        """What a peer that neighbours these rows needs for the coming round."""

    @abstractmethod
    def check(self, peer: int, step: int, payload: Payload) -> None:
        """Raise PeerError unless `peer` could have sent this in `step`."""

    @abstractmethod
    def advance(self, payloads: Sequence[Payload]) -> None:
        """Compute one round, given each peer's payload."""

    @abstractmethod
    def overheard(self, payload: Payload) -> Vector:
        """What a peer's first payload says of the whole vector; NaN where it says nothing."""

    def frame_bytes(self) -> NDArray[np.int64] | int:
        """The size of the frame that each member, alone in a process, would send now."""
        return self._frame_bytes

    def delay_steps(self) -> float:
        """How many steps a change takes to reach the slowest replica: on average, for diffusion."""
        settings, graph = self.settings, self.layout.topology.survivors
        if (lag := self.lag_steps(graph, settings.rounds)) is not None:
            return lag
        interval = (settings.spectrum_low, settings.spectrum_high)
        a = self.contraction(Spectrum(graph, 0.0, settings.alpha, *interval, 0, 0), settings.rounds)
        # Rounding alone keeps the replicas apart.
        return max(a / (1 - a), sys.float_info.epsilon) if a < 1 else math.inf

    @classmethod
    @abstractmethod
    def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
        """The most by which `rounds` rounds multiply the error."""

    @classmethod
    def rounding_gain(cls, spectrum: Spectrum, rounds: int) -> float:
        """The most by which a step's rounds add up an error of size 1 made in each."""
        return float(rounds)

    @classmethod
    def error_per_move(cls, spectrum: Spectrum, rounds: int) -> float:
        """The error that builds up, at most, while the vector moves by 1 each step.

        It also bounds the ratio of the errors' ℓ2 norm over all steps to that of the moves.
        """
        a = cls.contraction(spectrum, rounds)
        return math.sqrt(len(spectrum.graph)) * a / (1 - a) if a < 1 else math.inf

    @classmethod
    def edge_bytes(cls, partition: Partition, rounds: int) -> int:
        """The most that an agent sends to one neighbour in a step."""
        return rounds * frame_size(partition.dimension)

    @classmethod
    def alpha_limit(cls, modes: Spectra) -> float | None:
        """The method works for any α below this. None: it has no α."""
        return None

    @classmethod
    def is_stable(cls, spectrum: Spectrum) -> bool:
        """A last check of an α that lies within rounding of `alpha_limit`."""
        return True

    @classmethod
    def exact_rounds(cls, graph: Graph) -> int | None:
        """The rounds after which every replica is exact, if any number is enough."""
        return None

    @classmethod
    def lag_steps(cls, graph: Graph, rounds: int) -> int | None:
        """For a method that copies blocks: how many steps old the stalest copy is."""
        return None

    @classmethod
    def limited_to(cls, reach: int) -> type["Method"]:
        """This method, with blocks that travel at most `reach` hops."""
        raise InputError("needs `method: flood`, since other methods mix all blocks; set that too")

    @classmethod
    def simulated(cls, layout: Layout, settings: Settings) -> "Method":
        """For the simulator's group of all agents, which sends and saves nothing."""
        return cls(layout, settings)

    @classmethod
    def tuned_as(cls) -> type["Method"]:
        """The method whose theory chooses `rounds: auto`."""
        return cls

    @classmethod
    def why_alpha_holds(cls) -> str:
        """Why an α above the paper's range works, where `alpha_limit` is not the reason."""
        return ""

    @classmethod
    def describe_step(cls, spectrum: Spectrum, rounds: int) -> tuple[bool, str] | None:
        """The plan's statement on assembly, where it is not about a contraction."""
        return None

    @classmethod
    def advice(cls, rounds_needed: Mapping[str, int | None]) -> str:
        """A sentence on another method that would suit better, given each one's rounds."""
        return ""

    @classmethod
    def rounds_to(cls, spectrum: Spectrum, contraction: float) -> int | None:
        """The fewest rounds that contract at least this much, if any number does."""
        return fewest_rounds(lambda rounds: cls.contraction(spectrum, rounds) <= contraction)


def fewest_rounds(suffice: Callable[[int], bool]) -> int | None:
    """The fewest rounds that suffice, if any do. More rounds must never suffice less."""
    rounds = 1 + bisect_left(range(1, limits.ROUNDS + 1), True, key=suffice)
    return rounds if rounds <= limits.ROUNDS else None
