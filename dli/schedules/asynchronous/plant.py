"""A plant that steps on its own clock, on the latest decisions that it has. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple

from dli.numerics.arrays import Vector
from dli.scenario import Scenario


class Sample(NamedTuple):
    """The plant after `steps` steps."""

    steps: int
    state: bytes
    decisions: list[Vector]
    measurements: list[Vector]
    # Of those decisions. They are not saved, so a restored sample has none.
    versions: tuple[int, ...] = ()

    def applied(self, agents: Sequence[int]) -> int:
        """No earlier version of these agents' decisions is in force."""
        return min(self.versions[agent] for agent in agents) if self.versions else 0


class AsynchronousPlant:
    """Takes step k half a period before the agents take theirs, and waits for none of them.

    Without delays it thus acts on u^k, and is measured for step k, just as under a barrier. It
    skips no step, since its state stands for time: when it is late, it catches up. Its clock starts
    when the first agent has ended step 0, which may take long.
    """

    def __init__(self, scenario: Scenario, period_seconds: float, steps: int | None) -> None:
        assert scenario.plant
        self._plant, self._ids = scenario.plant.plant, scenario.ids
        self._period, self._steps = period_seconds, steps
        first = list(map(scenario.problem.own_start, range(len(scenario.ids))))
        self.restore(Sample(0, self._plant.first_state, first, []))
        # When the agents took step 0, on this clock. None until that is known.
        self._origin: float | None = None

    def restore(self, sample: Sample) -> None:
        self.sample, self._decisions = sample, list(sample.decisions)
        self._versions = [0] * len(self._ids)

    def due_at(self, now: float) -> float | None:
        """None while it takes no step. The agents still need its last measurements then."""
        steps = self.sample.steps
        if steps == self._steps or (steps == 1 and not any(self._versions)):
            return None
        return now if self._origin is None else self._origin + (steps - 0.5) * self._period

    def decide(self, agent: int, version: int, values: Vector | None, now: float) -> None:
        """An agent's decision after `version` steps. With None, its last one is held."""
        first = version and self.sample.steps == 1 and not any(self._versions)
        if first and self._origin is not None and now > self._origin + self._period:
            self._origin = None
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
        # In this order, so that a decision that comes in between is not taken as applied.
        before, versions, decisions = self.sample, tuple(self._versions), list(self._decisions)
        by_id = dict(zip(self._ids, decisions, strict=True))
        sizes = list(map(len, before.measurements))
        measurements, state = self._plant.respond(before.steps, by_id, before.state, sizes)
        return Sample(before.steps + 1, state, decisions, measurements, versions)

    def acted(self, sample: Sample, now: float) -> None:
        self.sample = sample
        if self._origin is None:
            self._origin = now - (sample.steps - 1) * self._period

    def poll(self, now: float) -> float:
        """On a virtual clock: take the step that is due, if any. Returns when to call again."""
        if (due_at := self.due_at(now)) is not None and due_at <= now:
            self.acted(self.act(), now)
            due_at = self.due_at(now)
        return now + self._period / 2 if due_at is None else due_at
