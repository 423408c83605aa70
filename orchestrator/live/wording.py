"""A run's state in words, the same on the page and in a terminal."""

from collections.abc import Iterator
from typing import NamedTuple

from dli.errors import listing
from dli.numerics.formatting import at_most, counted, duration, number, volume
from dli.record.wording import useful_bound
from orchestrator.live.status import Status


class Fact(NamedTuple):
    label: str
    value: str
    detail: str = ""


def headline(status: Status) -> str:
    """The phase, but `waiting` or `degraded` for a run that is held up or short of agents."""
    if status.phase in ("completed", "converged") and status.warnings:
        return f"{status.phase} with warnings"
    if status.phase != "running":
        return status.phase
    if status.who_is("awaited") or status.who_is("missing"):
        return "degraded" if status.settings.barrier == "none" else "waiting"
    return "degraded" if status.who_is("absent") or status.cut else "running"


def facts(status: Status) -> Iterator[Fact]:
    settings = status.settings
    planned = "endless" if settings.steps is None else f"{settings.steps:,} planned"
    yield Fact("steps", f"{status.steps:,}", planned)
    if not status.ended:
        connected = len(status.who_is("connected")) + len(status.who_is("awaited"))
        yield Fact("agents", f"{connected:,} of {len(status.agents):,}", "connected")
    if status.violation_max is not None:
        steps = status.violated_steps or 0
        worst = number(status.violation_max) if steps else "none"
        yield Fact(
            "worst violation", worst, f"in {counted(steps, 'step')}" if steps else "as applied"
        )
    if status.fallback_steps is not None:
        yield Fact("fallback steps", f"{status.fallback_steps:,}")
    if status.residual is not None:
        yield Fact("residual", number(status.residual), "relative")
    elif (distance := useful_bound(vars(status))) is not None:
        yield Fact("from the solution", f"≤ {at_most(distance)}", "certified")
    elif status.solution_error_estimate is not None:
        yield Fact("estimated distance", f"{status.solution_error_estimate:.2g}", "an estimate")
    # Where a solver judges its own answer on exact values, this error can only be zero.
    exact = status.residual is not None and status.error_bound == 0 and settings.barrier != "none"
    if settings.telemetry == "scalars" and not exact:
        yield Fact("replica error bound", at_most(status.error_bound), "telemetry: scalars")
    elif not exact:
        bound = "" if status.error_bound is None else f"certified ≤ {at_most(status.error_bound)}"
        yield Fact("replica error", number(status.error), bound)
    for label, value in (("objective", status.objective), ("violation", status.violation)):
        if value is not None:
            yield Fact(label, number(value))
    if status.prices:
        name = "price" if len(status.prices) == 1 else "strongest price"
        yield Fact(name, number(max(filter(None, status.prices), key=abs, default=0.0)))
    if settings.barrier == "none":
        yield from _of_the_asynchronous_mode(status)
    else:
        yield Fact("last step", duration(status.step_seconds), _pace(status))
    yield Fact("traffic", volume(status.bytes_sent), "between neighbours")
    yield Fact("recoveries", f"{status.recoveries:,}")


def _of_the_asynchronous_mode(status: Status) -> Iterator[Fact]:
    ages = [(a.block_age_seconds, a.id) for a in status.agents if a.block_age_seconds is not None]
    if ages:
        age, name = max(ages)
        stale = ", stale" if age > status.settings.timeout_seconds else ""
        yield Fact("oldest block", duration(age), f"at {name}{stale}")
    late = [agent for agent in status.agents if agent.missed_deadlines]
    missed = sum(agent.missed_deadlines or 0 for agent in late)
    whose = f"by {listing((agent.id for agent in late), 3)}" if late else ""
    yield Fact("missed deadlines", f"{missed:,}", whose)


def _pace(status: Status) -> str:
    parts = []
    if status.period_seconds:
        parts.append(f"paced at {duration(status.period_seconds)}")
    elif status.step_seconds is not None:
        parts.append(f"{duration(status.step_seconds / status.settings.rounds)} per round")
    return ", ".join(parts + ["emulated"] * status.emulated)


def alerts(status: Status) -> Iterator[tuple[str, str]]:
    """Who holds the run up, and what it goes on without."""
    asynchronous = status.settings.barrier == "none"
    groups = (
        ("missing agent{s}", [] if status.ended else status.who_is("missing")),
        (
            "silent agent{s}" if asynchronous else "waiting for agent{s}",
            [] if status.ended else status.who_is("awaited"),
        ),
        ("without agent{s}", status.who_is("absent")),
        ("without edge{s}", [" – ".join(edge) for edge in status.cut]),
        ("cold-restarted agent{s}", status.healed),
    )
    for label, names in groups:
        if names:
            yield label.format(s="s" if len(names) > 1 else ""), listing(names, 20)
    if not status.ended:
        yield from ((f"agent {name}", why) for name, why in status.troubles[:20])
    # The reason of a run that has come to its end holds these already.
    if not any(warning in note for note in status.notes for warning in status.warnings):
        yield from (("warning", warning) for warning in status.warnings)
        yield from (("advice", advice) for advice in status.advice)


def method(status: Status) -> str:
    settings = status.settings
    if settings.barrier == "none":
        return f"{settings.method}, asynchronous, a step every {duration(status.period_seconds)}"
    rounds = f"{settings.rounds:,} round{'s' * (settings.rounds != 1)} per step"
    return f"{settings.method}, {rounds}, a barrier every {settings.barrier}"
