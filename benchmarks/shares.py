"""Seeded asynchronous schedules for problems with a fallback, judged by what the plant is given."""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import dli
from benchmarks.schedules import PERIOD, drawn

FAULTY_STEPS = 40
# The run is stopped once the decisions have been this near the optimum for so many steps.
_NEAR, _LASTING = 0.01, 10


@dataclass
class Demands:
    """Each agent wants its own changing demand, between 0 and 10, under random shared limits."""

    wishes: np.ndarray
    weights: np.ndarray
    usage: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fallback: np.ndarray

    @classmethod
    def random(cls, chance, count):
        numbers = np.random.default_rng(chance.randrange(2**32))
        rows, kind = chance.randint(1, 3), chance.choice(["cap", "floor", "mixed"])
        usage = numbers.uniform(-1 if kind == "mixed" else 0.5, 1, (rows, count))
        # A floor needs most agents at once, so no single one can meet it.
        fallback = {"cap": np.zeros(count), "floor": np.full(count, 10.0)}.get(kind)
        fallback = numbers.uniform(2, 8, count) if fallback is None else fallback
        used, room = usage @ fallback, numbers.uniform(0.5, 2, (2, rows)) * count
        lower = used - (np.inf if kind == "cap" else room[0])
        wishes = numbers.uniform(0, 10, (5, count))
        return cls(wishes, numbers.uniform(1, 3, count), usage, lower, used + room[1], fallback)

    def problem(self, guarded):
        def prox(i, v, t, measured):
            pull = t * self.weights[i]
            return np.clip((v + pull * measured) / (1 + pull), 0, 10)

        def respond(step, blocks, state):
            return self.wishes[min(4 * step // FAULTY_STEPS, 4)], state

        limits = {"at_most": self.upper} | (
            {"at_least": self.lower} if self.lower[0] > -np.inf else {}
        )
        fallback = self.fallback if guarded else None
        usage = [column[:, np.newaxis] for column in self.usage.T]
        return dli.coupled(prox=prox, usage=usage, fallback=fallback, **limits), dli.plant(respond)

    def optimum(self, guarded):
        """With a fallback, every agent keeps room for it. That matters only in the mixed kind."""
        x = cp.Variable(len(self.weights), bounds=[0, 10])
        terms, held = self.usage @ cp.diag(x), self.usage * self.fallback
        most, least = (cp.maximum(terms, held), cp.minimum(terms, held)) if guarded else [terms] * 2
        limits = [cp.sum(most, 1) <= self.upper, cp.sum(least, 1) >= self.lower.clip(-1e6)]
        cost = self.weights @ cp.square(x - self.wishes[-1])
        cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
        return x.value

    def excess(self, x):
        used = self.usage @ x
        return max((used - self.upper).max(), (self.lower - used).max(), -x.min(), x.max() - 10)


class Result(NamedTuple):
    # The most by which the plant's input broke a limit or a bound. Not positive if it never did.
    excess: float
    # The steps from the last change of the demands until the decisions stayed near the optimum.
    settling: int | None


def run(seed, guarded=True, quiet_steps=1500):
    """Besides the faults of `drawn`, agents lose their disks and decisions arrive late."""
    made = []

    def problem_for(chance, count):
        made.extend([Demands.random(chance, count), chance])
        return made[0].problem(guarded)

    world = drawn(seed, FAULTY_STEPS, problem_for, quiet_steps, thin=100_000)
    demands, chance = made
    for _ in range(chance.randint(0, 2)):
        when, agent = (
            chance.uniform(0.1, FAULTY_STEPS * PERIOD),
            chance.randrange(len(world.agents)),
        )
        world.at(when, world.crash, agent, chance.uniform(0.01, 0.35), True)
    longest = chance.choice([0, 0, 3 * PERIOD])
    world.plant_delay = lambda: chance.uniform(0, longest)
    best, near, excess, seen = demands.optimum(guarded), 0, -np.inf, 0
    while near < _LASTING and not world.ending and world.advance():
        for applied in world.applied[seen:]:
            x, seen = np.concatenate(applied.decisions), seen + 1
            excess = max(excess, demands.excess(x))
            within = np.linalg.norm(x - best) <= _NEAR * np.linalg.norm(best)
            near = near + 1 if within and applied.step > FAULTY_STEPS else 0
    return Result(excess, seen - _LASTING - FAULTY_STEPS if near >= _LASTING else None)
