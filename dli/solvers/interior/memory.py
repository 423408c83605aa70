"""An agent's state. Its course depends only on those parts that are the same for all agents."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from dli.numerics.arrays import Vector
from dli.solvers.contract import NO_VALUES
from dli.solvers.interior.share import Point

# The residual before the first iterate has been judged.
UNKNOWN = 1e300
# The fields that outlast a search.
ANSWER = ("decision", "prices", "cost", "residual", "gap")
SIZES = ("spans", "cost_unit", "cost_floor")


class Goal(IntEnum):
    OPTIMUM = 0
    # The least violation of the shared rows. Its multipliers prove that they cannot be met.
    SHORTFALL = 1
    # A direction in which the cost falls without end.
    RAY = 2


class Stage(IntEnum):
    """What the agent's last message was. `search` explains those from OPEN to MEASURE."""

    SIZES = 0
    OPEN = 1
    PROBE = 2
    PREDICT = 3
    CORRECT = 4
    MEASURE = 5
    EVIDENCE = 6
    CONVERGED = 7
    STALLED = 8


class Memory(NamedTuple):
    # The step that wrote it, and a checksum of who was present and of the tolerance.
    step: int = -2
    setting: int = 0
    goal: int = Goal.OPTIMUM
    stage: int = Stage.SIZES
    # The size of each shared row, and of a large and a small term of the cost.
    spans: Vector = NO_VALUES
    cost_unit: float = 1.0
    cost_floor: float = 1.0
    # The iterate and its direction, as in `Point`.
    v: Vector = NO_VALUES
    s: Vector = NO_VALUES
    shared: Vector = NO_VALUES
    dv: Vector = NO_VALUES
    ds: Vector = NO_VALUES
    dshared: Vector = NO_VALUES
    # μ is known only after a sum, so the Newton system is regularised with the one before.
    mu: float = 0.0
    last_mu: float = 0.0
    # The summed Schur complement. It is kept for one step, so that it is sent only once.
    schur: Vector = NO_VALUES
    # The best iterate of a search for a proof, and the least residual of any search.
    best_v: Vector = NO_VALUES
    best_shared: Vector = NO_VALUES
    best_residual: float = UNKNOWN
    # The share of the first infeasibility that the steps have left. The marks are that and the
    # residual when each was last halved, and `idle` counts the iterations since either was.
    left: float = 1.0
    left_mark: float = 1.0
    residual_mark: float = UNKNOWN
    idle: int = 0
    # Of a nonlinear search: what is added to the Hessian, and the number of all agents' slacks.
    shift: float = 0.0
    slacks: float = 0.0
    # μ aims for no smaller sum of the products s y, which is well within the tolerance.
    least_products: float = 0.0
    # The violation of all rows and of the shared ones, and the barrier cost.
    violation: float = 0.0
    shared_violation: float = 0.0
    barrier_cost: float = 0.0
    # While μ is held, the filter has the earlier pairs of a violation and a barrier cost.
    holds_mu: int = 0
    filter: Vector = NO_VALUES
    # How many saddle points it has left.
    saddles: int = 0
    # The best answer so far.
    decision: Vector = NO_VALUES
    prices: Vector = NO_VALUES
    cost: float = 0.0
    residual: float = UNKNOWN
    gap: float = UNKNOWN

    @property
    def point(self) -> Point:
        return Point(self.v, self.s, self.shared)

    def but(self, **changes: Any) -> "Memory":
        return self._replace(**changes)

    def at(self, point: Point, stage: Stage) -> "Memory":
        """At another iterate, which has no direction yet."""
        return self.but(
            stage=stage, dv=NO_VALUES, ds=NO_VALUES, dshared=NO_VALUES, **point._asdict()
        )

    def finite(self) -> "Memory":
        """With zeros in place of the values that have overflowed."""
        values: list[Any] = [np.nan_to_num(each, posinf=0, neginf=0)[()] for each in self]
        return Memory(*values)

    def only(self, *names: str) -> "Memory":
        return Memory(**{name: getattr(self, name) for name in names})
