"""A run's state at one moment: the content of `/status`."""

import json
import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from dli.numerics.arrays import Vector
from dli.record.ledger import Ledger
from dli.settings import Settings
from orchestrator.run_status import Phase, RunStatus

FORMAT = 1
# A longer vector would make each answer slow to write.
_LONGEST_U = 1000

AgentState: TypeAlias = Literal["connected", "awaited", "missing", "absent"]


@dataclass(frozen=True)
class AgentStatus:
    id: str
    # Awaited: connected, but overdue. Missing: not connected. Absent: the run goes on without it.
    state: AgentState
    error: float | None
    # In the asynchronous mode: its last step's oldest block, and the steps that it skipped.
    block_age_seconds: float | None = None
    missed_deadlines: int | None = None


@dataclass(frozen=True)
class Status:
    """The values are those of the last committed step, and None where they are unknown."""

    format: int
    name: str
    phase: Phase
    notes: tuple[str, ...]
    attempt: int
    steps: int
    error: float | None
    error_bound: float | None
    objective: float | None
    violation: float | None
    step_seconds: float | None
    period_seconds: float
    emulated: bool
    bytes_sent: int
    recoveries: int
    healed: tuple[str, ...]
    cut: tuple[tuple[str, ...], ...]
    u: tuple[float | None, ...] | None
    agents: tuple[AgentStatus, ...]
    settings: Settings
    # As in the summary. An orchestrator of an earlier release gives none of these.
    warnings: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    solution_error_bound: float | None = None
    solution_error_estimate: float | None = None
    residual: float | None = None
    late_steps: int = 0
    prices: tuple[float | None, ...] | None = None
    # Of a closed loop, as in the summary. Each trouble is an agent of the last step, and why.
    violation_max: float | None = None
    violated_steps: int | None = None
    fallback_steps: int | None = None
    troubles: tuple[tuple[str, ...], ...] = ()

    @property
    def ended(self) -> bool:
        return self.phase not in ("gathering", "running", "recovering")

    def to_json(self) -> str:
        return json.dumps(self, default=vars, allow_nan=False)

    def who_is(self, state: AgentState) -> list[str]:
        return [agent.id for agent in self.agents if agent.state == state]


def status_of(ledger: Ledger, run_status: RunStatus) -> Status:
    scenario, totals, topology = ledger.scenario, ledger.totals, ledger.topology
    last, u, errors = totals.last, ledger.u, ledger.errors.tolist()
    verdict, applied = ledger.verdict, totals.applied
    ages, missed = ledger.collator.latest_timing() if ledger.collator else ({}, {})
    return Status(
        format=FORMAT,
        name=scenario.name,
        phase=run_status.phase,
        notes=run_status.notes,
        attempt=run_status.attempt,
        steps=last.step + 1 if last else 0,
        error=_known(last.error if last else None),
        error_bound=_known(last.error_bound if last else None),
        objective=_known(last.objective if last else None),
        violation=_known(last.violation if last else None),
        step_seconds=last.seconds if last else None,
        period_seconds=scenario.spec.control.period,
        emulated=scenario.network.emulated,
        bytes_sent=ledger.usage.total_bytes,
        recoveries=totals.recoveries,
        healed=tuple(totals.healed),
        cut=tuple(tuple(scenario.graph.names(edge)) for edge in sorted(topology.cut)),
        u=_listed(u),
        agents=tuple(
            AgentStatus(
                name,
                _state(n, run_status, topology.absent),
                _known(errors[n]),
                ages.get(name),
                missed.get(name),
            )
            for n, name in enumerate(scenario.ids)
        ),
        settings=ledger.plan.settings,
        warnings=tuple(finding.warning for finding in verdict.findings),
        advice=tuple(verdict.advice),
        solution_error_bound=_known(verdict.bound),
        solution_error_estimate=_known(verdict.estimate),
        residual=_known(last.residual if last else None),
        late_steps=totals.late_steps,
        prices=_listed(ledger.prices),
        violation_max=_known(applied.violation_max) if verdict.acts else None,
        violated_steps=applied.violated_steps if verdict.acts else None,
        fallback_steps=None if scenario.problem.fallback is None else applied.fallback_steps,
        troubles=tuple(ledger.troubled.items()),
    )


def _state(agent: int, run_status: RunStatus, absent: frozenset[int]) -> AgentState:
    if agent in absent:
        return "absent"
    if agent not in run_status.connected:
        return "missing"
    return "awaited" if agent in run_status.awaited else "connected"


def _known(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _listed(values: Vector | None) -> tuple[float | None, ...] | None:
    if values is None or len(values) > _LONGEST_U:
        return None
    return tuple(map(_known, values.tolist()))
