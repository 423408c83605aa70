"""What every method offers: the arithmetic of a round, and what theory says of a step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli import limits
from dli.arrays import Indices, Matrix, Vector
from dli.methods.layout import Layout
from dli.settings import Settings
from dli.spectrum import Spectrum

# A frame is this header, then 8 bytes a value.
HEADER_BYTES = 24


class Payload(NamedTuple):
    """What one group sends another in a round. Only `flood` labels its values."""

    values: Vector
    labels: bytes = b""


class Method(ABC):
    """One group's replicas and the rule that advances them."""

    # Whether a step's error operator is a symmetric matrix, as the paper's proofs assume.
    symmetric: ClassVar[bool] = False

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self.layout = layout
        self.settings = settings

    @property
    @abstractmethod
    def replicas(self) -> Matrix:
        """A row a member. A view, which the next round may overwrite."""

    @property
    def memory(self) -> Indices:
        """What the method carries from step to step besides the replicas."""
        return np.empty(0, np.int64)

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
    def check(self, peer: int, payload: Payload) -> None:
        """Raise PeerError unless `peer` could have sent this."""

    @abstractmethod
    def advance(self, payloads: Sequence[Payload]) -> None:
        """Compute one round, given each peer's payload."""

    @abstractmethod
    def overheard(self, payload: Payload) -> Vector:
        """What a peer's first payload says of the whole vector; NaN where it says nothing."""

    def frame_bytes(self) -> NDArray[np.int64] | int:
        """The size of the frame that each member, alone in a process, would send now."""
        return HEADER_BYTES + 8 * self.layout.dimension

    @classmethod
    @abstractmethod
    def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
        """The most by which `rounds` rounds multiply the error."""

    @classmethod
    def rounding_gain(cls, spectrum: Spectrum, rounds: int) -> float:
        """The most by which a step's rounds add up an error of size 1 made in each."""
        return float(rounds)

    @classmethod
    def rounds_to(cls, spectrum: Spectrum, contraction: float) -> int | None:
        """The fewest rounds that contract at least this much, if any number does."""
        short, enough = 0, limits.ROUNDS
        if cls.contraction(spectrum, enough) > contraction:
            return None
        while enough - short > 1:
            middle = (short + enough) // 2
            if cls.contraction(spectrum, middle) <= contraction:
                enough = middle
            else:
                short = middle
        return enough
