"""How an agent moves its block. A new rule is a subclass of `UpdateRule` that a problem names."""

from dli.updates.base import (
    AgentError,
    Constants,
    GroupProgress,
    StepInputs,
    StepResult,
    UpdateRule,
)
from dli.updates.per_agent import AgentRule, ProjectedStep
from dli.updates.state import PrivateState

__all__ = [
    "AgentError",
    "AgentRule",
    "Constants",
    "GroupProgress",
    "PrivateState",
    "ProjectedStep",
    "StepInputs",
    "StepResult",
    "UpdateRule",
]
