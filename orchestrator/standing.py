"""Where a run stands, for those who watch it."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Phase: TypeAlias = Literal[
    "gathering", "running", "recovering", "completed", "converged", "failed", "interrupted"
]


@dataclass(frozen=True)
class Standing:
    """Replaced whole on every tick, so that other threads may read it. Agents are by number."""

    phase: Phase = "gathering"
    attempt: int = 0
    connected: frozenset[int] = frozenset()
    # The agents that hold the run up: missing ones, and those long overdue at the barrier.
    awaited: frozenset[int] = frozenset()
    # Who waits for whom and why, as sentences. When the run has ended, its reason.
    notes: tuple[str, ...] = ()
