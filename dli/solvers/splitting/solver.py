"""Douglas-Rachford splitting, for private costs under hard shared limits."""

import math
import zlib
from dataclasses import fields
from functools import cached_property
from importlib import import_module
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from dli.numerics.arrays import Matrix, Vector
from dli.problems.base import Problem
from dli.problems.coupled import Coupled
from dli.problems.parts import ModelPart, PlayerPart, ProximalPart, SmoothPart
from dli.sets.shared import SharedSet
from dli.solvers.contract import (
    NO_VALUES,
    Context,
    Guarantees,
    Outcome,
    Progress,
    Solver,
    State,
    Traits,
    require_kind,
)
from dli.solvers.splitting.iteration import (
    GameIterate,
    Iterate,
    Memory,
    accelerated_move,
    plain_move,
    without_history,
)
from dli.solvers.splitting.judging import Judgement, judge
from dli.solvers.splitting.local import Answer, LocalProblem, Proximal, Request
from dli.solvers.splitting.messages import Header, MessageFormat
from dli.solvers.splitting.modelled import Modelled
from dli.solvers.splitting.players import players
from dli.solvers.splitting.smooth import Smooth

# An agent waits until this share of every block has reached its replica.
_ARRIVED = 0.99
# The local solvers aim for this share of the current residual.
_ACCURACY = 1e-2
# First step sizes within this factor of the agents' mean are taken to be the same.
_ALIKE = math.log(30)
# After this many steps, all are taken to be the same for a while. Each turn is twice as long.
_FIRST_TURN = 32
# A player's first step size is safe for plain steps. Acceleration copes with this much more.
_GAME_GROWTH = 8.0


class _Replica(NamedTuple):
    """All agents' decisions and messages, read. `headers` has a row per agent."""

    now: Iterate
    prices: Vector
    limits: SharedSet
    headers: Matrix


class _NextPoint(NamedTuple):
    """What the agents solve their own problems for."""

    v: Vector
    # In a game, the decisions that each player answers.
    others: Vector | None
    log_steps: Vector
    log_growth: float
    accuracy: float


class _Coordination(NamedTuple):
    """The half of a step that concerns all agents. Without a point, they keep their decisions."""

    judgement: Judgement = Judgement(1.0, 1e-300)
    prices: Vector = NO_VALUES
    state: State = MappingProxyType({})
    point: _NextPoint | None = None


class Splitting(Solver):
    """Solves min Σ f_i(x_i) with x_i in U_i and x in a shared set. See `iteration`.

    On exact replicas of a steady problem, all agents work out the same accelerated step.
    Otherwise each agent takes a plain step on its own replica, shortened by how late that is.
    No agent keeps a copy of a multiplier, so there is nothing that could drift.

    In a game each cost also depends on the others' decisions, as `GameIterate` explains.
    """

    traits = Traits(tolerance=1e-7, contraction=0.1)
    problem: Coupled

    def __init__(self, problem: Problem) -> None:
        super().__init__(require_kind(problem, Coupled, "shared limits, or a consensus"))
        self._format = MessageFormat(problem.partition)
        self.message_sizes = self._format.partition.sizes
        self._sizes = np.array(problem.partition.sizes)
        self._steady = problem.steady_from is not None
        self._game = isinstance(self.problem.parts[0], PlayerPart)
        self._locals = _local_problems(self.problem)

    def step(self, context: Context, state: State) -> Outcome:
        if context.ages.any():
            # The projection loads this when a limit first binds, which would miss deadlines.
            import_module("scipy.optimize")
        common = context.once(lambda: self._coordinate(context, state))
        x, message, cost = self._respond(context, common)
        cost = state.get("cost", math.nan) if math.isnan(cost) else cost
        state = {**common.state, **({} if math.isnan(cost) else {"cost": cost})}
        residual, scale = common.judgement
        return Outcome(x, message, state, Progress(residual, cost, common.prices, scale))

    def _coordinate(self, context: Context, state: State) -> _Coordination:
        replica = self._read(context)
        if replica is None:
            return _Coordination()
        now, headers, present = replica.now, replica.headers, context.present
        accelerated = self._steady and not context.delay_steps
        # A memory serves only the next step of the same form among the same agents.
        tag = zlib.crc32(present.tobytes() + bytes([accelerated]))
        agreed = not accelerated or np.ptp(headers[present, Header.MEMORY_SINCE]) == 0
        if not (agreed and state.get("step") == context.step and state.get("tag") == tag):
            state = {"since": context.step + 1, **vars(Memory())}
        state = {**state, "step": context.step + 1, "tag": tag}
        state.pop("cost", None)
        first_sizes = headers[:, Header.FIRST_LENGTH] / np.sqrt(self._sizes)
        firsts = np.repeat([np.exp(headers[:, Header.LOG_FIRST_STEP]), first_sizes], self._sizes, 1)
        judgement = judge(now, replica.limits, *firsts)
        may_change = not self._steady or (self.problem.uses_ages and context.ages.any())
        if not may_change and judgement.residual <= (context.settings.tolerance or 0.0):
            # Keep the decisions that were judged: they are the run's result. A changing problem
            # goes on, since the residual only shows that the last step's costs were minimised.
            return _Coordination(judgement, replica.prices, state)
        memory = Memory(**{field.name: state[field.name] for field in fields(Memory)})
        point, memory = self._advance(context, replica, memory)
        return _Coordination(judgement, replica.prices, state | vars(memory), point)

    def _read(self, context: Context) -> _Replica | None:
        """None until every present agent's first message has arrived."""
        x, readings, present = context.replica.copy(), context.readings, context.present
        x[self.problem.partition.blocks[context.agent]] = context.decision
        v, headers = self._format.split(context.received)
        if (np.abs(headers[present, Header.MADE] - 1) > 1 - _ARRIVED).any():
            return None
        if context.delay_steps:
            # A diffusion brings all of an agent's values in the same proportion.
            arrived = np.where(present, headers[:, Header.MADE], 1.0)
            x, v = (each / np.repeat(arrived, self._sizes) for each in (x, v))
            headers = headers / arrived[:, np.newaxis]
            readings = readings / np.repeat(arrived, self.problem.reading_sizes or 0)
        t = np.repeat(np.exp(headers[:, Header.LOG_STEP]) * present, self._sizes)
        limits = self.problem.limits.at(context, readings, x)
        now, prices = (GameIterate if self._game else Iterate).of(
            x, np.where(t > 0, v, x), t, limits
        )
        return _Replica(now, prices, limits, headers)

    def _advance(
        self, context: Context, replica: _Replica, memory: Memory
    ) -> tuple[_NextPoint, Memory]:
        # Agents whose replicas differ would tune t differently, so the first one does it for all.
        now, leader = replica.now, int(context.present.argmax())
        log_growth = replica.headers[leader, Header.LOG_GROWTH]
        most = math.exp(-log_growth) if self._game else math.inf
        if self._steady and not context.delay_steps:
            v, rescaling, memory = accelerated_move(now, memory, _GAME_GROWTH * most)
        else:
            # A changing problem keeps its t, since its moves would be taken for the iteration's.
            tunes = self._steady and context.agent == leader
            # Under a delay, a longer step would make linear costs oscillate.
            relaxation = 1 / (1 + context.delay_steps)
            v, rescaling, memory = plain_move(now, memory, relaxation, most, tunes)
        log_growth += math.log(rescaling)
        log_steps = self._evened(context, replica.headers) + log_growth
        t = np.repeat(np.exp(log_steps) * context.present, self._sizes)
        if not np.array_equal(t, now.t):
            v, memory = v + (now.under(t) - now.under(now.t)), without_history(memory)
        others = replica.limits.project(v, t)[0] if self._game else None
        accuracy = _ACCURACY * float(np.linalg.norm(now.residual)) / math.sqrt(len(log_steps))
        return _NextPoint(v, others, log_steps, log_growth, accuracy), memory

    def _alike(self, context: Context) -> float:
        """Within what distance, as logarithms, the agents' first step sizes count as the same.

        Sizes of their own suit costs of very different curvature. One size for all suits linear
        costs, where the dearest agent may set the price. A slow run tries each in turn, and
        stops changing, as the proof of convergence needs.
        """
        delay = context.usual_delay_steps
        pace = 4 * (1 + delay) if delay else 1
        turn = int(context.step / pace / _FIRST_TURN).bit_length() if self._steady else 0
        return math.inf if turn in (1, 2, 4, 6) else _ALIKE

    def _evened(self, context: Context, headers: Matrix) -> Vector:
        """The first step sizes, as logarithms. They are rough, so only large differences stay."""
        log_steps, alike = headers[:, Header.LOG_FIRST_STEP].copy(), self._alike(context)
        coupled = context.present & (self._leverages > 0)
        if coupled.any() and not self._game:
            effects = log_steps[coupled] + 2 * np.log(self._leverages[coupled])
            log_steps[coupled] -= np.clip(effects - effects.mean(), -alike, alike)
        return log_steps

    @cached_property
    def _leverages(self) -> Vector:
        limits = self.problem.limits.nominal()
        return np.array(list(map(limits.leverage, self.problem.partition.blocks)))

    def _respond(self, context: Context, common: _Coordination) -> tuple[Vector, Vector, float]:
        """The agent's next decision and message, and its cost if that has changed and is known."""
        agent, x, point = context.agent, context.decision, common.point
        message = context.received[self._format.partition.blocks[agent]]
        header = message[-len(Header) :].copy()
        if header[Header.MADE] < 0.5:
            answer, header = self._first_answer(context)
        elif header[Header.MADE] != 1:
            # After a cold restart these are a neighbour's copies, which had not arrived in full.
            return x / header[Header.MADE], message / header[Header.MADE], math.nan
        elif point is None:
            return x, message, math.nan
        else:
            header[Header.LOG_STEP] = point.log_steps[agent]
            header[Header.LOG_GROWTH] = point.log_growth
            header[Header.MEMORY_SINCE] = common.state["since"]
            v, t = point.v[self.problem.partition.blocks[agent]], math.exp(point.log_steps[agent])
            request = Request(v, t, context, x, point.accuracy, point.others)
            answer = self._locals[agent].prox(request)
        return answer.x, np.concatenate([answer.v, header]), answer.cost

    def _first_answer(self, context: Context) -> tuple[Answer, Vector]:
        """With its header."""
        local, near = self._locals[context.agent], context.decision
        length = self.problem.limits.length(context)
        t = local.first_step_size(len(near), length, context)
        least = 1e-2 * min(length or 1.0, 1.0)
        answer = local.prox(Request(near, t, context, near, 1e-2 * least))
        header = np.zeros(len(Header))
        header[Header.MADE] = 1.0
        header[[Header.LOG_STEP, Header.LOG_FIRST_STEP]] = math.log(t)
        header[Header.FIRST_LENGTH] = max(float(np.linalg.norm(answer.x)), least)
        return answer, header

    def guarantees(self, exact: bool) -> Guarantees:
        form = (
            "Douglas-Rachford splitting with Anderson acceleration, which exact replicas allow."
            if exact and self._steady
            else "Plain Douglas-Rachford splitting, which keeps no copy of a multiplier."
        )
        form += " In a step, each agent projects on the shared limits and solves its own problem."
        if not exact:
            form += (
                " Its steps are shortened by the replicas' delay; exact replicas take far fewer."
            )
        return {"update": (True, form), "convergence": self._convergence(exact)}

    def _convergence(self, exact: bool) -> tuple[bool, str]:
        if not self._steady:
            return False, (
                "The problem changes, so the decisions follow its solution by one iteration per "
                "step. Until they catch up, they may violate the shared limits."
            )
        answer = "the variational equilibrium" if self._game else "a solution"
        if exact and not self._game:
            return True, (
                "If the costs are convex and there is a solution, the residual goes to zero. "
                "No constant is needed."
            )
        why = "a game" if self._game else "inexact replicas"
        return False, (
            f"If the costs are convex, every fixed point is {answer}, and the run ends as "
            f"`converged` only there. Convergence is not proven for {why}."
        )


def _local_problems(problem: Coupled) -> list[LocalProblem]:
    if in_game := [part for part in problem.parts if isinstance(part, PlayerPart)]:
        return [*players(in_game, problem.partition, problem.start)]
    local_problems: list[LocalProblem] = []
    for part, size in zip(problem.parts, problem.partition.sizes, strict=True):
        match part:
            case SmoothPart():
                local_problems.append(Smooth(part))
            case ProximalPart():
                local_problems.append(Proximal(part))
            case ModelPart():
                local_problems.append(Modelled(part, size))
    return local_problems
