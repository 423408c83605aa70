"""Rules in which each agent works alone on its own view, the paper's projected step among them."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np

from dli.errors import no_exit
from dli.numerics.arrays import Vector
from dli.sets import FeasibleSet
from dli.sets.product import Product
from dli.updates.base import AgentError, Constants, StepInputs, StepResult, UpdateRule
from dli.updates.measurements import measuring
from dli.updates.state import PrivateState


class MapProblem(Protocol):
    """What these rules ask of a problem: the sets U_i, their product U, and the maps g_i."""

    sets: tuple[FeasibleSet, ...]
    feasible: Product

    def block_map(self, agent: int, view: Vector, step: int) -> Vector: ...


class AgentRule(UpdateRule):
    """A rule that is written for one agent. Subclasses give `update`.

    An agent's view is its replica projected on U, with its own block put in if the run says so.
    """

    def __init__(self, problem: MapProblem) -> None:
        self.problem = problem

    @abstractmethod
    def update(
        self, agent: int, block: Vector, view: Vector, state: PrivateState, step: int, eta: float
    ) -> tuple[Vector, PrivateState]:
        """The agent's block and private state for the next step."""

    def step(self, inputs: StepInputs) -> StepResult:
        layout, blocks, states = inputs.layout, inputs.blocks.copy(), []
        views = self._views(inputs)
        for row, (agent, view) in enumerate(zip(layout.members, views, strict=True)):
            place, state = layout.places[agent], inputs.states[row]
            try:
                with no_exit(), measuring(inputs.measured_by(row)):
                    blocks[place], state = self.update(
                        agent, inputs.blocks[place], view, state, inputs.step, inputs.settings.eta
                    )
            except Exception as error:
                raise AgentError(agent, error) from error
            states.append(state)
        return StepResult(blocks, states)

    def _views(self, inputs: StepInputs) -> Iterable[Vector]:
        try:
            with no_exit():
                return inputs.views(self.problem.feasible)
        except Exception as error:
            raise AgentError(self._first_to_fail(inputs), error) from error

    def _first_to_fail(self, inputs: StepInputs) -> int:
        """The member on whose replica a user's projection raises."""
        for agent, replica in zip(inputs.layout.members, inputs.replicas, strict=True):
            try:
                with no_exit():
                    self.problem.feasible.project(replica)
            except Exception:
                return agent
        return inputs.layout.members[0]


class ProjectedStep(AgentRule):
    """The paper's update: u_i ← proj_{U_i}(u_i − η g_i(view)).

    The paper's gain and descent results, and `eta: auto`, are about this rule on convex sets.
    """

    def __init__(self, problem: MapProblem) -> None:
        super().__init__(problem)
        self._own_sets: dict[tuple[int, ...], Product] = {}

    def update(
        self, agent: int, block: Vector, view: Vector, state: PrivateState, step: int, eta: float
    ) -> tuple[Vector, PrivateState]:
        wanted = block - eta * self.problem.block_map(agent, view, step)
        return self.problem.sets[agent].project(wanted), state

    def step(self, inputs: StepInputs) -> StepResult:
        """All members at once where that is possible, which gives bitwise identical results."""
        layout, problem = inputs.layout, self.problem
        plain = type(self).update is ProjectedStep.update and not inputs.measured
        if not (plain and problem.feasible.vectorised and layout.kept == layout.members):
            return super().step(inputs)
        if (own_sets := self._own_sets.get(layout.members)) is None:
            own_sets = Product(
                [problem.sets[a] for a in layout.members], layout.kept_sizes.tolist()
            )
            self._own_sets[layout.members] = own_sets
        maps: list[Vector] = []
        try:
            for agent, view in zip(layout.members, inputs.views(problem.feasible), strict=True):
                maps.append(problem.block_map(agent, view, inputs.step))
        except Exception as error:
            raise AgentError(layout.members[len(maps)], error) from error
        wanted = inputs.blocks - inputs.settings.eta * np.concatenate(maps)
        return StepResult(own_sets.project(wanted), inputs.states)

    def step_size(self, choose: Callable[[], float]) -> float:
        return choose()

    def usable(self, constants: Constants) -> Constants:
        return constants
