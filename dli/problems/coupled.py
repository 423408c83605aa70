"""Private costs under hard shared limits: min Σ f_i(x_i), with x_i in U_i and x in a shared set."""

from collections.abc import Callable, Sequence

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Vector
from dli.problems.base import Problem
from dli.sets import Box
from dli.solvers.splitting.blocks import BlockFormat
from dli.solvers.splitting.coupling import Coupling
from dli.solvers.splitting.limits import SharedSet
from dli.solvers.splitting.local import LocalProblem
from dli.updates import Constants
from dli.updates.splitting import DouglasRachford

# A run that has not converged by then ends as `completed`, and says how far it got.
_MOST_STEPS = 10_000


class Coupled(Problem):
    """`parts` has each agent's own problem, and `limits` is a set or a function of the step.

    The problem is `steady` if neither changes with the step. `start` should lie in the sets U_i.
    """

    def __init__(
        self,
        decisions: Partition,
        parts: Sequence[LocalProblem],
        limits: Coupling | SharedSet | Callable[[int], SharedSet],
        *,
        steady: bool = True,
        game: bool = False,
        start: Vector | None = None,
    ) -> None:
        self.coupling = limits if isinstance(limits, Coupling) else Coupling(limits)
        format_ = BlockFormat(decisions, tuple(map(self.coupling.news_size, range(len(parts)))))
        first = format_.first_vector(np.zeros(decisions.dimension) if start is None else start)
        super().__init__(format_.partition, [Box()] * len(parts), first)
        self.decisions, self._format = decisions, format_
        self.rule = DouglasRachford(format_, parts, self.coupling, steady=steady, game=game)
        if steady:
            self.default_steps = _MOST_STEPS
        else:
            self.steady_from = None

    def violation(self, u: Vector, step: int) -> float | None:
        limits = self.coupling.known(step)
        return limits.violation(u) if limits else None

    def measured_violation(self, blocks: Vector, step: int) -> float | None:
        x, _, _, news = self._format.split(blocks)
        return self.coupling.measured_violation(step, news, x)

    def constants(self) -> Constants:
        return Constants(why_not="splitting needs no constants")
