"""One agent's update from the blocks that it holds. A run and its replay both call this."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli.errors import RunError
from dli.methods.layout import Layout
from dli.numerics.arrays import Indices, Vector
from dli.problems.calls import Offering
from dli.scenario import Scenario
from dli.schedules.asynchronous.schedule import Block, Schedule, in_reach
from dli.updates import AgentError, GroupProgress, PrivateState, StepInputs

_LARGEST = 1e140


class Inputs(NamedTuple):
    """All that an update depends on. A rule changes none of it."""

    step: int
    replica: Vector
    versions: Indices
    adrift: bool
    # None for an agent that has taken no step, or has lost its state.
    state: PrivateState | None
    measured: Vector | None = None
    # An external controller's block.
    offered: Vector | None = None


class Outcome(NamedTuple):
    block: Vector
    state: PrivateState
    progress: GroupProgress | None


def assembled(blocks: Sequence[Block]) -> tuple[Vector, Indices]:
    """The replica that these blocks make up, and their versions."""
    _, versions, values = zip(*blocks, strict=True)
    return np.concatenate(values), np.array(versions, np.int64)


class Updater:
    """The problem's rule, for one agent."""

    def __init__(self, scenario: Scenario, schedule: Schedule, agent: int) -> None:
        self._name = scenario.ids[agent]
        self._rule = scenario.problem.rule
        self._schedule = schedule
        self._agent = agent
        self._span = scenario.partition.blocks[agent]
        reach = schedule.settings.reach
        self._layout = Layout(scenario.topology, [agent], [scenario.graph.neighbours[agent]], reach)
        self.heard = in_reach(scenario, agent, reach)

    def freshness(
        self, step: float, versions: Indices, adrift: bool
    ) -> tuple[Vector, NDArray[np.bool_]]:
        """Each block's age, and whether it is stale. The own block, and any out of reach, has 0."""
        ages = self._schedule.ages(step, versions) * self.heard
        return ages, self._schedule.stale(ages, adrift) & self.heard

    def update(self, inputs: Inputs) -> Outcome:
        """Raises RunError, with the agent's name and the step."""
        if inputs.offered is not None:
            return Outcome(inputs.offered, {}, None)
        ages, stale = self.freshness(inputs.step, inputs.versions, inputs.adrift)
        fresh = ages[self.heard & ~stale] / self._schedule.period_seconds
        blame = f"agent {self._name!r} failed at step {inputs.step}"
        measured = [] if inputs.measured is None else [inputs.measured]
        try:
            with np.errstate(all="ignore"), Offering(ages, stale):
                own = inputs.replica[self._span].copy()
                if measured:
                    own = self._rule.with_measurements(inputs.step, self._layout, own, measured)
                result = self._rule.step(
                    StepInputs(
                        inputs.step,
                        self._schedule.settings,
                        self._layout,
                        own,
                        inputs.replica[np.newaxis],
                        [self._first_state() if inputs.state is None else inputs.state],
                        delay_steps=_delay_steps(fresh),
                        measured=measured,
                        stale=np.flatnonzero(stale).tolist(),
                    )
                )
        except AgentError as error:
            raise RunError(f"{blame}: {error}") from error
        if not (np.abs(result.blocks) < _LARGEST).all():
            raise RunError(f"{blame}: its values went non-finite{self._advice(result.blocks)}")
        return Outcome(result.blocks, result.states[0], result.progress)

    def _first_state(self) -> PrivateState:
        try:
            return self._rule.first_state(self._agent)
        except Exception as error:
            raise AgentError(self._agent, error) from error

    def _advice(self, block: Vector) -> str:
        if self._layout.reach and np.isnan(block).any():
            return "; its update needs blocks beyond assembly.reach, so raise or remove that"
        has_eta = self._rule.step_size(lambda: 1.0)
        return "; lower control.eta, or bound the blocks" if has_eta else ""


def _delay_steps(ages_in_steps: Vector) -> float:
    """Never zero, since no agent can know that the others see what it sees."""
    return max(float(np.mean(ages_in_steps)), 1.0) if len(ages_in_steps) else 1.0
