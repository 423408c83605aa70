"""Shared limits that a user states as functions of an agent's own measurements."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dli.errors import InputError, Unsolvable
from dli.numerics.arrays import Matrix, Vector
from dli.problems.calls import Call
from dli.problems.conditions import Conditions
from dli.problems.coupling import Coupling
from dli.problems.usage import shared_limits
from dli.sets.shared import SharedLimits, SharedSet


class MeasuredLimits(Coupling):
    """Each agent states each limit from its own measurements, and sends that with its block.

    The tightest statement holds, or for `equal_to` the mean. An agent that cannot tell gives None
    or NaN. Since those do not travel, the readings have a value and a flag for every row.
    """

    def __init__(self, matrix: Any, limits: Mapping[str, Vector | Call], agents: int) -> None:
        self._matrix, self._rows = matrix, int(matrix.shape[0])
        self._calls = {name: each for name, each in limits.items() if isinstance(each, Call)}
        self._fixed = {name: each for name, each in limits.items() if not isinstance(each, Call)}
        self.reading_sizes = [2 * self._rows * len(self._calls)] * agents
        super().__init__(shared_limits(matrix, self._fixed))

    def seen_alone(self, conditions: Conditions) -> SharedLimits:
        return self._from(self._statements(conditions)[np.newaxis])

    def readings(self, agent: int, conditions: Conditions) -> Vector:
        values = self._statements(conditions).ravel()
        stated = np.isfinite(values)
        return np.concatenate([np.where(stated, values, 0.0), stated])

    def at(self, conditions: Conditions, readings: Vector, u: Vector) -> SharedLimits:
        return self._read(readings, conditions.step)

    def recorded(self, readings: Vector, conditions: Conditions) -> SharedLimits:
        return self._read(readings, conditions.step)

    def measured_violation(self, u: Vector, readings: Vector, step: int) -> float:
        return self._read(readings, step).violation(u)

    def is_unsure(self, limits: SharedSet, held: Vector) -> bool:
        return has_unstated_row(limits)

    def _read(self, readings: Vector, step: int) -> SharedLimits:
        if not self._calls:
            return self._from(np.empty((0, 0, self._rows)))
        values, flags = readings.reshape(-1, 2, len(self._calls), self._rows).swapaxes(0, 1)
        try:
            return self._from(np.where(flags > 0.5, values, np.nan))
        except InputError as error:
            raise Unsolvable(f"the limits failed at step {step}: {error}") from None

    def _statements(self, conditions: Conditions) -> Matrix:
        """One agent's, with a row per function."""
        rows = []
        for call in self._calls.values():
            given = call(at=conditions)
            values = np.array(math.nan if given is None else given, np.float64).reshape(-1)
            if len(values) not in (1, self._rows):
                raise ValueError(
                    f"{call.name} returned {len(values)} values, and the usage has {self._rows} "
                    "rows; give `sizes` or `usage`"
                )
            rows.append(np.full(self._rows, values))
        return np.array(rows)

    def _from(self, statements: Matrix) -> SharedLimits:
        """`statements` has an entry per agent, function and row."""
        limits = dict(self._fixed)
        for name, stated in zip(self._calls, statements.swapaxes(0, 1), strict=True):
            given = np.isfinite(stated)
            least = np.min(stated, axis=0, where=given, initial=math.inf)
            most = np.max(stated, axis=0, where=given, initial=-math.inf)
            if name != "equal_to":
                limits[name] = least if name == "at_most" else most
                continue
            mean = np.sum(stated, axis=0, where=given) / np.maximum(given.sum(axis=0), 1)
            limits["at_least"] = np.where(given.any(axis=0), mean, -math.inf)
            limits["at_most"] = np.where(given.any(axis=0), mean, math.inf)
        return shared_limits(self._matrix, limits)


def has_unstated_row(limits: SharedSet) -> bool:
    assert isinstance(limits, SharedLimits)
    return bool((np.isinf(limits.lower) & np.isinf(limits.upper)).any())
