"""A run's settings, with every `auto` worked out. The orchestrator sends these to the agents."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

BarrierMode: TypeAlias = Literal["round", "step", "none"]
OnLoss: TypeAlias = Literal["wait", "continue"]
Telemetry: TypeAlias = Literal["full", "scalars"]


@dataclass(frozen=True)
class Settings:
    method: str
    alpha: float
    # The interval that holds the eigenvalues of every αL + χ_i χ_iᵀ.
    spectrum_low: float
    spectrum_high: float
    rounds: int
    # None: until interrupted.
    steps: int | None
    eta: float
    substitute_own: bool
    barrier: BarrierMode
    on_loss: OnLoss
    telemetry: Telemetry
    timeout_seconds: float
    # How many hops a block travels. None: to every agent.
    reach: int | None = None
    # The run ends as converged once it is within this. None: it takes all its steps.
    tolerance: float | None = None
    # The solver's name. Empty in what the first two releases stored or sent.
    solver: str = ""
    # Whether it runs in its form for exact sums.
    sums: bool = False
    # With `control.iterations`: the most per sample, and the period that a sample must fit in.
    iterations: int = 0
    sample_seconds: float = 0.0
    # With the method `sum`: whether messages are masked, and whether the last step gathers u.
    masked: bool = False
    gathers: bool = False

    @property
    def of_solver(self) -> dict[str, object]:
        """Those that decide which solver runs."""
        names = "solver", "sums", "iterations", "method", "reach"
        return {name: getattr(self, name) for name in names}
