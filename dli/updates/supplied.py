"""Blocks that no agent computes: recorded data, or the output of controllers outside the run."""

from collections.abc import Callable, Sequence

from dli.errors import InputError
from dli.methods.layout import Layout
from dli.numerics.arrays import Matrix, Vector
from dli.updates.base import Guarantees, Norm, StepInputs, StepResult, UpdateRule


class Supplied(UpdateRule):
    """The blocks come from elsewhere, so a group that loses its state loses none of them."""

    def recovered_blocks(self, own: Vector, overheard: Callable[[], Vector]) -> Vector:
        return own


class Playback(Supplied):
    """u^k is row k of `values`, and the last row holds from there on."""

    def __init__(self, values: Matrix) -> None:
        self._values = values

    def blocks_at(self, step: int, layout: Layout, blocks: Vector) -> Vector:
        u: Vector = self._values[min(step, len(self._values) - 1)]
        spans = layout.topology.partition.blocks
        if len(layout.kept) == 1:
            return u[spans[layout.members[0]]]
        # A block that is held for an absent agent keeps its value.
        played = blocks.copy()
        for agent in layout.members:
            played[layout.places[agent]] = u[spans[agent]]
        return played

    def step(self, inputs: StepInputs) -> StepResult:
        following = self.blocks_at(inputs.step + 1, inputs.layout, inputs.blocks)
        return StepResult(following, inputs.states)

    def guarantees(self, exact: bool) -> Guarantees:
        return {}


class FromControllers(Supplied):
    """Each step waits for the blocks of external controllers, whose next blocks nobody knows."""

    move_norm = Norm.BLOCK_ARRIVAL

    def awaited_blocks(self, members: Sequence[int]) -> Sequence[int]:
        return members

    def step(self, inputs: StepInputs) -> StepResult:
        return StepResult(inputs.blocks, inputs.states)

    def check_reach(self) -> None:
        raise InputError("a controller is promised the whole vector; remove it")
