"""Where the shared limits of a step come from."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.sets.shared import SharedSet


class Coupling:
    """Limits that every agent knows: a `nominal` set, or what `stated` gives in each step.

    A subclass may instead build them from the agents' `readings` of their measurements.
    """

    reading_sizes: Sequence[int] = ()

    def __init__(
        self, nominal: SharedSet, stated: Callable[[Conditions], SharedSet] | None = None
    ) -> None:
        self._nominal, self._stated = nominal, stated

    def nominal(self) -> SharedSet:
        """Limits of the right shape and size, for an agent's first step."""
        return self._nominal

    def known(self, conditions: Conditions) -> SharedSet:
        """The limits as far as one agent knows them without the others' readings."""
        return self._stated(conditions) if self._stated else self._nominal

    def at(self, conditions: Conditions, readings: Vector, u: Vector) -> SharedSet:
        """The step's limits. `u` has the decisions under which the readings were measured."""
        return self.known(conditions)

    def seen_alone(self, conditions: Conditions) -> SharedSet:
        """The limits by one agent's own measurements, from which it takes its first scale."""
        return self.known(conditions)

    def readings(self, agent: int, conditions: Conditions) -> Vector:
        raise NotImplementedError

    def is_unsure(self, limits: SharedSet, held: Vector) -> bool:
        """Whether `limits` may lack something that only a missing agent could have told.

        `held` has the decisions of the missing agents.
        """
        return False

    def recorded(self, readings: Vector, conditions: Conditions) -> SharedSet | None:
        """For the record: the step's limits, if they follow from these alone."""
        return None if self.reading_sizes else self.known(conditions)

    def measured_violation(self, u: Vector, readings: Vector, step: int) -> float | None:
        """For the record: by how much the next decisions violate limits built from readings."""
        return None


def by_step(limits_at: Callable[[int], SharedSet]) -> Callable[[Conditions], SharedSet]:
    """Limits that depend on the step alone, which a process builds once for all its agents."""
    cached = lru_cache(maxsize=1)(limits_at)
    return lambda conditions: cached(conditions.step)
