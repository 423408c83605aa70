"""Which coordinates of the vector belong to which agent."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from dli.numerics.arrays import Indices


@dataclass(frozen=True)
class Partition:
    """Blocks lie one after another in agent order. `blocks[i]` is the paper's selector E_i."""

    sizes: tuple[int, ...]

    @cached_property
    def dimension(self) -> int:
        return sum(self.sizes)

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        ends = accumulate(self.sizes)
        return tuple(slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True))

    def coordinates(self, agents: Iterable[int]) -> Indices:
        """The coordinates of these agents' blocks, one block after another."""
        spans = [np.arange(self.blocks[agent].start, self.blocks[agent].stop) for agent in agents]
        return np.concatenate(spans) if spans else np.empty(0, np.int64)

    def places(self, owners: Sequence[int]) -> dict[int, slice]:
        """Where each owner's block lies when only these blocks stand one after another."""
        packed = Partition(tuple(self.sizes[owner] for owner in owners))
        return dict(zip(owners, packed.blocks, strict=True))
