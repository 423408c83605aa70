"""Shares of the limits, so that what agents apply at different moments never adds up to too much.

This is the demarcation protocol (Barbará and Garcia-Molina, 1994), with the cumulative counters of
a bounded counter (Balegas and others, 2015). The room of an inequality is what it leaves when all
agents are at their fallbacks. A share is a fraction of that room. These hold at all times:

1. The shares of a row, and those on their way between agents, add up to at most 1.
2. No decision that may be in force uses more, beyond the fallback, than its agent's share.

An agent that has lost its state begins a new life, with no share. Gifts name the life that they
are for, so none counts twice. What was lost is claimed again once all agents know the same lives.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, fields
from operator import matmul
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dli.numerics.arrays import Matrix, Vector
from dli.problems.coupled import Coupled
from dli.problems.readings import NO_ANSWER, is_mark
from dli.problems.state import State
from dli.sets.shared import SharedLimits, SharedSet, fastest
from dli.solvers.contract import Context

# More than adding up a row or the counters can change, as a share of the size of the terms.
_ROUNDING = 1e-13
# A row with no room would turn a solver's own error into a fallback. This much is let through.
_SOLVER_ERROR = 1e-7
_PREFIX = "share_"
# A decision counts as drawn toward its fallback if it gets less than this part of the way.
NEARLY_ALL = 0.99


class Room:
    """The inequalities as rows of G (x − fallback) ≤ room. An equation has no bound here."""

    def __init__(self, problem: Coupled) -> None:
        limits = problem.limits.nominal()
        assert isinstance(limits, SharedLimits)
        assert problem.fallback is not None
        self._fallback, self._sides = problem.fallback, problem.sides
        matrix: Any = sparse.vstack([sign * limits.matrix for sign in self._sides], "csc")
        self._blocks = problem.partition.blocks
        self._columns = [fastest(matrix[:, block]) for block in self._blocks]
        self._largest = np.array([abs(matrix[:, b]).max(axis=1).toarray() for b in self._blocks])
        self._taken = matrix @ self._fallback + _ROUNDING * (abs(matrix) @ np.abs(self._fallback))
        self.amounts: Vector = np.zeros(matrix.shape[0])

    def under(self, limits: SharedSet) -> "Room":
        assert isinstance(limits, SharedLimits)
        bounds = [limits.upper if sign > 0 else -limits.lower for sign in self._sides]
        bound = np.where(limits.lower == limits.upper, np.inf, bounds).ravel()
        room = copy(self)
        room.amounts = np.maximum(bound * (1 - _ROUNDING * np.sign(bound)) - self._taken, 0.0)
        return room

    def uses(self, u: Vector) -> Matrix:
        """What each agent's decision takes of each row, beyond its fallback."""
        moves = [(u - self._fallback)[block] for block in self._blocks]
        used = np.maximum(list(map(matmul, self._columns, moves)), 0.0)
        error = _SOLVER_ERROR * self._largest * [[np.abs(move).max()] for move in moves]
        return np.where((self.amounts <= error) & (used <= error), 0.0, used)

    def fractions(self, uses: Matrix) -> Matrix:
        """The shares that cover these uses. More than 1 where no share can."""
        impossible = np.where(uses > 0, 2.0, 0.0)
        return np.divide(uses, self.amounts, out=impossible, where=self.amounts > 0)


class _Statements(NamedTuple):
    """What the agents last said of their accounts, with a first axis over the agents."""

    lives: Matrix
    settled: NDArray[np.bool_]
    base: Matrix
    given: NDArray[np.float64]


@dataclass
class Account:
    """One agent's shares, which are base + Σ taken − Σ given. Arrays have a column per row."""

    agent: int
    # For each agent, the number of its latest life that we know; 0 if we never heard of it.
    lives: Vector
    base: Vector
    # All that our life has given to each agent's latest life, and has got from it.
    given: Matrix
    taken: Matrix
    # The most that is used by our decisions: by any that may be in force, by those from
    # `marked_version` on, and by the last one, which has `last_version`.
    in_force: Vector
    since_mark: Vector
    last_use: Vector
    marked_version: int
    last_version: int
    # Whether no decision of an earlier life can be in force.
    settled: bool

    @staticmethod
    def statement_size(agents: int, rows: int) -> int:
        return agents + 1 + rows + agents * rows

    @classmethod
    def opened(
        cls, agent: int, step: int, state: State, heard: Matrix, founders: Sequence[int]
    ) -> "Account":
        """As the state has it, or else a new life. `heard` has each agent's last statement.

        The `founders` begin the run with equal shares.
        """
        if _PREFIX + "lives" in state:
            saved: list[Any] = [np.copy(state[_PREFIX + field.name])[()] for field in fields(cls)]
            return cls(*saved)
        said = _read(heard)
        count, rows = said.base.shape
        lives = np.zeros(count)
        lives[agent] = max(step, said.lives[:, agent].max()) + 1
        first = bool(lives[agent] == 1)
        base = np.full(rows, 1 / len(founders) if first and agent in founders else 0.0)
        (given, taken), none = np.zeros((2, count, rows)), np.zeros(rows)
        return cls(agent, lives, base, given, taken, none, none, none, step + 1, step + 1, first)

    def state(self) -> dict[str, Any]:
        return {_PREFIX + name: value for name, value in vars(self).items()}

    @staticmethod
    def without(state: State) -> State:
        return {name: value for name, value in state.items() if not name.startswith(_PREFIX)}

    def statement(self) -> Vector:
        return np.concatenate([self.lives, [float(self.settled)], self.base, self.given.ravel()])

    @property
    def shares(self) -> Vector:
        taken, given = self.taken.sum(axis=0), self.given.sum(axis=0)
        doubt = _ROUNDING * (np.abs(self.base) + taken + given)
        shares: Vector = np.maximum(self.base + taken - given - doubt, 0.0)
        return shares

    def confirm(self, context: Context) -> None:
        """Note which of our decisions can no longer be in force."""
        version = context.applied_version
        if self.last_version > context.step or is_mark(context.measured, NO_ANSWER):
            return
        if version is None or version == self.last_version:
            self.since_mark = self.last_use
        elif not self.marked_version <= version < self.last_version:
            # A version after our last one is a decision of an earlier life.
            return
        self.in_force, self.since_mark = self.since_mark, self.last_use
        self.marked_version, self.settled = self.last_version, True

    def take(self, heard: Matrix) -> None:
        """Count the gifts in the others' statements."""
        said, me = _read(heard), self.agent
        lives, others = said.lives.diagonal(), np.arange(len(heard)) != me
        reborn = others & (lives > self.lives)
        self.base = self.base + (self.taken[reborn] - self.given[reborn]).sum(axis=0)
        self.taken[reborn], self.given[reborn], self.lives[reborn] = 0.0, 0.0, lives[reborn]
        for_us = others & (lives == self.lives) & (said.lives[:, me] == self.lives[me])
        self.taken[for_us] = np.maximum(self.taken[for_us], said.given[for_us, me])
        agreed = (said.lives[others] == self.lives).all() and self.lives.all()
        if agreed and self.settled and said.settled[others].all() and self.lives.argmax() == me:
            # All shares add up to the sum of the bases, so the youngest life takes what that lacks.
            self.base = 1 - said.base[others].sum(axis=0)

    def targets(
        self, heard: Matrix, needs: Matrix, active: NDArray[np.bool_], reserve: float
    ) -> Matrix:
        """How the shares that can be reached should be divided among the `active` agents.

        Needs are cut in one proportion. What is left, and at least the part `reserve`, is divided
        evenly, so that a small need that grows finds its share already there.
        """
        pool = self._holdings(heard)[active].sum(axis=0)
        needs = np.minimum(needs, 1.0) * active[:, np.newaxis]
        wanted = needs.sum(axis=0)
        granted = np.minimum(wanted, (1 - reserve) * pool)
        cut = np.divide(granted, wanted, out=np.zeros_like(pool), where=wanted > 0)
        targets: Matrix = needs * cut + np.outer(active, (pool - granted) / max(active.sum(), 1))
        return targets

    def give(self, heard: Matrix, targets: Matrix, room: Room) -> None:
        """Pass on what is above our target and not in use, to those that are below theirs."""
        kept = np.maximum(targets[self.agent], room.fractions(self.in_force))
        lacking = np.maximum(targets - self._holdings(heard), 0.0)
        # What an agent in trouble has beyond the others' targets goes to them too.
        weights = np.where(lacking.any(axis=0), lacking, targets > 0)
        weights[self.agent] = 0.0
        total = weights.sum(axis=0)
        parts = np.divide(weights, total, out=np.zeros_like(weights), where=total > 0)
        self.given = self.given + parts * np.maximum(self.shares - kept, 0.0)

    def fit(self, step: int, use: Vector, targets: Matrix, room: Room) -> float:
        """The largest θ ≤ 1 for which our shares cover θ times this use, which is then noted."""
        allowed, needed = np.minimum(self.shares, targets[self.agent]), room.fractions(use)
        rows = needed > 0
        covered = np.where(room.amounts > 0, allowed, 0.0)[rows] / needed[rows]
        fraction = float(covered.min(initial=1.0))
        self.last_use, self.last_version = fraction * use, step + 1
        self.in_force = np.maximum(self.in_force, self.last_use)
        self.since_mark = np.maximum(self.since_mark, self.last_use)
        return fraction

    def _holdings(self, heard: Matrix) -> Matrix:
        """Each agent's shares as far as we know, with those on their way to it."""
        heard = heard.copy()
        heard[self.agent] = self.statement()
        said = _read(heard)
        # A gift counts for its receiver while both know each other's lives.
        mutual = (said.lives == said.lives.diagonal()) & (said.lives > 0)
        arriving = (said.given * (mutual & mutual.T)[..., np.newaxis]).sum(axis=0)
        holdings: Matrix = np.maximum(said.base + arriving - said.given.sum(axis=1), 0.0)
        holdings[self.agent] = np.maximum(holdings[self.agent], self.shares)
        return holdings


def are_heard(heard: Matrix) -> NDArray[np.bool_]:
    """For each agent, whether its statement has arrived."""
    return heard.diagonal() > 0


def _read(heard: Matrix) -> _Statements:
    count = len(heard)
    rows = (heard.shape[1] - count - 1) // (count + 1)
    base, given = heard[:, count + 1 : count + 1 + rows], heard[:, count + 1 + rows :]
    settled = heard[:, count] > 0
    return _Statements(heard[:, :count], settled, base, given.reshape(count, count, rows))
