"""A verdict's phrases, for those who show a summary and need no numerical library for that."""

import math
from collections.abc import Mapping
from typing import Any

from dli.numerics.formatting import at_most, counted


def headline(summary: Mapping[str, Any]) -> str:
    """A summary's first line, without the name. That of an earlier release has no warnings."""
    text = f"{summary['status']} after {counted(summary['steps'], 'step')}"
    return with_warnings(text, summary.get("warnings", []))


def with_warnings(text: str, warnings: list[str]) -> str:
    return f"{text}, but {'; '.join(warnings)}" if warnings else text


def useful_bound(summary: Mapping[str, Any]) -> float | None:
    """The bound on the distance to the solution, unless it is longer than u and so says nothing."""
    bound: float | None = summary.get("solution_error_bound")
    length = math.hypot(*(value or 0.0 for value in summary.get("u") or [math.inf]))
    return bound if bound is None or bound < length or summary.get("tolerance_met") else None


def distance_in_words(bound: float | None, estimate: float | None) -> str:
    """How far u is from the solution, or nothing if that is not known."""
    if bound is not None:
        return f"at most {at_most(bound)} from the solution"
    return "" if estimate is None else f"an estimated {estimate:.2g} from its limit point"


def disk_fault_in_words(fault: Mapping[str, str | None]) -> str:
    agent = fault["agent"]
    return str(fault["fault"]) if agent is None else f"agent {agent!r} {fault['fault']}"
