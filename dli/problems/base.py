"""A problem: the block maps g_i, the sets U_i, and what is known about them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dli.graphs.blocks import Partition
from dli.numerics.arrays import Vector
from dli.sets import FeasibleSet
from dli.sets.product import Product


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
    """The paper's outer loop: u_i ← proj_{U_i}(u_i − η g_i(view)).

    An agent's `view` is its replica projected on U, with its own block put in if the run says
    so. Each agent's update must depend on its arguments alone, and must not change them: a step
    that is repeated after a fault then gives the same bits.
    """

    # Whether η matters. Rules that override `update` may have no use for it.
    uses_eta: ClassVar[bool] = True
    # Whether the blocks are data rather than decisions. If so, `given` supplies them.
    is_given: ClassVar[bool] = False
    # Whether the blocks come from a controller outside the run.
    is_external: ClassVar[bool] = False
    # Whether an update may take long, so that it must run beside the network's loop.
    runs_user_code: ClassVar[bool] = False
    # Whether `constants` are the user's word, so that stating more of them may certify more.
    takes_constants: ClassVar[bool] = False

    def __init__(
        self, partition: Partition, sets: Sequence[FeasibleSet], start: Vector | None = None
    ) -> None:
        self.partition = partition
        self.sets = tuple(sets)
        self.feasible = Product(sets, partition.sizes)
        start = np.zeros(partition.dimension) if start is None else start
        # The theory starts inside U.
        self.start: Vector = self.project(start)
        # The steps that a run takes unless the scenario says otherwise. None: until stopped.
        self.default_steps: int | None = 100
        # The first step from which the problem no longer changes. None: it may change for ever.
        self.steady_from: int | None = 0

    def project(self, u: Vector) -> Vector:
        projected: Vector = self.feasible.project_rows(u[np.newaxis])[0]
        return projected

    def given(self, step: int) -> Vector:
        """The whole vector at `step`, where `is_given`."""
        raise NotImplementedError

    def block_map(self, agent: int, view: Vector, step: int) -> Vector:
        """g_i(view)."""
        raise NotImplementedError

    def update(self, agent: int, block: Vector, view: Vector, step: int, eta: float) -> Vector:
        """The agent's block for the next step."""
        return self.sets[agent].project(block - eta * self.block_map(agent, view, step))

    def objective(self, u: Vector, step: int) -> float | None:
        return None

    def violation(self, u: Vector, step: int) -> float | None:
        """The largest amount by which `u` breaks a coupling constraint."""
        return None

    def potential(self, u: Vector) -> float | None:
        """F with ∇F = g, where `constants` says that there is one."""
        return self.objective(u, 0)

    def constants(self) -> Constants:
        return Constants(why_not="the problem states no Lipschitz constant")

    def norm_bound(self) -> float:
        """No point of U is longer than this; infinite if U is unbounded."""
        bounds = map(lambda s, size: s.norm_bound(size), self.sets, self.partition.sizes)
        return float(np.linalg.norm(list(bounds)))
