"""How a closed loop has done over the whole run, judged by the decisions that were applied."""

from dataclasses import dataclass, field

from dli.problems.readings import LEAVING, NO_ANSWER, unreadable

# A violation below this share of the decisions' size is rounding, or within a solver's tolerance.
NEGLIGIBLE = 1e-6


@dataclass
class Applied:
    """A step's decisions are held against that step's limits, and count once the plant has them."""

    violation_max: float | None = None
    worst_step: int = 0
    violated_steps: int = 0
    # The most violated steps in a row, and those up to the last step.
    longest_stretch: int = 0
    stretch: int = 0
    # Steps in which some decision was a fallback, or was drawn toward the fallbacks.
    fallback_steps: int = 0
    # For each agent that could not solve: in how many steps, and the first reason.
    troubled_steps: dict[str, int] = field(default_factory=dict)
    troubles: dict[str, str] = field(default_factory=dict)
    # For each agent, the steps in which its device did not answer.
    unanswered_steps: dict[str, int] = field(default_factory=dict)
    # With `control.iterations`.
    unsolved_steps: int = 0
    iterations: int = 0
    iterations_max: int = 0
    # The last step's violation and the size of its decisions, which the plant gets next.
    pending: tuple[float, float] | None = None

    def count(self, step: int, violation: float, size: float) -> None:
        """The plant has acted in `step` on decisions with this violation."""
        if self.violation_max is None or violation > self.violation_max:
            self.violation_max, self.worst_step = violation, step
        violated = violation > NEGLIGIBLE * size
        self.violated_steps += violated
        self.stretch = self.stretch + 1 if violated else 0
        self.longest_stretch = max(self.longest_stretch, self.stretch)

    def note_trouble(self, agent: str, step: int, reason: str) -> None:
        if reason == unreadable(LEAVING):
            return
        if reason == unreadable(NO_ANSWER):
            self.unanswered_steps[agent] = self.unanswered_steps.get(agent, 0) + 1
            return
        self.troubled_steps[agent] = self.troubled_steps.get(agent, 0) + 1
        self.troubles.setdefault(agent, f"at step {step:,}, {reason}")
