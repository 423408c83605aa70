"""Splitting where each agent holds the whole vector, which may be late or inexact."""

import math
import zlib
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from dli.numerics.arrays import Matrix, Vector
from dli.problems.coupled import Coupled
from dli.sets.shared import SharedLimits, SharedSet
from dli.solvers.contract import Context, Outcome, Progress, State
from dli.solvers.splitting.base import ACCURACY, Splitting
from dli.solvers.splitting.iteration import Anderson, GameIterate, History, Iterate
from dli.solvers.splitting.judging import Judge, Rows, infeasible, unbounded
from dli.solvers.splitting.local import Answer, Request
from dli.solvers.splitting.messages import Finding, Header, MessageFormat
from dli.solvers.splitting.scaling import Scale, rescaling, tuning_is_due
from dli.solvers.splitting.usage import Usage

# An agent waits until this share of every block has reached its replica.
_ARRIVED = 0.99
# A change has reached all agents and come back after this many times the delay.
_SETTLING = 4
# A player's first step size is safe for plain steps. Acceleration copes with this much more.
_GAME_GROWTH = 8.0
# For this many steps, a game's residual may grow without blame on the step size.
_GRACE = 16
# A changing problem that is not solved is probed again after this many steps.
_PROBE_STEPS = 32


class _Replica(NamedTuple):
    """All agents' decisions and messages, read. `headers` has a row per agent."""

    now: Iterate
    prices: Vector
    limits: SharedSet
    rows: Rows | None
    headers: Matrix
    # What all agents that are present have confirmed.
    finding: Finding


class _Coordination(NamedTuple):
    """The half of a step that concerns all agents."""

    replica: _Replica
    residual: float
    size: float
    # The next point, for the step sizes times `rescaling`, and what players answer in a game.
    v: Vector
    rescaling: float
    reshapes: bool
    others: Vector | None
    # To confirm: weights with their shortfall, and a direction with its doubling time.
    shortfall: tuple[Vector, float] | None
    ray: tuple[Vector, float] | None
    state: State


class Replicated(Splitting):
    """For games, changing problems and inexact replicas. Each agent has one step size.

    On exact replicas of a steady problem, all agents work out the same accelerated step.
    Otherwise each agent takes a plain step on its own replica, shortened by how late that is.
    No agent keeps a copy of a multiplier, so there is nothing that could drift.
    """

    def __init__(self, problem: Coupled) -> None:
        super().__init__(problem)
        self._format = MessageFormat(problem.partition)
        self.message_sizes = self._format.partition.sizes
        self._sizes = np.array(problem.partition.sizes)
        self._whole = None if self._columns is None else Usage(self._columns)

    def step(self, context: Context, state: State) -> Outcome:
        if context.ages.any():
            # The projection loads this when a limit first binds, which would miss deadlines.
            import_module("scipy.optimize")
        x, scale = context.decision, self.scale(context, state)
        message = context.received[self._format.partition.blocks[context.agent]]
        header, cost = message[-len(Header) :].copy(), state.get("cost", math.nan)
        shared = context.once(lambda: self._coordinate(context, state))
        progress, answer = Progress(1.0, scale=1e-300), Answer(x, message[: len(x)], cost)
        if header[Header.MADE] < 0.5:
            answer, header = self._first_answer(context, scale)
        elif (made := header[Header.MADE]) != 1:
            # After a cold restart these are a neighbour's copies, which had not arrived in full.
            answer, header = Answer(x / made, answer.v / made, cost), header / made
        elif shared:
            own, replica = self.problem.partition.blocks[context.agent], shared.replica
            judge = Judge(replica.now.part(own), scale, self.usage(context.agent), replica.rows)
            residual = judge.residual(replica.rows.errors() if replica.rows else None)[0]
            stalled = self.steady and bool(context.present.all()) and judge.has_run_away()
            residual = max(residual, shared.residual)
            progress = Progress(residual, cost, replica.prices, shared.size, stalled=stalled)
            unsolved = residual > (context.settings.tolerance or 0.0)
            if unsolved and not self.steady and context.step % _PROBE_STEPS == 0:
                judge = judge._replace(scale=(scale := self.probed(context)))
            # The decisions that pass are the run's result. A changing problem goes on, since the
            # residual only shows that the last step's costs were minimised.
            if unsolved or not self.steady or (self.problem.uses_ages and context.ages.any()):
                answer = self._respond(context, shared, judge, header)
        kept = {**(shared.state if shared else {}), **scale._asdict()}
        kept |= {} if math.isnan(answer.cost) else {"cost": answer.cost}
        first = shared and context.agent == context.present.argmax()
        of_total = shared.replica.limits.cost if shared and first else 0.0
        progress = progress._replace(cost=answer.cost + of_total)
        return Outcome(answer.x, np.concatenate([answer.v, header]), kept, progress)

    def _first_answer(self, context: Context, scale: Scale) -> tuple[Answer, Vector]:
        """With its header."""
        near, t = context.decision, scale.first_steps(per_value=False)
        accuracy = 1e-4 * float((scale.length / np.sqrt(t)).min())
        header = np.zeros(len(Header))
        header[[Header.MADE, Header.FIRST_LENGTH]] = 1.0, np.linalg.norm(scale.length)
        header[[Header.LOG_STEP, Header.LOG_FIRST_STEP]] = math.log(t[0])
        return self.locals[context.agent].prox(Request(near, t, context, near, accuracy)), header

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
        v, limits = np.where(t > 0, v, x), self.problem.limits.at(context, readings, x)
        if self.problem.total and isinstance(limits, SharedLimits):
            from dli.solvers.splitting.total import WithTotal

            limits = WithTotal(limits, self.problem.total, context)
        told = headers[present, Header.FINDING]
        finding = next((f for f in Finding if np.abs(told - f).max() < 0.1), Finding.NONE)
        # While no agent can do more, the limits yield as far as x, and no price winds up.
        relief = x - limits.project(x, t)[0] if finding is Finding.BLOCKED else 0.0
        y, prices = limits.project((v if self.game else 2 * x - v) - relief, t)
        now, rows = (GameIterate if self.game else Iterate)(x, v, t, y + relief), None
        if self._whole and isinstance(limits, SharedLimits):
            sums = np.zeros((3, len(prices)))
            whole = self._whole
            sums[:, whole.rows] = whole.totals(x), whole.sizes(x), whole.sizes(t)
            rows = Rows(limits, sums[0], sums[1], prices, sums[2] > 0)
        return _Replica(now, prices, limits, rows, headers, finding)

    def _coordinate(self, context: Context, state: State) -> _Coordination | None:
        if (replica := self._read(context)) is None:
            return None
        now, headers, rows = replica.now, replica.headers, replica.rows
        pace = math.ceil(_SETTLING * (1 + context.delay_steps)) if context.delay_steps else 1
        kept = self._with_verdict(context, replica, state, pace)
        lengths = headers[:, Header.FIRST_LENGTH] / np.sqrt(self._sizes)
        firsts = [np.maximum(lengths, 1e-300), np.exp(headers[:, Header.LOG_FIRST_STEP])]
        judge = Judge(now, Scale(now.x, *np.repeat(firsts, self._sizes, 1)), self._whole, rows)
        residual, size = judge.residual(rows.errors() if rows else None)
        size = max(size, float(np.linalg.norm(now.x)))

        due = self.steady and context.step % pace == 0 and tuning_is_due(context.step // pace)
        factor = self._rescaling(context, replica, kept, pace) if due else 1.0
        if factor != 1:
            v = now.under(factor * now.t)
        elif self.steady and not context.delay_steps:
            v = self._accelerated(context, now, state, kept)
        else:
            # Under a delay, a longer step would make linear costs oscillate.
            v = now.v + now.residual / (1 + context.delay_steps)
        others = replica.limits.project(v, factor * now.t)[0] if self.game else None
        # An accelerated run looks for a verdict only now and then, as `Summed` does.
        looks = due or context.delay_steps or not self.steady or not context.present.all()
        looks = looks and residual > (context.settings.tolerance or 0.0)
        doubts = self._doubts(replica) if looks and not replica.limits.caps_prices else (None, None)
        if doubts[0] and not rows:
            # The proof rests on the copies that have weight. The others could agree.
            weights = np.abs(doubts[0][0])
            nearest = replica.limits.project(now.x, now.t)[0]
            kept["doubted"] = np.where(weights > 0.01 * weights.max(), now.x, nearest)
        reshapes = due or (not self.steady and context.step % pace == 0)
        return _Coordination(replica, residual, size, v, factor, reshapes, others, *doubts, kept)

    def _with_verdict(
        self, context: Context, replica: _Replica, state: State, pace: int
    ) -> dict[str, Any]:
        """The state to go on from. Raises a finding that has lasted until the replicas agree."""
        tuning = "tuned_y", "tuned_forces", "tuned_square", "most_level"
        kept = {name: state[name] for name in tuning if name in state}
        if replica.finding and self.steady and context.present.all():
            kept["confirmed"] = state.get("confirmed", 0) + 1
            if kept["confirmed"] >= pace and replica.finding is Finding.ESCAPES:
                raise unbounded()
            if kept["confirmed"] >= pace and not self.problem.uses_ages:
                raise infeasible(
                    replica.limits.describe_violation(state.get("doubted", replica.now.x))
                )
        return kept | {"doubted": replica.now.x} if self.steady else kept

    def _rescaling(
        self, context: Context, replica: _Replica, kept: dict[str, Any], pace: int
    ) -> float:
        now, leader = replica.now, int(context.present.argmax())
        last = kept.get("tuned_y", now.x), kept.get("tuned_forces", now.forces)
        kept |= {"tuned_y": now.x, "tuned_forces": now.forces}
        # Agents whose replicas differ would tune differently, so the first one does it for all.
        if context.delay_steps and context.agent != leader:
            return 1.0
        level = math.exp(replica.headers[leader, Header.LOG_GROWTH])
        changes = now.square(now.x - last[0]), now.square(now.t * (now.forces - last[1]))
        most = (1.0 if context.delay_steps else _GAME_GROWTH) if self.game else math.inf
        if self.game:
            # A game's step is no averaged map, and one that is too long keeps the residual up.
            square = now.square(now.residual) * level
            if square > kept.get("tuned_square", math.inf) and context.step > _GRACE * pace:
                kept["most_level"], square = level / _GAME_GROWTH**0.5, math.inf
            most, kept["tuned_square"] = kept.get("most_level", most), square
        factor = min(rescaling(level, *changes), most / level)
        return 1.0 if math.isclose(factor, 1) else factor

    def _accelerated(
        self, context: Context, now: Iterate, state: State, kept: dict[str, Any]
    ) -> Vector:
        # A history serves only the next step under the same step sizes.
        kept |= {"mixed_at": context.step, "mixed_under": zlib.crc32(now.t.tobytes())}
        anderson, history, move = Anderson(), History(), 0.0
        if (state.get("mixed_at"), state.get("mixed_under")) == (
            context.step - 1,
            kept["mixed_under"],
        ):
            anderson = Anderson(state["products"], state["moves"], state["stride"])
            history = History(state["targets"], state["residuals"])
            move = now.square(now.v - state["last_v"])
        residuals = np.array([*history.residuals, now.residual])
        products = residuals @ (now.residual * now.metric)
        anderson = anderson.after(products, move, context.step, len(now.x))
        v, history = anderson.step(now, history)
        kept |= {"products": anderson.products, "moves": anderson.moves, "stride": anderson.stride}
        kept |= {"last_v": now.v, **history._asdict()}
        return v

    def _doubts(
        self, replica: _Replica
    ) -> tuple[tuple[Vector, float] | None, tuple[Vector, float] | None]:
        now, rows = replica.now, replica.rows
        nearest, weights = replica.limits.project(now.x, now.t)
        gap = now.square(now.x - nearest)
        gap *= gap > 1e-16 * now.square(now.x)
        shortfall = (
            (weights, rows.shortfall(weights)) if rows else ((now.x - nearest) * now.metric, gap)
        )
        if self.game or not self.steady or not (square := now.square(now.residual)):
            return shortfall, None
        doubling = math.sqrt(now.square(now.x) / square) or 1.0
        if not rows:
            return shortfall, (replica.limits.project(now.residual, now.t)[0], doubling)
        recedes = rows.recede(np.asarray(rows.limits.matrix @ now.residual), doubling, square)
        return shortfall, (now.residual, doubling) if recedes else None

    def _respond(
        self, context: Context, shared: _Coordination, judge: Judge, header: Vector
    ) -> Answer:
        """The agent's next answer. This fills in its `header`."""
        own, now = self.problem.partition.blocks[context.agent], judge.now
        local, count = self.locals[context.agent], int(context.present.sum())
        v, log_level = shared.v[own], header[Header.LOG_GROWTH] + math.log(shared.rescaling)
        header[Header.LOG_STEP] += math.log(shared.rescaling)
        shape = np.full(len(v), math.exp(header[Header.LOG_STEP] - log_level))
        header[Header.LOG_GROWTH] = log_level
        if not (self.game and not context.delay_steps):
            leader = int(context.present.argmax())
            level = shared.replica.headers[leader, Header.LOG_GROWTH]
            if context.delay_steps and context.agent != leader:
                header[Header.LOG_GROWTH] = level
            wanted = shape
            if shared.reshapes and not (self.game or local.step_size):
                wanted = judge.scale.shape(shape, now.y, now.forces, per_value=False)
            if wanted is not shape or header[Header.LOG_GROWTH] != log_level:
                header[Header.LOG_STEP] = math.log(wanted[0]) + header[Header.LOG_GROWTH]
                v = (
                    v
                    + now.under(np.exp(header[Header.LOG_STEP]))
                    - now.under(shared.rescaling * now.t)
                )
        t = np.full(len(v), math.exp(header[Header.LOG_STEP]))
        whole = shared.replica.now
        accuracy = ACCURACY * math.sqrt(whole.square(whole.residual) / count)
        answer = local.prox(Request(v, t, context, context.decision, accuracy, shared.others))
        header[Header.FINDING] = Finding.NONE
        if shared.shortfall:
            weights, gap = shared.shortfall
            weights = weights if judge.usage else weights[own]
            if judge.is_blocked(local, weights, gap / count, answer.x, context):
                header[Header.FINDING] = Finding.BLOCKED
        if shared.ray and judge.escapes(local, shared.ray[0][own], shared.ray[1], context):
            header[Header.FINDING] = Finding.ESCAPES
        return answer
