"""Where a run stands, for those who watch it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

if TYPE_CHECKING:
    from dli.runtime.timeouts import Timeouts
    from orchestrator.barrier.attempt import Barrier
    from orchestrator.checkpoint import Checkpoint
    from orchestrator.failure_policy import Loss
    from orchestrator.membership import Membership

Phase: TypeAlias = Literal[
    "gathering", "running", "recovering", "completed", "converged", "failed", "interrupted"
]
# Shorter waits are the ordinary business of starting and redialling.
WORTH_TELLING_SECONDS = 2.0
_MOST_NOTES = 8


@dataclass(frozen=True)
class RunStatus:
    """Replaced whole on every tick, so that other threads may read it. Agents are by number."""

    phase: Phase = "gathering"
    attempt: int = 0
    connected: frozenset[int] = frozenset()
    # The agents that hold the run up: missing ones, and those long overdue at the barrier.
    awaited: frozenset[int] = frozenset()
    # Who waits for whom and why, as sentences. When the run has ended, its reason.
    notes: tuple[str, ...] = ()
    # The waits that have gone on long enough to be told once in a terminal, without durations.
    causes: tuple[str, ...] = ()

    def ended(self, status: str, reason: str) -> RunStatus:
        phase = cast(Phase, status)
        return replace(self, phase=phase, awaited=frozenset(), notes=(reason,), causes=())


def run_status_of(
    checkpoint: Checkpoint,
    membership: Membership,
    barrier: Barrier | None,
    losses: tuple[Loss, ...],
    timeouts: Timeouts,
    stalled_seconds: float,
) -> RunStatus:
    # Each is the agents, what is the matter with them, and for how long.
    waits = [(loss.agents, loss.description, loss.waited_seconds) for loss in losses]
    if barrier and stalled_seconds > WORTH_TELLING_SECONDS:
        for member in barrier.members:
            who = f"{'agent' if len(member.agents) == 1 else 'the group of'} {member.name}"
            silent = timeouts.now - member.heard_at
            if silent > max(2 * timeouts.heartbeat_seconds, WORTH_TELLING_SECONDS):
                waits.append((member.agents, f"{who} has been silent", silent))
            elif member.status.busy:
                waits.append((member.agents, f"{who} {member.status.busy}", stalled_seconds))
    told = waits[:_MOST_NOTES]
    return RunStatus(
        "running" if barrier else "recovering" if checkpoint.attempt else "gathering",
        checkpoint.attempt,
        frozenset(agent for member in membership.members.values() for agent in member.agents),
        frozenset(agent for agents, _, _ in waits for agent in agents),
        tuple(f"{text} ({seconds:.0f} s)" for _, text, seconds in told),
        tuple(text for _, text, seconds in told if seconds > WORTH_TELLING_SECONDS),
    )
