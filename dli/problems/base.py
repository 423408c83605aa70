"""A problem: what the agents want, and what is known about it. A solver says how they get it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Matrix, Vector
from dli.problems.conditions import Conditions
from dli.problems.gauges import Gauge
from dli.sets import FeasibleSet
from dli.sets.product import Product

if TYPE_CHECKING:
    from dli.sets.shared import SharedLimits


@dataclass(frozen=True)
class Constants:
    """What the certificate may assume. None means unknown, and what needs it is not certified."""

    # L_blk: every g_i is Lipschitz on U with this constant.
    block_lipschitz: float | None = None
    # L_g: the whole map g is.
    lipschitz: float | None = None
    # G_max: no ‖g(u)‖ on U is larger.
    map_bound: float | None = None
    # No step moves the vector further, whatever the replicas hold.
    move_bound: float | None = None
    # Whether g is the gradient of one fixed, semi-algebraic `Problem.potential`.
    has_potential: bool = False
    # m with ⟨g(x) − g(y), x − y⟩ ≥ m‖x − y‖² on U.
    monotonicity: float | None = None
    # Why something above is missing, as a clause: "the repair rule is discrete".
    why_not: str = ""


class Problem:
    """The statement of a problem, as data. A subclass adds what its solvers need.

    No method may keep anything between calls, or change its arguments.

    partition: the agents' blocks, with their `sizes` and, as slices of u, their `blocks`.
    sets: each agent's set U_i, if all agents know them. Replicas are then projected on them.
    start: the first vector, by default zero. It is projected on the sets.
    solvers: the names of the solvers that suit it. `auto` takes the first that can run.
    """

    solvers: tuple[str, ...] = ()
    # Who gives the blocks: the agents' solver, the problem's own data, or external controllers.
    source: Literal["agents", "data", "controllers"] = "agents"
    # The steps that a run takes unless the scenario says otherwise. None: until stopped.
    default_steps: int | None = 100
    # The first step from which the problem no longer changes. None: it may change for ever.
    steady_from: int | None = 0
    # For each agent, the number of its `readings`. Empty if no agent has any.
    reading_sizes: Sequence[int] = ()
    # Whether a process may lack what other agents' functions need, and so must not call them.
    private = False
    # Each agent's safe decision, as one vector. Together they meet the shared limits.
    fallback: Vector | None = None
    # Whether its statement could have given one.
    takes_fallback = False
    # Whether each agent applies its own decision, so that not all change at one moment.
    acts_apart = False
    # Whether its limit is by design only a penalty, so that a violation is no fault.
    has_soft_limit = False
    gauges: tuple[Gauge, ...] = ()
    # For the plan: how dli has divided the problem among the agents, if it has.
    structure = ""
    # The same problem for other solvers, which run where no step size η is given or certified.
    without_eta: "Problem | None" = None

    def __init__(
        self, partition: Partition, sets: Sequence[FeasibleSet] = (), start: Vector | None = None
    ) -> None:
        self.partition = partition
        # The agents that a run begins with.
        self.founders: Sequence[int] = range(len(partition.sizes))
        self.sets = tuple(sets)
        self.feasible = Product(sets, partition.sizes) if sets else None
        # The theory starts inside U.
        self.start: Vector = self.project(np.zeros(partition.dimension) if start is None else start)

    def objective(self, u: Vector, step: int) -> float | None:
        """The value that the record shows for the decisions `u`, if the problem has one."""
        return None

    def violation(self, u: Vector, step: int) -> float | None:
        """The largest amount by which the decisions `u` break a shared constraint."""
        return None

    def project(self, u: Vector) -> Vector:
        return self.feasible.project_rows(u[np.newaxis])[0] if self.feasible else u

    def own_start(self, agent: int) -> Vector:
        """The first decision that a plant gets. Only that agent calls this."""
        return self.start[self.partition.blocks[agent]]

    def given(self, step: int) -> Vector:
        """The vector of this step, where its `source` is the problem's data."""
        raise NotImplementedError

    def readings(self, agent: int, conditions: Conditions) -> Vector:
        """What the agent tells all others of its measurements in this step."""
        raise NotImplementedError

    def measured_violation(self, u: Vector, readings: Vector, step: int) -> float | None:
        """As `violation`, for limits that come from all agents' `readings`."""
        return None

    def linear_limits(self, readings: Vector, step: int) -> "SharedLimits | None":
        """The step's shared limits, if there are any and the record can know them."""
        return None

    def read_gauges(self, measured: Mapping[int, Vector]) -> Matrix:
        """For each of `gauges`, the lowest and the highest that these agents measure, or NaN."""
        return np.full((len(self.gauges), 2), np.nan)

    def potential(self, u: Vector) -> float | None:
        """F with ∇F = g, where `constants` says that there is one."""
        return self.objective(u, 0)

    def constants(self) -> Constants:
        """What is known about the maps."""
        return Constants()

    def how_to_state(self, constant: str) -> str:
        """A sentence that tells the user how to supply a missing constant, if they can."""
        return ""

    @property
    def convex(self) -> bool:
        return all(each.convex for each in self.sets)

    def norm_bound(self) -> float:
        """No point of U is longer than this; infinite if U is unbounded."""
        bounds = map(lambda s, size: s.norm_bound(size), self.sets, self.partition.sizes)
        return float(np.linalg.norm(list(bounds))) if self.sets else math.inf


class MapProblem(Problem):
    """The paper's problem: the sets U_i, and a map g_i of the whole vector for each agent."""

    solvers: tuple[str, ...] = ("projected",)
    # Whether `project_block` is the projection on `sets` in every step.
    fixed_sets = True

    def block_map(self, agent: int, view: Vector, conditions: Conditions) -> Vector:
        """g_i(view)."""
        raise NotImplementedError

    def project_block(self, agent: int, point: Vector, step: int) -> Vector:
        return self.sets[agent].project(point)
