"""What the record holds of a run: a row for each step, and the running totals."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dli.certificate.running import BoundMemory
from dli.record.applied import Applied
from dli.record.convergence import ConvergenceState

# The key of `Totals.convergence` in a checkpoint. The first release stored none.
_CONVERGENCE = "approach"


class Row(NamedTuple):
    """A line of steps.csv. The objective, violation and Ψ are taken after the step's update."""

    step: int
    error: float | None
    error_bound: float | None
    delta_u: float
    objective: float | None
    violation: float | None
    seconds: float
    elapsed_seconds: float
    bytes_sent: int
    delta_s: float
    lyapunov: float | None
    path_length: float
    absent_agents: int
    cut_edges: int
    # From a solver that judges its own answer: the relative residual of the assembled vector.
    residual: float | None = None
    # In the asynchronous mode: the oldest block that was used, and how many missed the step.
    block_age_seconds: float | None = None
    missed_deadlines: int | None = None


@dataclass
class Totals:
    """All that the ledger must know to go on after a restart."""

    steps: int = 0
    last: Row | None = None
    error_max: float | None = None
    converged: bool = False
    recoveries: int = 0
    healed: list[str] = field(default_factory=list)
    # Stretches without some agents or edges: first_step, last_step, absent, cut, alpha, sigma.
    degraded: list[dict[str, Any]] = field(default_factory=list)
    bound: BoundMemory = field(default_factory=BoundMemory)
    convergence: ConvergenceState = field(default_factory=ConvergenceState)
    # The length that the last step's residual is relative to.
    residual_scale: float = 1.0
    late_steps: int = 0
    # The agents that computed a step again after a fault, and got another result.
    unrepeatable: list[str] = field(default_factory=list)
    # Whether the solver has said that it cannot get nearer, and its last duality gap.
    stalled: bool = False
    # Whether the problem is not convex, so that a solution is only a local one.
    local: bool = False
    duality_gap: float | None = None
    applied: Applied = field(default_factory=Applied)

    def to_dict(self) -> dict[str, Any]:
        saved = {**vars(self), "bound": vars(self.bound), "applied": vars(self.applied)}
        saved[_CONVERGENCE] = saved.pop("convergence").to_dict()
        return saved

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Totals":
        parts: dict[str, Any] = saved | {
            "last": saved["last"] and Row(*saved["last"]),
            "bound": BoundMemory(**saved["bound"]),
            "applied": Applied(**saved.get("applied", {})),
        }
        if _CONVERGENCE in parts:
            parts["convergence"] = ConvergenceState.from_dict(parts.pop(_CONVERGENCE))
        return cls(**parts)
