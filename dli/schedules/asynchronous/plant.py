"""A plant that steps on its own clock, on the latest decisions that it has. No I/O."""

from typing import NamedTuple

from dli.numerics.arrays import Vector
from dli.plants.plant import Plant
from dli.scenario import Scenario


class Sample(NamedTuple):
    """The plant after `steps` steps."""

    steps: int
    state: bytes
    decisions: list[Vector]
    measurements: list[Vector]


class AsynchronousPlant:
    """Takes step k half a period before the agents take theirs, and waits for none of them.

    Without delays it thus acts on u^k, and is measured for step k, just as under a barrier. It
    skips no step, since its state stands for time: when it is late, it catches up.
    """

    def __init__(
        self, plant: Plant, ids: tuple[str, ...], period_seconds: float, sample: Sample
    ) -> None:
        self._plant, self._ids, self._period = plant, ids, period_seconds
        self.sample = sample
        self._decisions = list(sample.decisions)
        self._versions = [0] * len(ids)
        # When the agents took step 0, on this clock. None until that is known.
        self._origin: float | None = None

    def due_at(self, now: float) -> float:
        if self._origin is None:
            return now
        return self._origin + (self.sample.steps - 0.5) * self._period

    def decide(self, agent: int, version: int, values: Vector | None, now: float) -> None:
        """An agent's decision after `version` steps. With None, its last one is held."""
        if values is not None and version >= self._versions[agent]:
            self._decisions[agent], self._versions[agent] = values, version
        if version:
            # The agent has just taken a step, so the run is at least that far on.
            origin = now - (version - 1) * self._period
            if self._origin is None or origin < self._origin - self._period / 2:
                self._origin = origin

    def pause(self) -> None:
        """No agent is connected, so the time until one is does not count."""
        self._origin = None

    def act(self) -> Sample:
        """Run the plant's code, which may take long, and give the result to `acted`."""
        before, decisions = self.sample, list(self._decisions)
        by_id = dict(zip(self._ids, decisions, strict=True))
        sizes = list(map(len, before.measurements))
        measurements, state = self._plant.respond(before.steps, by_id, before.state, sizes)
        return Sample(before.steps + 1, state, decisions, measurements)

    def acted(self, sample: Sample, now: float) -> None:
        self.sample = sample
        if self._origin is None:
            self._origin = now - (sample.steps - 1) * self._period


def asynchronous_plant(
    scenario: Scenario, period_seconds: float, saved: Sample | None = None
) -> AsynchronousPlant:
    assert scenario.plant
    plant, problem = scenario.plant.plant, scenario.problem
    start = [problem.start[span] for span in problem.partition.blocks]
    first = Sample(0, plant.first_state, start, [])
    return AsynchronousPlant(plant, scenario.ids, period_seconds, saved or first)
