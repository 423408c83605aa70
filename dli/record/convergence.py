"""When a run has converged: by a bound, by a rule's own residual, or by an estimate."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dli.certificate.plan import Plan
from dli.certificate.solution import Evidence, SolutionCertificate, Step
from dli.numerics.arrays import Vector
from dli.record.trend import WINDOW, Trend

# The most values of u that its position along a fixed direction is taken from.
_PROBED = 4096


@dataclass
class ConvergenceState:
    """How near the run has come to the solution, and what that judgement rests on."""

    # Of the distance from u to the solution. Without one, the least that an estimate may say.
    bound: float | None = None
    least_estimate: float | None = None
    # The steps in a row whose estimate was within the tolerance.
    steps_within: int = 0
    # How the run has disproved the problem's constants, if it has.
    disproof: str = ""
    trend: Trend = field(default_factory=Trend)
    evidence: Evidence = field(default_factory=Evidence)

    @property
    def estimate(self) -> float | None:
        """Of the distance, where it has no bound. Worked out on demand, as most steps need none."""
        if self.least_estimate is None or (remaining := self.trend.remaining) is None:
            return None
        return max(remaining, self.least_estimate)

    def forget(self) -> None:
        """A fault has moved u or the solution, so earlier steps prove nothing about later ones."""
        self.steps_within, self.trend, self.evidence = 0, Trend(), Evidence()

    def skip_step(self) -> None:
        """A step that some agent skipped, or took on stale blocks, proves nothing."""
        self.bound = self.least_estimate = None
        self.steps_within, self.evidence = 0, Evidence()

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "trend": vars(self.trend), "evidence": vars(self.evidence)}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "ConvergenceState":
        parts: dict[str, Any] = {
            "trend": Trend(**saved["trend"]),
            "evidence": Evidence(**saved["evidence"]),
        }
        return cls(**saved | parts)


class StoppingRule:
    """Judges each step of a problem that has stopped changing, and updates a `ConvergenceState`."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._certificate = plan.loop and SolutionCertificate(plan, plan.loop)
        self._stride = -(-plan.scenario.dimension // _PROBED)
        # The golden angle, so that no pattern in u is at right angles to this.
        direction = np.cos(1 + 2.399963 * np.arange(0, plan.scenario.dimension, self._stride))
        self._direction = direction / np.linalg.norm(direction)

    def position(self, u: Vector | None) -> float | None:
        """u along a fixed unit vector. A simulation is told no more than an orchestrator is."""
        if u is None or self._plan.settings.telemetry != "full":
            return None
        return float(np.add.reduce(u[:: self._stride] * self._direction))

    def is_met(self, step: Step, residual: float | None, convergence: ConvergenceState) -> bool:
        """Whether the run ends with this step, which is added to `convergence`."""
        steady_from, tolerance = (
            self._plan.scenario.problem.steady_from,
            self._plan.settings.tolerance,
        )
        if steady_from is None or step.number < steady_from:
            return False
        if residual is not None:
            return tolerance is not None and residual <= tolerance
        self._measure(step, convergence)
        if tolerance is None:
            return False
        # A vector that stands still may only be waiting for its replicas to catch up.
        settled = step.error is not None and max(step.move, step.error) <= tolerance
        if convergence.bound is not None:
            return settled and convergence.bound <= tolerance
        within = (
            settled and (estimate := convergence.estimate) is not None and estimate <= tolerance
        )
        convergence.steps_within = convergence.steps_within + 1 if within else 0
        at_rest = not (step.move or self._plan.scenario.solver.traits.has_memory)
        last = step.number + 1 == self._plan.steps
        # A slow drift hides behind a fast one until that has died away, so look a while longer.
        return within and (at_rest or last or convergence.steps_within > WINDOW)

    def _measure(self, step: Step, convergence: ConvergenceState) -> None:
        convergence.trend.add(
            step.move, step.size, step.size if step.position is None else step.position
        )
        convergence.bound = convergence.least_estimate = None
        if self._certificate and not convergence.disproof:
            convergence.disproof = self._certificate.disproof(step, convergence.evidence)
            convergence.bound = None if convergence.disproof else self._certificate.distance(step)
        if convergence.bound is None:
            implied = self._moves_implied(convergence) * step.move
            convergence.least_estimate = max(implied, step.error or 0.0)

    def _moves_implied(self, convergence: ConvergenceState) -> float:
        """How many such moves the constants suggest are left, however fast they shrink now."""
        constants, eta = self._plan.constants, self._plan.settings.eta
        if convergence.disproof:
            return 0.0
        slope = max(constants.monotonicity or 0.0, 0.0) or constants.lipschitz
        return 1 / (eta * slope) if slope and eta * slope else 0.0
