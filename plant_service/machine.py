"""The plant's side of the protocol: who has decided, and what was answered. No I/O."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dli.errors import RunError
from dli.numerics.arrays import Vector
from dli.runtime.snapshots import Snapshot
from dli.scenario import Scenario

# Groups can be one step ahead of the commit when they ask for the next, which makes three.
# The fourth is for a commit that a power cut has taken back.
ANSWERS_KEPT = 4


@dataclass(frozen=True)
class History:
    """All that the plant needs to go on after `steps` steps."""

    steps: int
    # The plant's own state, pickled.
    state: bytes
    # The decisions that it last acted on, one after another.
    decisions: Vector
    # The latest steps' measurements, oldest first. Each has an entry per agent.
    answers: tuple[list[Vector], ...] = ()

    def snapshot(self) -> Snapshot:
        arrays: dict[str, NDArray[Any]] = {
            "state": np.frombuffer(self.state, np.uint8),
            "decisions": self.decisions,
            "answers": np.array([np.concatenate(answer) for answer in self.answers]),
        }
        return Snapshot(self.steps, {"sizes": list(map(len, self.answers[-1]))}, arrays)

    @classmethod
    def of(cls, snapshot: Snapshot) -> "History":
        arrays, cuts = snapshot.arrays, np.cumsum(snapshot.facts["sizes"])[:-1]
        answers = tuple(np.split(row, cuts) for row in arrays["answers"])
        return cls(snapshot.number, arrays["state"].tobytes(), arrays["decisions"], answers)


class PlantMachine:
    """Gathers one run's decisions, so that the plant acts once per step and on all of them.

    A step that is asked for again gets the answer that it got before, and the plant does not act.
    """

    def __init__(self, scenario: Scenario, history: History | None = None) -> None:
        assert scenario.plant
        self._scenario, self._plant = scenario, scenario.plant.plant
        problem = scenario.problem
        self.history = history or History(0, self._plant.first_state, problem.start)
        # None for an agent that asks for its last decision to be held.
        self._offered: dict[int, Vector | None] = {}
        # By each calling group's first agent, those that it says are absent.
        self._absent: dict[int, frozenset[int]] = {}

    def answer(self, step: int) -> list[Vector] | None:
        """The step's measurements, or None if it is the one to come. Raises RunError otherwise."""
        steps, answers = self.history.steps, self.history.answers
        if step > steps:
            raise RunError(
                f"it has taken {steps:,} steps of this run, so it has lost its state; give "
                "`dli plant` a --state folder that lasts"
            )
        if step < steps - len(answers):
            raise RunError(f"it has taken {steps:,} steps, and cannot go back that far")
        return answers[step - steps] if step < steps else None

    def offer(self, decisions: Mapping[int, Vector | None], absent: Collection[int]) -> None:
        """One group's decisions for the step to come."""
        self._offered |= decisions
        self._absent[min(decisions)] = frozenset(absent)

    @property
    def ready(self) -> bool:
        """Whether every agent has decided, except those that all callers say are absent."""
        missing = len(self._scenario.ids) - len(self._offered)
        if not self._absent or missing > len(next(iter(self._absent.values()))):
            return False
        return len(frozenset.intersection(*self._absent.values()) - self._offered.keys()) == missing

    def decisions(self) -> Vector:
        """What the plant is to act on, once it is `ready`."""
        problem = self._scenario.problem
        # With fallbacks, a missing agent is at its own. The others' decisions may have counted on
        # one that an agent has lost, so then all are.
        if problem.fallback is not None and any(each is None for each in self._offered.values()):
            return problem.fallback
        held = self.history.decisions if problem.fallback is None else problem.fallback
        decisions, blocks = held.copy(), problem.partition.blocks
        for agent, values in self._offered.items():
            if values is not None:
                decisions[blocks[agent]] = values
        return decisions

    def act(self, decisions: Vector) -> History:
        """Run the plant's code, which may take long. Save the result, then give it to `acted`."""
        before, scenario = self.history, self._scenario
        sizes = list(map(len, before.answers[-1])) if before.answers else ()
        blocks = (decisions[block] for block in scenario.problem.partition.blocks)
        by_id = dict(zip(scenario.ids, blocks, strict=True))
        answer, state = self._plant.respond(before.steps, by_id, before.state, sizes)
        return History(
            before.steps + 1, state, decisions, (*before.answers[1 - ANSWERS_KEPT :], answer)
        )

    def acted(self, history: History) -> None:
        self.history, self._offered, self._absent = history, {}, {}
