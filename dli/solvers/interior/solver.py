"""The interior-point solver, as the runtime sees it."""

import math
import zlib
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dli.errors import InputError
from dli.numerics.arrays import Vector
from dli.problems.base import Problem
from dli.problems.conditions import Conditions
from dli.problems.conic import Programme, conic_form, plain_values, presolved
from dli.problems.coupled import Coupled
from dli.problems.models import is_nonlinear
from dli.problems.parts import ModelPart
from dli.sets.shared import Agreement, SharedLimits
from dli.solvers.contract import (
    Context,
    Exchange,
    Guarantees,
    Outcome,
    Progress,
    Solver,
    State,
    Traits,
    Unsuited,
    require_kind,
)
from dli.solvers.interior.agent import Agent
from dli.solvers.interior.memory import UNKNOWN, Memory, Stage
from dli.solvers.interior.messages import Layout, Message
from dli.solvers.interior.ties import Consensus, Limits, Ties

if TYPE_CHECKING:
    from dli.solvers.interior.nonlinear import NonlinearAgent

# An agent's block of the Schur complement is dense. With so many rows, its message has 16 MB.
_MOST_ROWS = 2000
# A message with a larger value, or with NaN, shows that the search has diverged.
_LARGEST = 1e150


class Interior(Solver):
    """Solves linear, quadratic and second-order-cone programmes in cvxpy, and CasADi models.

    The agents go through the stages of `search` together. Each message says whether it is a first
    one, so the sum shows if any agent is out of step. All then begin again.
    """

    exchange = Exchange.SUM
    traits = Traits(tolerance=1e-7, usual_steps=150)

    def __init__(self, problem: Problem) -> None:
        coupled = require_kind(problem, Coupled, "shared limits, or a consensus")
        super().__init__(coupled)
        self._parts = [part for part in coupled.parts if isinstance(part, ModelPart)]
        if len(self._parts) < len(coupled.parts):
            raise InputError("it needs each cost as a cvxpy `model`")
        if coupled.steady_from is None or coupled.uses_ages:
            raise InputError("it needs a problem that does not change during the run")
        limits, partition = coupled.limits.nominal(), coupled.partition
        if not isinstance(limits, SharedLimits | Agreement):
            raise InputError("with a `fallback` it needs control.iterations")
        self._ties: Ties = (
            Limits(limits, partition, coupled.total)
            if isinstance(limits, SharedLimits)
            else Consensus(partition)
        )
        if self._ties.total and self._ties.total.beyond:
            raise InputError(f"the total needs {self._ties.total.beyond}")
        if (most := max(map(len, self._ties.rows))) > _MOST_ROWS:
            raise InputError(f"an agent shares {most:,} rows, and it takes at most {_MOST_ROWS:,}")
        self._layout = Layout(self._ties.size, self._ties.rows)
        self.sum_places = self._layout.places
        self.message_sizes = [len(places) for places in self.sum_places]
        self._models: dict[int, Any] = {}
        self._agents: dict[int, tuple[object, Agent | NonlinearAgent, bool]] = {}

    def why_not(self) -> str:
        for agent in range(len(self._parts)):
            # No solver can use a model that fails. The first step says why, under the agent's name.
            with suppress(Exception):
                if isinstance(model := self._model(agent), Programme) and model.beyond:
                    return f"agent {agent}'s model needs {model.beyond}"
        return ""

    def is_needed(self) -> bool:
        with suppress(Exception):
            return is_nonlinear(self._model(0))
        return False

    def step(self, context: Context, state: State) -> Outcome:
        agent, stranded = self._agent(context)
        memory, sums = Memory(**state), self._layout.unpack(context.received)
        tolerance = context.settings.tolerance
        setting = zlib.crc32(context.present.tobytes() + np.float64(tolerance or 0).tobytes())
        senders = sums.beginning if memory.stage == Stage.SIZES else sums.continuing
        current = (memory.step, memory.setting) == (context.step - 1, setting)
        with np.errstate(all="ignore"):
            if current and senders == np.count_nonzero(context.present):
                memory, message = agent.turn(context, memory, sums)
            else:
                memory, message = agent.begin(context.decision)
        first = memory.stage == Stage.SIZES
        packed = self._layout.pack(context.agent, message, beginning=first)
        if message.broken or not np.abs(packed).max() < _LARGEST:
            # All agents end this search in the next step, so the iterate is of no more use.
            packed = self._layout.pack(context.agent, Message(broken=True), beginning=first)
            memory = memory.finite()
        judged = memory.residual < UNKNOWN
        residual = 1.0 if stranded else min(memory.residual, 1.0)
        progress = Progress(
            residual,
            memory.cost if judged else math.nan,
            memory.prices,
            gap=memory.gap if judged else math.nan,
            local=not isinstance(agent, Agent),
            stalled=memory.stage >= Stage.CONVERGED and residual > (tolerance or math.inf),
        )
        marks = {"step": context.step, "setting": setting}
        numbers = {"stage": int(memory.stage), "goal": int(memory.goal)}
        return Outcome(memory.decision, packed, memory._asdict() | marks | numbers, progress)

    def guarantees(self, exact: bool) -> Guarantees:
        text = "Each verdict rests on a certificate. Without one, the run says that it stalled."
        if not self.problem.private and self.is_needed():
            text = "The models are nonlinear, so `converged` means a local optimum."
        return {"convergence": (False, text)}

    def _model(self, agent: int) -> Any:
        """A `Programme`, or CasADi's pair."""
        if agent not in self._models:
            stated = self._parts[agent].model(Conditions.neutral(0, len(self._parts)))
            size = self.problem.partition.sizes[agent]
            self._models[agent] = stated if is_nonlinear(stated) else conic_form(stated, size)
        return self._models[agent]

    def _agent(self, context: Context) -> tuple["Agent | NonlinearAgent", bool]:
        """Its problem among those present, and whether a row is broken that none of them uses."""
        index, present, ties = context.agent, context.present, self._ties
        held = ties.held(context.replica, present)
        key = present.tobytes(), held.tobytes()
        if index not in self._agents or self._agents[index][0] != key:
            agent = self._new_agent(index, self._model(index), present, held)
            self._agents[index] = key, agent, ties.stranded(present, held)
        return self._agents[index][1:]

    def _new_agent(
        self, index: int, model: Any, present: NDArray[np.bool_], held: Vector
    ) -> "Agent | NonlinearAgent":
        ties = self._ties
        if isinstance(model, Programme):
            if model.beyond:
                raise Unsuited(f"its model needs {model.beyond}; set `control.solver: splitting`")
            programme = presolved(model)
            share = ties.share(index, programme, present, held)
            return Agent(index, programme, share, ties, self._layout)
        if not isinstance(ties, Limits):
            raise ValueError("dli.consensus takes no CasADi model; tie the copies in dli.coupled")
        from dli.solvers.interior.nonlinear import NonlinearAgent
        from dli.solvers.interior.smooth import Smooth

        share = ties.share(index, plain_values(self.problem.partition.sizes[index]), present, held)
        return NonlinearAgent(Smooth(model[0], model[1], share), ties.rows[index], self._layout)
