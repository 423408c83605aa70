"""How an agent moves its block. A new rule is a subclass of `UpdateRule` that a problem names."""

from dli.updates.base import AgentError, Constants, Progress, StepInputs, StepResult, UpdateRule
from dli.updates.per_agent import AgentRule, ProjectedStep
from dli.updates.state import PrivateState

__all__ = [
    "AgentError",
    "AgentRule",
    "Constants",
    "PrivateState",
    "Progress",
    "ProjectedStep",
    "StepInputs",
    "StepResult",
    "UpdateRule",
]
