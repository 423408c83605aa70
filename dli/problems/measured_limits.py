"""Shared limits that a user states as functions of an agent's own measurements."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dli.errors import InputError, RunError
from dli.numerics.arrays import Matrix, Vector
from dli.problems.calls import Call
from dli.problems.usage import shared_limits
from dli.solvers.splitting.coupling import Coupling
from dli.solvers.splitting.limits import SharedLimits
from dli.solvers.splitting.local import Situation


class MeasuredLimits(Coupling):
    """Each agent states each limit from its own measurements, and sends that with its block.

    The tightest statement holds, or for `equal_to` the mean. An agent that cannot tell gives None
    or NaN. Since those do not travel, the news has a value and a flag for every row.
    """

    def __init__(self, matrix: Any, limits: Mapping[str, Vector | Call]) -> None:
        self._matrix, self._rows = matrix, int(matrix.shape[0])
        self._calls = {name: each for name, each in limits.items() if isinstance(each, Call)}
        self._fixed = {name: each for name, each in limits.items() if not isinstance(each, Call)}
        super().__init__(shared_limits(matrix, self._fixed))

    def known(self, step: int) -> None:
        return None

    def length(self, situation: Situation) -> float | None:
        return self._from(self._statements(situation.step)[np.newaxis]).length

    def news_size(self, agent: int) -> int:
        return 2 * self._rows * len(self._calls)

    def news(self, agent: int, step: int, measured: Vector) -> Vector:
        values = self._statements(step).ravel()
        stated = np.isfinite(values)
        return np.concatenate([np.where(stated, values, 0.0), stated])

    def at(self, step: int, news: Vector, x: Vector) -> SharedLimits:
        values, flags = news.reshape(-1, 2, len(self._calls), self._rows).swapaxes(0, 1)
        try:
            return self._from(np.where(flags > 0.5, values, np.nan))
        except InputError as error:
            raise RunError(f"the limits failed at step {step}: {error}") from None

    def measured_violation(self, step: int, news: Vector, x: Vector) -> float:
        return self.at(step, news, x).violation(x)

    def _statements(self, step: int) -> Matrix:
        """One row per function, for the agent whose update is running."""
        rows = []
        for call in self._calls.values():
            given = call(step=step)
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
