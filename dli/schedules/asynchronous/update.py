"""One agent's update from the blocks that it holds. A run and its replay both call this."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli.methods.layout import Layout
from dli.numerics.arrays import Indices, Vector
from dli.problems.conditions import Conditions
from dli.problems.state import State
from dli.scenario import Scenario
from dli.schedules.asynchronous.schedule import Block, Schedule, in_reach
from dli.solvers.stepping import GroupProgress, StepInputs, Stepper

_LARGEST = 1e140


class Inputs(NamedTuple):
    """All that an update depends on. Nothing changes it."""

    step: int
    replica: Vector
    versions: Indices
    adrift: bool
    # None for an agent that has taken no step, or has lost its state.
    state: State | None
    measured: Vector | None = None
    # An external controller's block.
    offered: Vector | None = None
    # As `Context.applied_version`.
    applied: int | None = None


class Outcome(NamedTuple):
    block: Vector
    state: State
    progress: GroupProgress | None


def assembled(blocks: Sequence[Block]) -> tuple[Vector, Indices]:
    """The replica that these blocks make up, and their versions."""
    _, versions, values = zip(*blocks, strict=True)
    return np.concatenate(values), np.array(versions, np.int64)


class Updater:
    """The solver's step for one agent, with the ages of the blocks that it uses."""

    def __init__(self, scenario: Scenario, schedule: Schedule, agent: int) -> None:
        self._schedule = schedule
        self._agent = agent
        self._span = scenario.partition.blocks[agent]
        reach = schedule.settings.reach
        layout = Layout(scenario.topology, [agent], [scenario.graph.neighbours[agent]], reach)
        self._stepper = Stepper(scenario.solver, scenario.packing, schedule.settings, layout)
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
        step, own = inputs.step, inputs.replica[self._span].copy()
        with np.errstate(all="ignore"):
            own = self._stepper.with_readings(own, [Conditions(step, inputs.measured, ages, stale)])
            result = self._stepper.apply(
                StepInputs(
                    step,
                    own,
                    inputs.replica[np.newaxis],
                    [] if inputs.state is None else [inputs.state],
                    [] if inputs.measured is None else [inputs.measured],
                    ages,
                    stale,
                    _delay_steps(fresh),
                    applied_versions=[] if inputs.applied is None else [inputs.applied],
                )
            )
        if not (np.abs(result.blocks) < _LARGEST).all():
            raise self._stepper.non_finite(self._agent, step, bool(np.isnan(result.blocks).any()))
        return Outcome(result.blocks, result.states[0], result.progress)


def _delay_steps(ages_in_steps: Vector) -> float:
    """Never zero, since no agent can know that the others see what it sees."""
    return max(float(np.mean(ages_in_steps)), 1.0) if len(ages_in_steps) else 1.0
