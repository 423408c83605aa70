"""The update rule for private costs under hard shared limits: Douglas-Rachford splitting."""

import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from functools import cached_property
from importlib import import_module
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli.errors import InputError, no_exit
from dli.methods.layout import Layout
from dli.numerics.arrays import Matrix, Vector
from dli.solvers.splitting.blocks import BlockFormat, Header
from dli.solvers.splitting.coupling import Coupling
from dli.solvers.splitting.iteration import (
    GameIterate,
    Iterate,
    Memory,
    accelerated_move,
    plain_move,
    without_history,
)
from dli.solvers.splitting.judging import Judgement, judge
from dli.solvers.splitting.limits import SharedSet
from dli.solvers.splitting.local import LocalProblem, Request, Situation, SolverFailure
from dli.updates.base import (
    AgentError,
    GroupProgress,
    Guarantees,
    StepInputs,
    StepResult,
    UpdateRule,
)
from dli.updates.measurements import measuring
from dli.updates.state import PrivateState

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


class _Seen(NamedTuple):
    """One replica, read. `headers` and `present` have an entry per agent."""

    now: Iterate
    prices: Vector
    limits: SharedSet
    headers: Matrix
    present: NDArray[np.bool_]


class _Order(NamedTuple):
    """What the agents solve their own problems for."""

    v: Vector
    # In a game, the decisions that each player answers.
    others: Vector | None
    log_steps: Vector
    log_growth: float
    accuracy: float


class _Decision(NamedTuple):
    """What one replica leads to. Without an order, the agents keep their blocks."""

    judgement: Judgement = Judgement(1.0, 1e-300)
    prices: Vector = np.empty(0)
    state: PrivateState = MappingProxyType({})
    order: _Order | None = None


class DouglasRachford(UpdateRule):
    """Solves min Σ f_i(x_i) with x_i in U_i and x in a shared set. See `splitting.iteration`.

    On exact replicas of a steady problem, all agents work out the same accelerated step, and a
    group does that once. Otherwise each agent takes a plain step on its own replica, shortened by
    how late that is. No agent keeps a copy of a multiplier, so there is nothing that could drift.

    In a `game` each cost also depends on the others' decisions, as `GameIterate` explains.
    """

    default_method = "flood"
    default_tolerance = 1e-7
    default_contraction = 0.1
    needs_assembly = True
    keeps_state = True

    def __init__(
        self,
        format_: BlockFormat,
        parts: Sequence[LocalProblem],
        coupling: Coupling,
        *,
        steady: bool,
        game: bool,
    ) -> None:
        self._format, self._parts, self._coupling = format_, parts, coupling
        self._steady, self._game = steady, game
        self._sizes = np.array(format_.decisions.sizes)

    def step(self, inputs: StepInputs) -> StepResult:
        if inputs.settings.barrier == "none":
            # The projection loads this when a limit first binds, which would miss deadlines.
            import_module("scipy.optimize")
        layout, blocks, states, decisions = inputs.layout, inputs.blocks.copy(), [], []
        for row, agent in enumerate(layout.members):
            place, state = layout.places[agent], inputs.states[row]
            if inputs.delay_steps or not row:
                decision = self._decide(inputs, row)
                decisions.append(decision)
            with _blaming(agent), measuring(inputs.measured_by(row)):
                blocks[place], cost = self._respond(inputs, row, blocks[place], decision)
            own = {"cost": cost} if not math.isnan(cost) else {}
            kept = {"cost": state["cost"]} if "cost" in state else {}
            states.append({**decision.state, **kept, **own})
        progress = GroupProgress(
            max(each.judgement.residual for each in decisions),
            min(each.judgement.scale for each in decisions),
            np.array([state.get("cost", math.nan) for state in states]),
            decisions[0].prices,
        )
        return StepResult(blocks, states, progress)

    def with_measurements(
        self, step: int, layout: Layout, blocks: Vector, measured: Sequence[Vector]
    ) -> Vector:
        blocks = blocks.copy()
        for agent, values in zip(layout.members, measured, strict=True):
            news = self._format.news(agent, blocks[layout.places[agent]])
            with _blaming(agent), measuring(values):
                news[:] = self._coupling.news(agent, step, values)
        return blocks

    def _decide(self, inputs: StepInputs, row: int) -> _Decision:
        seen = self._read(inputs, row)
        if seen is None:
            return _Decision()
        now, headers, present = seen.now, seen.headers, seen.present
        state, accelerated = inputs.states[row], self._steady and not inputs.delay_steps
        # A memory serves only the next step of the same form among the same agents.
        tag = zlib.crc32(present.tobytes() + bytes([accelerated]))
        agreed = not accelerated or np.ptp(headers[present, Header.MEMORY_SINCE]) == 0
        if not (agreed and state.get("step") == inputs.step and state.get("tag") == tag):
            state = {"since": inputs.step + 1, **vars(Memory())}
        state = {**state, "step": inputs.step + 1, "tag": tag}
        first_sizes = headers[:, Header.FIRST_LENGTH] / np.sqrt(self._sizes)
        firsts = np.repeat([np.exp(headers[:, Header.LOG_FIRST_STEP]), first_sizes], self._sizes, 1)
        judgement = judge(now, seen.limits, *firsts)
        if self._steady and judgement.residual <= (inputs.settings.tolerance or 0.0):
            # Keep the decisions that were judged: they are the run's result. A changing problem
            # goes on, since the residual only shows that the last step's costs were minimised.
            return _Decision(judgement, seen.prices, state)
        memory = Memory(**{field.name: state[field.name] for field in fields(Memory)})
        order, memory = self._advance(inputs, inputs.layout.members[row], seen, memory)
        return _Decision(judgement, seen.prices, state | vars(memory), order)

    def _read(self, inputs: StepInputs, row: int) -> _Seen | None:
        """None until every present agent's first block has arrived."""
        format_, layout = self._format, inputs.layout
        replica, agent = inputs.replicas[row].copy(), layout.members[row]
        replica[format_.partition.blocks[agent]] = inputs.blocks[layout.places[agent]]
        arrived, present = format_.arrived(replica), np.ones(len(self._sizes), bool)
        present[[*layout.topology.absent, *inputs.stale]] = False
        if (np.abs(arrived[present] - 1) > 1 - _ARRIVED).any():
            return None
        if inputs.delay_steps:
            # A diffusion brings all values of a block in the same proportion.
            replica /= np.repeat(np.where(present, arrived, 1.0), format_.partition.sizes)
        x, v, headers, news = format_.split(replica)
        t = np.repeat(np.exp(headers[:, Header.LOG_STEP]) * present, self._sizes)
        limits = self._coupling.at(inputs.step, news, x)
        now, prices = (GameIterate if self._game else Iterate).of(
            x, np.where(t > 0, v, x), t, limits
        )
        return _Seen(now, prices, limits, headers, present)

    def _advance(
        self, inputs: StepInputs, agent: int, seen: _Seen, memory: Memory
    ) -> tuple[_Order, Memory]:
        # Agents whose replicas differ would tune t differently, so the first one does it for all.
        now, leader = seen.now, int(seen.present.argmax())
        log_growth = seen.headers[leader, Header.LOG_GROWTH]
        most = math.exp(-log_growth) if self._game else math.inf
        if self._steady and not inputs.delay_steps:
            v, rescaling, memory = accelerated_move(now, memory, _GAME_GROWTH * most)
        else:
            # A changing problem keeps its t, since its moves would be taken for the iteration's.
            tunes = self._steady and agent == leader
            # Under a delay, a longer step would make linear costs oscillate.
            relaxation = 1 / (1 + inputs.delay_steps)
            v, rescaling, memory = plain_move(now, memory, relaxation, most, tunes)
        log_growth += math.log(rescaling)
        log_steps = self._evened(seen, self._alike(inputs)) + log_growth
        t = np.repeat(np.exp(log_steps) * seen.present, self._sizes)
        if not np.array_equal(t, now.t):
            v, memory = v + (now.under(t) - now.under(now.t)), without_history(memory)
        others = seen.limits.project(v, t)[0] if self._game else None
        accuracy = _ACCURACY * float(np.linalg.norm(now.residual)) / math.sqrt(len(log_steps))
        return _Order(v, others, log_steps, log_growth, accuracy), memory

    def _alike(self, inputs: StepInputs) -> float:
        """Within what distance, as logarithms, the agents' first step sizes count as the same.

        Sizes of their own suit costs of very different curvature. One size for all suits linear
        costs, where the dearest agent may set the price. A slow run tries each in turn, and
        stops changing, as the proof of convergence needs.
        """
        # On a clock the delay differs between agents and steps, and the turns must not.
        on_clock = inputs.settings.barrier == "none"
        delay = inputs.layout.topology.whole.diameter if on_clock else inputs.delay_steps
        pace = 4 * (1 + delay) if delay else 1
        turn = int(inputs.step / pace / _FIRST_TURN).bit_length() if self._steady else 0
        return math.inf if turn in (1, 2, 4, 6) else _ALIKE

    def _evened(self, seen: _Seen, alike: float) -> Vector:
        """The first step sizes, as logarithms. They are rough, so only large differences stay."""
        log_steps = seen.headers[:, Header.LOG_FIRST_STEP].copy()
        coupled = seen.present & (self._leverages > 0)
        if coupled.any() and not self._game:
            effects = log_steps[coupled] + 2 * np.log(self._leverages[coupled])
            log_steps[coupled] -= np.clip(effects - effects.mean(), -alike, alike)
        return log_steps

    @cached_property
    def _leverages(self) -> Vector:
        return np.array(list(map(self._coupling.nominal().leverage, self._format.decisions.blocks)))

    def _respond(
        self, inputs: StepInputs, row: int, block: Vector, decision: _Decision
    ) -> tuple[Vector, float]:
        """The agent's next block, and its cost if that has changed and is known."""
        agent = inputs.layout.members[row]
        header, span = self._format.header(agent, block), self._format.decisions.blocks[agent]
        near, news = block[: self._sizes[agent]], self._format.news(agent, block)
        order = decision.order
        situation = Situation(inputs.step, inputs.measured_by(row), order.others if order else None)
        if header[Header.MADE] < 0.5:
            return self._first_block(agent, near, news, situation._replace(others=None))
        if header[Header.MADE] != 1:
            # After a cold restart the block is a neighbour's copy, which had not arrived in full.
            return block / header[Header.MADE], math.nan
        if order is None:
            return block, math.nan
        header = header.copy()
        header[Header.LOG_STEP], header[Header.LOG_GROWTH] = (
            order.log_steps[agent],
            order.log_growth,
        )
        header[Header.MEMORY_SINCE] = decision.state["since"]
        t = math.exp(header[Header.LOG_STEP])
        answer = self._parts[agent].prox(Request(order.v[span], t, situation, near, order.accuracy))
        return self._format.block(answer, header, news), answer.cost

    def _first_block(
        self, agent: int, near: Vector, news: Vector, situation: Situation
    ) -> tuple[Vector, float]:
        part, length = self._parts[agent], self._coupling.length(situation)
        t = part.first_step_size(len(near), length, situation)
        least = 1e-2 * min(length or 1.0, 1.0)
        answer = part.prox(Request(near, t, situation, near, 1e-2 * least))
        header = np.zeros(len(Header))
        header[Header.MADE] = 1.0
        header[[Header.LOG_STEP, Header.LOG_FIRST_STEP]] = math.log(t)
        header[Header.FIRST_LENGTH] = max(float(np.linalg.norm(answer.x)), least)
        return self._format.block(answer, header, news), answer.cost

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

    def check_reach(self) -> None:
        raise InputError("shared limits need the whole vector at every agent; remove it")


@contextmanager
def _blaming(agent: int) -> Iterator[None]:
    try:
        with no_exit():
            yield
    except Exception as error:
        raise AgentError(
            agent, str(error) if isinstance(error, SolverFailure) else error
        ) from error
