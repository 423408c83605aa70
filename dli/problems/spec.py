"""The `problem:` section of a scenario, and what a kind is given to build itself from."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.graphs.feeder import Feeder
from dli.graphs.graph import Graph
from dli.inputs.fields import Keyword, Section
from dli.inputs.sources import Sources
from dli.numerics.arrays import Vector
from dli.problems.base import Problem
from dli.sets import Box


@dataclass(frozen=True)
class BuildContext:
    """The rest of the scenario, for a kind to build its problem from.

    ids: the agents' ids. Empty where the scenario leaves the agents to the problem.
    partition: their blocks, of one value each unless the scenario says otherwise.
    """

    # Reads arrays and files, and remembers them so that they are saved with a run.
    sources: Sources
    ids: tuple[str, ...]
    # None where the scenario gives no size.
    sizes: tuple[int | None, ...]
    maybe_feeder: Feeder | None
    # Builds the graph, which needs `ids`.
    graph: Callable[[], Graph]
    has_plant: bool = False
    # As `Problem.private`.
    private: bool = False
    # Whether the scenario gives `control.iterations`.
    iterated: bool = False

    @property
    def partition(self) -> Partition:
        """The blocks as the scenario sizes them, one value each unless it says otherwise."""
        if not self.ids:
            raise InputError("is missing; list the agents, or give {count: 4}", key="agents")
        return Partition(tuple(size or 1 for size in self.sizes))

    @property
    def feeder(self) -> Feeder:
        if self.maybe_feeder is None or not self.ids:
            raise InputError(
                "this problem needs a feeder and agents on its buses; add "
                "`feeder: {lines: [[1, 2], ...]}` and give each agent a `bus`",
                key="feeder",
            )
        return self.maybe_feeder

    def vector(self, value: object, name: str, size: int, *, finite: bool = True) -> Vector:
        return self.sources.array(value, f"problem.{name}", (size,), finite=finite)

    def bounds(self, lower: object, upper: object, size: int) -> tuple[Vector, Vector]:
        low = self.vector(lower, "lower", size, finite=False)
        high = self.vector(upper, "upper", size, finite=False)
        empty = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
        if len(empty):
            at = empty[0]
            raise InputError(
                f"value {at + 1} is {low[at]:g} and its upper bound is {high[at]:g}, which "
                "leaves no room; lower must not exceed upper",
                key="problem.lower",
            )
        return low, high


def boxes(partition: Partition, lower: Vector, upper: Vector) -> list[Box]:
    return [Box(lower[block], upper[block]) for block in partition.blocks]


class ProblemSpec(Section):
    """A problem kind: a pydantic model whose fields are its keys under `problem`."""

    kind: Keyword
    # Whether the kind runs code from the user's files, which may be slow or hold resources.
    runs_user_code: ClassVar[bool] = False
    # For the check of a table's labels: the keys whose columns have fixed names, and the keys
    # with a row for each step or period.
    column_names: ClassVar[Mapping[str, Sequence[str]]] = {}
    series_keys: ClassVar[Sequence[str]] = ()

    @abstractmethod
    def build(self, context: BuildContext) -> Problem:
        """The problem for the scenario's agents. Every process calls this. Raises `InputError`."""

    def agent_ids(self, problem: Problem) -> tuple[str, ...]:
        """The agents' ids, where the scenario leaves them to the problem."""
        return tuple(str(agent) for agent in range(len(problem.partition.sizes)))
