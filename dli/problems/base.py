"""A problem: what the agents want, and what is known about it. Its `rule` says how they get it."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.problems.gauges import Gauge
from dli.sets import FeasibleSet
from dli.sets.product import Product
from dli.updates import Constants, ProjectedStep, UpdateRule


class Problem:
    """The sets U_i and the maps g_i of the paper, solved by its projected step.

    A subclass states the maps, the measures that the record shows, and its constants. It may
    name another `rule`. No method may keep anything between calls, or change its arguments.
    """

    gauges: tuple[Gauge, ...] = ()

    def __init__(
        self, partition: Partition, sets: Sequence[FeasibleSet], start: Vector | None = None
    ) -> None:
        # The blocks that travel between agents.
        self.partition = partition
        # The leading values of each block that are the agent's decision. A rule may add more.
        self.decisions = partition
        self.sets = tuple(sets)
        self.feasible = Product(sets, partition.sizes)
        start = np.zeros(partition.dimension) if start is None else start
        # The theory starts inside U.
        self.start: Vector = self.project(start)
        self.rule: UpdateRule = ProjectedStep(self)
        # The steps that a run takes unless the scenario says otherwise. None: until stopped.
        self.default_steps: int | None = 100
        # The first step from which the problem no longer changes. None: it may change for ever.
        self.steady_from: int | None = 0

    def project(self, u: Vector) -> Vector:
        projected: Vector = self.feasible.project_rows(u[np.newaxis])[0]
        return projected

    @cached_property
    def decided(self) -> Indices | slice:
        """Where the decisions lie in the vector of all blocks."""
        if self.decisions == self.partition:
            return slice(None)
        spans = zip(self.partition.blocks, self.decisions.sizes, strict=True)
        return np.concatenate([np.arange(span.start, span.start + size) for span, size in spans])

    def block_map(self, agent: int, view: Vector, step: int) -> Vector:
        """g_i(view)."""
        raise NotImplementedError

    def objective(self, u: Vector, step: int) -> float | None:
        """The value that the record shows for the decisions `u`, if the problem has one."""
        return None

    def violation(self, u: Vector, step: int) -> float | None:
        """The largest amount by which the decisions `u` break a coupling constraint."""
        return None

    def measured_violation(self, blocks: Vector, step: int) -> float | None:
        """The same for limits that come from measurements, which travel in the whole `blocks`."""
        return None

    def read_gauges(self, measured: Mapping[int, Vector]) -> Matrix:
        """For each of `gauges`, the lowest and the highest that these agents measure, or NaN."""
        return np.full((len(self.gauges), 2), np.nan)

    def potential(self, u: Vector) -> float | None:
        """F with ∇F = g, where `constants` says that there is one."""
        return self.objective(u, 0)

    def constants(self) -> Constants:
        """What is known about the maps."""
        return Constants(why_not="the problem states no Lipschitz constant")

    def how_to_state(self, constant: str) -> str:
        """A sentence that tells the user how to supply a missing constant, if they can."""
        return ""

    def norm_bound(self) -> float:
        """No point of U is longer than this; infinite if U is unbounded."""
        bounds = map(lambda s, size: s.norm_bound(size), self.sets, self.partition.sizes)
        return float(np.linalg.norm(list(bounds)))
