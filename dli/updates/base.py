"""What every update rule offers: a step's update, and what theory says about it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, NamedTuple, TypeAlias

from dli.errors import describe
from dli.methods.layout import Layout
from dli.numerics.arrays import Matrix, Vector, is_repeated
from dli.sets.product import Product
from dli.settings import Settings
from dli.updates.state import PrivateState

# For each topic of a plan: whether it is certified, and what is or is not promised.
Guarantees: TypeAlias = dict[str, tuple[bool, str]]


class Norm(IntEnum):
    """The squared norms that each agent knows after a step: all that the certificate needs."""

    REPLICA = 0  # ‖s_i^{k,T}‖²
    REPLICA_CHANGE = 1  # ‖s_i^{k,T} − s_i^{k,0}‖²
    BLOCK = 2  # ‖u_i^k‖²
    BLOCK_ARRIVAL = 3  # ‖u_i^k − u_i^{k−1}‖², where u^{−1} = 0
    BLOCK_CHANGE = 4  # ‖u_i^{k+1} − u_i^k‖², over the agent's decision alone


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


class StepInputs(NamedTuple):
    """What the agents of one group know after a step's rounds. A rule changes none of it."""

    step: int
    settings: Settings
    layout: Layout
    # The blocks that the group anchors, one after another, at `layout.places`.
    blocks: Vector
    # These two have one entry per member.
    replicas: Matrix
    states: Sequence[PrivateState]
    # About how many steps the replicas are behind the vector. Zero if they are all equal to it.
    delay_steps: float
    # Each member's measurements from the plant; empty where there is no plant.
    measured: Sequence[Vector] = ()
    # On a clock: the agents whose blocks are older than the timeout.
    stale: Sequence[int] = ()

    def measured_by(self, row: int) -> Vector | None:
        return self.measured[row] if self.measured else None

    def views(self, feasible: Product) -> Iterable[Vector]:
        """Each replica projected on U, with the agent's own block, and NaN beyond the reach."""
        if is_repeated(self.replicas):
            return self._one_by_one(feasible.project(self.replicas[0]))
        views = feasible.project_rows(self.replicas)
        if self.settings.substitute_own:
            views.flat[self.layout.anchors] = self.blocks
        reach = self.layout.reach
        return views if reach is None else (reach.masked(*each) for each in enumerate(views))

    def _one_by_one(self, projected: Vector) -> Iterator[Vector]:
        """The same views where all replicas are equal, with no array that holds them all."""
        layout, spans = self.layout, self.layout.topology.partition.blocks
        for row, agent in enumerate(layout.members):
            view = projected.copy() if layout.reach is None else layout.reach.masked(row, projected)
            if self.settings.substitute_own:
                view[spans[agent]] = self.blocks[layout.places[agent]]
            yield view


class GroupProgress(NamedTuple):
    """What a rule that can judge its own answer reports about a step."""

    # The relative residual of the optimality conditions: the largest that a member sees.
    residual: float
    # The length that the residual is relative to: the least that a member sees.
    scale: float
    # Each member's cost at its next decision; NaN where it has none.
    costs: Vector
    # The multipliers of the shared limits, as the group's first member has them.
    prices: Vector


class StepResult(NamedTuple):
    """The anchored blocks and the members' private states for the next step."""

    blocks: Vector
    states: Sequence[PrivateState]
    progress: GroupProgress | None = None


class AgentError(Exception):
    """One agent's update failed. A group reports it under that agent's name."""

    def __init__(self, agent: int, cause: BaseException | str) -> None:
        super().__init__(cause if isinstance(cause, str) else describe(cause))
        self.agent = agent


class UpdateRule(ABC):
    """Turns the replicas of one step into the blocks of the next.

    A rule keeps nothing between steps: its result depends on its `StepInputs` alone, and what an
    agent must remember goes into its private state, which is saved with the step. A step that is
    repeated after a fault then gives bitwise identical results, in any placement.
    """

    # The norm that the record shows as a step's move.
    move_norm: ClassVar[Norm] = Norm.BLOCK_CHANGE
    # What a scenario gets for `assembly.method` and `control.tolerance` if it gives none.
    default_method: ClassVar[str] = "dli"
    default_tolerance: ClassVar[float | None] = None
    # Whether it has private state, which may move the blocks again after they have stood still.
    keeps_state = False
    # The contraction that `rounds: auto` aims for, where the paper's gain does not decide.
    default_contraction: ClassVar[float] = 1e-6
    # Whether the rule cannot even begin under a method that does not assemble the vector.
    needs_assembly: ClassVar[bool] = False

    @abstractmethod
    def step(self, inputs: StepInputs) -> StepResult:
        """One update of a group's members. Raises `AgentError` for the agent that fails."""

    def first_state(self, agent: int) -> PrivateState:
        """The agent's private state before step 0. Called only in that agent's process."""
        return {}

    def blocks_at(self, step: int, layout: Layout, blocks: Vector) -> Vector:
        """The blocks that `step` assembles, where the last update gave `blocks`."""
        return blocks

    def with_measurements(
        self, step: int, layout: Layout, blocks: Vector, measured: Sequence[Vector]
    ) -> Vector:
        """The blocks with whatever the members tell the others of their measurements."""
        return blocks

    def awaited_blocks(self, members: Sequence[int]) -> Sequence[int]:
        """Those members whose blocks an external controller must offer before each step."""
        return ()

    def recovered_blocks(self, own: Vector, overheard: Callable[[], Vector]) -> Vector:
        """The blocks of a group that lost its state: by default, as its neighbours hold them."""
        return overheard()

    def step_size(self, choose: Callable[[], float]) -> float | None:
        """η, which `choose` works out. None for a rule that has no step size."""
        return None

    def usable(self, constants: Constants) -> Constants:
        """The problem's constants, less those whose theorems do not cover this rule."""
        why_not = constants.why_not or "the problem has an update rule of its own"
        return Constants(move_bound=constants.move_bound, why_not=why_not)

    def guarantees(self, exact: bool) -> Guarantees | None:
        """What the plan says about the update, or None to let the paper's results decide.

        `exact` is whether every replica equals the vector after each step's rounds.
        """
        return None

    def check_reach(self) -> None:  # noqa: B027 (most rules can only be tried)
        """Raise `InputError` if the rule is known to need more than the blocks in reach."""
