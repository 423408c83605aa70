"""Did the run work? One answer in words, for the summary, the live page and the report."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dli.certificate.plan import Plan
from dli.errors import listing
from dli.graphs.topology import Topology
from dli.numerics.formatting import at_most, counted, duration
from dli.record.collator import Collator
from dli.record.totals import Totals
from dli.record.wording import disk_fault_in_words, distance_in_words, with_warnings

# Where a run has no tolerance, a violation below this is not worth a warning, nor is a move below
# this share of ‖u‖.
_NEGLIGIBLE = 1e-6


class Finding(NamedTuple):
    """Something that a user must know before trusting the result."""

    # A clause for the headline, and a sentence or two on what to change.
    warning: str
    advice: str = ""


class Verdict:
    """What the totals so far say of a run. `over` is whether it has taken its last step."""

    def __init__(
        self,
        plan: Plan,
        totals: Totals,
        topology: Topology,
        over: bool,
        collator: Collator | None = None,
    ) -> None:
        self._collator = collator
        self._plan, self._totals, self._topology, self._over = plan, totals, topology, over
        self._tolerance, self._convergence = plan.settings.tolerance, totals.convergence
        scenario = plan.scenario
        # Whether each step's decisions count, and not only the last.
        self.acts = (
            bool(scenario.closed_loop or plan.settings.iterations)
            or scenario.problem.fallback is not None
        )
        self._solves = plan.scenario.problem.source == "agents"
        # Without an agent, the others solve another problem than the one that was stated.
        known = self._solves and not topology.absent
        self.bound = totals.convergence.bound if known else None
        shrinking = totals.converged or totals.convergence.trend.rate < 1
        self.estimate = totals.convergence.estimate if known and shrinking else None

    @property
    def tolerance_met(self) -> bool | None:
        if self._plan.settings.iterations and self._plan.scenario.problem.steady_from is None:
            return not self._totals.applied.unsolved_steps
        return None if self._tolerance is None else self._totals.converged

    def of_what_was_applied(self) -> dict[str, object]:
        """The summary's keys on a closed loop's whole course. None for another run."""
        applied, iterated = self._totals.applied, bool(self._plan.settings.iterations)
        judged = applied.violation_max is not None
        keys: dict[str, object] = {
            "violation_max": applied.violation_max,
            "violated_steps": applied.violated_steps if judged else None,
            "violated_steps_in_a_row": applied.longest_stretch if judged else None,
            "fallback_steps": applied.fallback_steps,
            "troubled_steps": applied.troubled_steps,
            "device_fault_steps": applied.unanswered_steps,
            "unsolved_steps": applied.unsolved_steps if iterated else None,
            "iterations_max": applied.iterations_max if iterated else None,
        }
        return keys if self.acts else dict.fromkeys(keys)

    @property
    def findings(self) -> list[Finding]:
        return [*self._of_the_course(), *self._of_the_result(), *self._of_the_run()]

    @property
    def advice(self) -> list[str]:
        advice = [finding.advice for finding in self.findings if finding.advice]
        if self._plan.scenario.problem.has_soft_limit and (violation := self._last_violation()):
            advice.append(
                f"The limit is a penalty, so some violation is expected: here {violation:.4g}. "
                "A higher problem.penalty leaves less."
            )
        return advice

    def ending(self) -> tuple[str, str]:
        """The status and reason of a run that is over."""
        last, status = self._totals.last, "converged"
        distance = distance_in_words(self.bound, self.estimate)
        if not self._totals.converged:
            status, reason = "completed", f"took all {self._totals.steps:,} steps"
            if self._totals.stalled:
                reason = f"took {counted(self._totals.steps, 'step')}"
        elif last and last.residual is not None:
            reason = f"the relative residual fell below {self._tolerance:g}"
            reason += ", at a local optimum" * self._totals.local
        elif distance:
            reason = f"u is {distance}, within the tolerance of {self._tolerance:g}"
        else:
            reason = f"the step length and the replica error fell below {self._tolerance:g}"
        findings = self.findings
        reason = with_warnings(reason, [finding.warning for finding in findings])
        advice = " ".join(finding.advice for finding in findings if finding.advice)
        return status, f"{reason}. {advice}" if advice else reason

    def _of_the_course(self) -> Iterator[Finding]:
        applied, scenario = self._totals.applied, self._plan.scenario
        steps, period = counted(self._totals.steps, "step"), scenario.spec.control.period
        if self.acts and applied.violated_steps:
            stretch = counted(applied.longest_stretch, "step")
            stretch += f", {duration(applied.longest_stretch * period)}" if period else ""
            yield Finding(
                f"what was applied broke a limit by up to {applied.violation_max:.4g}, in "
                f"{applied.violated_steps:,} of {steps} (at most {stretch} in a row)",
                f"The worst was in step {applied.worst_step:,}.{self._way_to_keep_limits()}",
            )
        if applied.unsolved_steps and self._over:
            yield Finding(
                f"{applied.unsolved_steps:,} of {steps} ended without a solution",
                "Raise control.iterations or control.period, if one of them cut the solve short.",
            )
        if silent := applied.unanswered_steps:
            count = f"{'up to ' * (len(silent) > 1)}{counted(max(silent.values()), 'step')}"
            yield Finding(
                f"the device of {_agents(list(silent), 4)} did not answer in {count}",
                "The agent's log has the cause. Until its device answers, it keeps its shares.",
            )
        if names := list(applied.troubles):
            count = counted(max(applied.troubled_steps.values()), "step")
            yield Finding(
                f"agent{'s' * (len(names) > 1)} {listing(names, 4)} could not solve in "
                f"{'up to ' * (len(names) > 1)}{count}",
                f"It then takes its fallback. For {names[0]!r}, {applied.troubles[names[0]]}.",
            )

    def _way_to_keep_limits(self) -> str:
        problem = self._plan.scenario.problem
        if not problem.takes_fallback:
            return ""
        if problem.fallback is not None:
            return " Fallbacks do not cover equations, or a limit that has just fallen."
        return " To keep to the limits in every step, give dli.coupled a `fallback`."

    def _of_the_result(self) -> Iterator[Finding]:
        last, trouble = self._totals.last, self._trouble()
        if last is None:
            return
        if self._totals.stalled and not self._totals.converged:
            yield Finding(
                f"the solver stalled ({self._shortfall()})",
                "It has proven neither a solution nor that there is none. If that residual is "
                "small enough, raise control.tolerance to it.",
            )
        elif self._over and self.tolerance_met is False and not self._plan.settings.iterations:
            warning = f"the tolerance of {self._tolerance:g} was not met ({self._shortfall()})"
            yield Finding(warning, "" if trouble else self._way_to_tolerance())
        if trouble:
            yield trouble
        if (violation := self._last_violation()) and not self._plan.scenario.problem.has_soft_limit:
            advice = (
                "A penalty always leaves some violation: raise it for less. If that does not help, "
                "the constraints cannot all be met."
            )
            yield Finding(
                f"a constraint is violated by {violation:.4g}",
                advice if self._totals.converged else "",
            )
        if disproof := self._convergence.disproof:
            blame = disproof.rpartition(", so ")[2]
            advice = f"The run disproves the stated constants: {disproof}. Correct that."
            yield Finding(f"the certificate is withdrawn ({blame})", advice)

    def _last_violation(self) -> float:
        """At the end of a run, if it is too large to be ignored; otherwise zero."""
        totals, last = self._totals, self._totals.last
        # A solver that judges its own answer has checked each limit in its own units.
        if (
            not (self._over and last)
            or self.acts
            or (totals.converged and last.residual is not None)
        ):
            return 0.0
        allowed = (self._tolerance or _NEGLIGIBLE) * max(totals.residual_scale, 1.0)
        return last.violation if last.violation and last.violation > allowed else 0.0

    def _of_the_run(self) -> Iterator[Finding]:
        totals, scenario = self._totals, self._plan.scenario
        collator = self._collator
        absent = scenario.graph.names(
            sorted(collator.absent if collator else self._topology.absent)
        )
        absent = [
            name for name in absent if not scenario.agents[scenario.graph.index[name]].optional
        ]
        if self._over and absent:
            advice = (
                "An absent agent's block is held fixed, so u does not solve the stated problem."
            )
            if collator:
                advice = (
                    "u has the last block that the record saw of each, "
                    "and may not solve the problem."
                )
            yield Finding(f"it ended without {_agents(absent)}", advice)
        if totals.unrepeatable:
            yield Finding(
                "the result is not exact (the update has hidden state)",
                f"After a fault, agent {listing(map(repr, totals.unrepeatable))} computed a step "
                "again and got another result. Keep what an update remembers in `state`, seed its "
                "random numbers by agent and step, and turn a solver's warm start off.",
            )
        period = duration(scenario.spec.control.period)
        if collator:
            yield from _of_the_timing(collator, scenario.ids, period)
        elif totals.late_steps:
            share = f"{totals.late_steps:,} of {counted(totals.steps, 'step')}"
            yield Finding(
                f"{share} overran the period of {period}",
                "Lengthen control.period, or lower assembly.rounds.",
            )

    def _trouble(self) -> Finding | None:
        plan, trend = self._plan, self._convergence.trend
        if self._totals.converged or not self._solves:
            return None
        trouble = trend.trouble(min(self._tolerance or math.inf, _NEGLIGIBLE * trend.size))
        # Steps also grow for a while on the way down from a saddle point.
        proven = plan.loop and plan.loop.argument(plan.rounds, plan.settings.eta)
        if not trouble or (trouble == "grows" and proven and not self._convergence.disproof):
            return None
        advice = "Make the update rule take smaller steps."
        if plan.eta is not None:
            inexact = plan.contraction > _NEGLIGIBLE and not plan.scenario.asynchronous
            more_rounds = ", or raise assembly.rounds" if inexact else ""
            safe = plan.loop.safe_eta(plan.rounds) if plan.loop else math.inf
            too_large = 1.01 * safe < plan.eta and not self._convergence.disproof
            hint = f" (`auto` picks {safe:.3g})" if too_large else ""
            advice = f"Lower control.eta from {plan.eta:g}{hint}{more_rounds}."
        move = f"{max(trend.moves):.3g}"
        if trouble == "grows":
            return Finding(f"u diverges (its steps grow, to {move} so far)", advice)
        return Finding(f"u oscillates (by {move} per step)", advice)

    def _shortfall(self) -> str:
        last = self._totals.last
        assert last
        if last.residual is not None:
            return f"the relative residual is {last.residual:.3g}"
        if self._replicas_lag():
            error = last.error if last.error_bound is None else last.error_bound
            return (
                f"the replica error is {'unknown' if error is None else f'up to {at_most(error)}'}"
            )
        distance = self.estimate if self.bound is None else self.bound
        if distance is None or distance < last.delta_u:
            return f"the last step moved u by {last.delta_u:.3g}"
        return f"u is {distance_in_words(self.bound, self.estimate)}"

    def _replicas_lag(self) -> bool:
        """Whether u has nearly stopped, and the replicas have not caught up."""
        last = self._totals.last
        assert last
        assert self._tolerance
        error = last.error if last.error_bound is None else last.error_bound
        return last.delta_u <= self._tolerance and (error is None or error > self._tolerance)

    def _way_to_tolerance(self) -> str:
        last, convergence, tolerance = self._totals.last, self._convergence, self._tolerance
        assert last
        assert tolerance
        if last.residual is not None:
            return "Raise control.steps."
        if self._replicas_lag() and not self._plan.scenario.asynchronous:
            return "Raise control.steps or assembly.rounds."
        if convergence.bound is not None and convergence.trend.at_rest:
            return "Rounding allows no smaller bound, so raise control.tolerance."
        distance, rate = convergence.bound or convergence.estimate, convergence.trend.rate
        if not (distance and distance > tolerance and 0 < rate < 1):
            return "Raise control.steps."
        steps = last.step + 1 + math.log(tolerance / distance) / math.log(rate)
        return (
            f"Raise control.steps: at the present rate it takes about {float(f'{steps:.2g}'):,.0f}."
        )


def _of_the_timing(collator: Collator, ids: Sequence[str], period: str) -> Iterator[Finding]:
    timing = collator.timing
    if late := [name for name, count in zip(ids, timing.missed, strict=True) if count]:
        yield Finding(
            f"{_agents(late, 4)} missed {counted(sum(timing.missed), 'deadline')}",
            f"An agent skips the steps for which it is down, or more than {period} late. "
            "If it was up, lengthen control.period.",
        )
    if timing.gaps:
        spans = (
            f"{gap['first_step']:,} to {gap['last_step']:,} of {gap['agent']}"
            for gap in timing.gaps
        )
        # An agent's backlog also loses steps through a fault of its disk, which is told below.
        faulty = {fault["agent"] for fault in timing.disk_faults}
        advice = "A replay stops there."
        if any(gap["agent"] not in faulty for gap in timing.gaps):
            advice = "A backlog overflowed while the orchestrator was away; a replay stops there."
        yield Finding(f"the record lacks steps {listing(spans, 3)}", advice)
    if collator.unwritten_from is not None:
        yield Finding(
            f"the record's files lack the steps from {collator.unwritten_from:,} on",
            "Free some disk space. If a live run still lacks them, restart its orchestrator.",
        )
    if timing.disk_faults:
        yield Finding(listing(map(disk_fault_in_words, timing.disk_faults), 3))


def _agents(names: Sequence[str], most: int = 8) -> str:
    return f"{'agents' if len(names) > 1 else 'agent'} {listing(names, most)}"
