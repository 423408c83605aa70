"""The load on the shared limits: what the agents use of each, beside its bounds."""

from collections.abc import Sequence

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.sets.shared import SharedLimits

# More agents than this are added up in as many runs of neighbouring ids.
_PARTS = 12
# The limits that a closed loop's record follows in every step, and those that it keeps at the end.
FOLLOWED_LIMITS, MOST_LIMITS = 3, 10_000
# A row of loads has its lower and its upper bound, and then the parts.
BOUNDS = 2


def loads(limits: SharedLimits, u: Vector, partition: Partition, most: int) -> Matrix:
    """A row for each of the first `most` limits."""
    from scipy import sparse

    count = len(partition.sizes)
    part = np.repeat(_parts(count), partition.sizes)
    split = sparse.csr_array((u, part, np.arange(len(u) + 1)), shape=(len(u), min(count, _PARTS)))
    used = sparse.csr_array(limits.matrix[:most] @ split).toarray()
    return np.column_stack([limits.lower[:most], limits.upper[:most], used])


def part_names(ids: Sequence[str]) -> list[str]:
    members = np.split(np.array(ids), np.flatnonzero(np.diff(_parts(len(ids)))) + 1)
    return [str(each[0]) if len(each) == 1 else f"{each[0]} to {each[-1]}" for each in members]


def _parts(agents: int) -> Indices:
    return np.arange(agents) * min(agents, _PARTS) // agents
