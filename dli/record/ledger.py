"""From the groups' reports on a step to its row, and the run's running totals. No I/O."""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from dli.certificate.plan import Plan
from dli.certificate.running import RunningBound
from dli.certificate.solution import Step
from dli.certificate.statements import advice_on_settings
from dli.certificate.tuning import for_survivors
from dli.errors import RunError, describe
from dli.forecast.usage import Usage
from dli.graphs.topology import Topology
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.problems.readings import unreadable
from dli.record.collator import Collated, Collator
from dli.record.convergence import StoppingRule
from dli.record.loads import loads
from dli.record.replicas import Replicas, Shown
from dli.record.reports import Observation, Report
from dli.record.totals import Row, Totals
from dli.record.verdict import Verdict
from dli.scenario import Scenario
from dli.schedules.asynchronous.entries import Entry
from dli.solvers.stepping import Norm

# An endless run remembers this many of its latest degraded stretches.
_STRETCHES = 100


class Ledger:
    """The run's account: one row per committed step, and the totals that follow from the rows.

    The simulator and the orchestrator keep the same one. What it says depends on the reports
    alone, and never on how the agents are grouped or on the order in which their reports came.
    In the asynchronous mode, its `collator` makes each step's report from the agents' entries.
    """

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self.scenario = scenario
        self.plan = plan
        self._kappa_s = None if scenario.asynchronous else plan.kappa_s
        self.totals = Totals()
        if scenario.first_replicas is not None:
            self.totals.bound.last = float(np.linalg.norm(scenario.first_replicas))
        self.usage = Usage(scenario.graph)
        self.collator = Collator(plan, self.usage) if scenario.asynchronous else None
        # The vector after the last update, and each agent's last error, where they are known.
        self.u: Vector | None = None
        # What the plant was given in step 0, once that step has been entered.
        self.first_input: Vector | None = None
        # The multipliers of the shared limits, for a problem that has them.
        self.prices: Vector | None = None
        # By agent, what those that took part in the last step measured, under full telemetry.
        self.measured: dict[int, Vector] = {}
        # By id, the agents that could not solve in the last step, and why.
        self.troubled: dict[str, str] = {}
        # The last observation that has u.
        self._latest = Observation()
        self._replicas = Replicas(scenario, plan.reach)
        self.errors = np.full(len(scenario.ids), np.nan)
        self._reports: Sequence[Report] = ()
        self.topology = scenario.topology
        self.settings, self.spectrum = plan.settings, plan.spectrum
        self._bound = RunningBound(self.settings, self.spectrum)
        self._stopping_rule = StoppingRule(plan)

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.plan, self.totals, self.topology, self.finished, self.collator)

    @property
    def finished(self) -> bool:
        totals = self.totals
        return totals.converged or totals.stalled or totals.steps == self.settings.steps

    @property
    def absent(self) -> Collection[int]:
        """The agents that the last row lacks."""
        return self.collator.absent if self.collator else self.topology.absent

    def resume(self, totals: Totals, u: Vector | None, prices: Vector | None = None) -> None:
        """Go on from a checkpoint, and forget any step entered since."""
        self.totals, self.u, self.prices, self._reports = totals, u, prices, ()

    def adopt(self, topology: Topology) -> None:
        """The coming steps run on `topology`."""
        if topology == self.topology:
            return
        self.topology = topology
        self.settings, self.spectrum = self.plan.settings, self.plan.spectrum
        if topology.degraded:
            auto_alpha = self.scenario.spec.assembly.alpha == "auto" or not self.plan.alpha_limit
            self.settings, self.spectrum = for_survivors(self.settings, topology, auto_alpha)
        self._bound = RunningBound(self.settings, self.spectrum)

    def receive(self, entry: Entry, now: float) -> None:
        assert self.collator
        if not self.finished:
            self.collator.receive(entry, self.totals, now)

    def next_row(self, now: float) -> Row | None:
        """Enter the next step, if its entries are in or have been waited for long enough."""
        assert self.collator
        if self.finished or not (step := self.collator.next_step(self.totals, now)):
            return None
        period, late = self.collator.schedule.period_seconds, step.missed_deadlines > 0
        return self.enter([step.report], period, late=late, collated=step)

    def enter(
        self,
        reports: Sequence[Report],
        seconds: float,
        observed: Observation | None = None,
        late: bool = False,
        collated: Collated | None = None,
    ) -> Row:
        """Count the next step as done. `observed` is what `observe` gave, if it was called already.

        `late` is whether the step overran `control.period`.
        """
        totals, last = self.totals, self.totals.last
        observed = observed or self.observe(reports)
        if observed.errors is not None:
            self.u, self._reports, self.errors = observed.u, reports, observed.errors
            self._latest = observed
        if observed.errors is not None and self.scenario.closed_loop:
            self.measured = {
                agent: values
                for report in reports
                if report.vectors and report.vectors.measured
                for agent, values in zip(
                    report.members.tolist(), report.vectors.measured, strict=True
                )
            }
        squares = self._by_agent([(report.members, report.norms) for report in reports])
        norms = np.sqrt(np.add.reduce(squares)).tolist()
        self._note_faults(reports)
        # Nobody knows the next blocks of external controllers.
        delta_u = norms[Norm.BLOCK_ARRIVAL if self.scenario.has_controllers else Norm.BLOCK_CHANGE]
        error_bound = collated.error_bound if collated else self._bound.after(norms, totals.bound)
        residual, total_cost = self._note_progress(reports, error_bound)
        told_violation = reports[0].progress.violation if reports[0].progress else None
        delta_s = norms[Norm.REPLICA_CHANGE]
        row = Row(
            step=totals.steps,
            error=observed.error,
            error_bound=error_bound,
            delta_u=delta_u,
            objective=total_cost if observed.objective is None else observed.objective,
            violation=observed.violation if told_violation is None else told_violation,
            seconds=seconds,
            elapsed_seconds=seconds + (last.elapsed_seconds if last else 0.0),
            bytes_sent=self.usage.total_bytes,
            delta_s=delta_s,
            lyapunov=observed.lyapunov,
            path_length=math.hypot(delta_u, delta_s) + (last.path_length if last else 0.0),
            absent_agents=len(self.absent),
            cut_edges=len(self.topology.cut),
            residual=residual,
        )
        if collated:
            self.measured = collated.measured
            row = row._replace(
                elapsed_seconds=(row.step + 1) * seconds,
                block_age_seconds=collated.block_age_seconds,
                missed_deadlines=collated.missed_deadlines,
            )
        self._note_applied(reports, observed, row, norms[Norm.BLOCK])
        totals.steps += 1
        totals.last = row
        totals.late_steps += late
        error = observed.error if error_bound is None else error_bound
        position = self._stopping_rule.position(observed.u)
        # Ψ is promised to fall only on the whole graph.
        lyapunov = None if position is None or self.topology.degraded else observed.lyapunov
        step = Step(row.step, delta_u, norms[Norm.BLOCK], error, position, lyapunov)
        if collated and not collated.regular:
            totals.convergence.skip_step()
        else:
            totals.converged = self._stopping_rule.is_met(step, residual, totals.convergence)
        if row.error is not None:
            totals.error_max = max(totals.error_max or 0.0, row.error)
        return row

    def loads(self, most: int) -> Matrix | None:
        """Those of the last decisions, on the first `most` shared limits."""
        latest = self._latest
        if latest.u is None or latest.limits is None:
            return None
        return loads(latest.limits, latest.u, self.scenario.problem.partition, most)

    def final_arrays(self) -> dict[str, Any]:
        """The replicas after the last step entered, for final.npz."""
        return self._replicas.final([(r.members, r.vectors) for r in self._reports if r.vectors])

    def observe(self, reports: Sequence[Report]) -> Observation:
        """Measure the next step. This runs the problem's code, and changes nothing."""
        shown = [(report.members, report.vectors) for report in reports if report.vectors]
        if len(shown) < len(reports):
            return Observation()
        problem, packing = self.scenario.problem, self.scenario.packing
        target, u = np.empty(packing.partition.dimension), np.empty(packing.partition.dimension)
        for _, vectors in shown:
            target[vectors.coordinates] = vectors.blocks
            u[vectors.coordinates] = vectors.next_blocks
        reads_blocks = self.scenario.solver.reads_blocks
        if not reads_blocks and self.u is not None:
            # No other agent holds an absent one's block.
            for block in (problem.partition.blocks[agent] for agent in self.absent):
                u[block] = self.u[block]
        decisions = packing.decisions(u)
        objective, violation, potential = self._evaluate(decisions)
        first = (
            None
            if self.totals.steps or not self.scenario.closed_loop
            else packing.decisions(target)
        )
        first_violation = None if first is None else self._evaluate(first)[1]
        readings = np.empty(0)
        if problem.reading_sizes:
            readings = packing.readings(u)
            violation = problem.measured_violation(decisions, readings, self.totals.steps)
            if first is not None:
                first_violation = problem.measured_violation(first, readings, 0)
        squares = np.zeros(len(self.scenario.ids))
        if reads_blocks:
            squares = self._squared_distances(shown, target)
        lyapunov = None
        if potential is not None and self._kappa_s is not None:
            tracking = float(self._squared_distances(shown, u).sum())
            lyapunov = potential + self._kappa_s / 2 * tracking
        errors, error = np.sqrt(squares), math.sqrt(np.add.reduce(squares))
        if self.absent:
            errors[list(self.absent)] = np.nan
        # A replica holds NaN where an asynchronous record lacks the version that it used.
        known = None if self.collator and math.isnan(error) else error
        limits = problem.linear_limits(readings, self.totals.steps)
        values = known, objective, violation, lyapunov, decisions, errors
        return Observation(*values, first, first_violation, limits)

    @np.errstate(all="ignore")
    def _evaluate(self, u: Vector) -> tuple[float | None, float | None, float | None]:
        problem, step = self.scenario.problem, self.totals.steps
        try:
            potential = None if self._kappa_s is None else problem.potential(u)
            return problem.objective(u, step), problem.violation(u, step), potential
        except Exception as error:
            raise RunError(f"the objective failed at step {step}: {describe(error)}") from error

    def _squared_distances(self, shown: Shown, point: Vector) -> Vector:
        measure = self._replicas.squared_distances
        return self._by_agent([(who, measure(who, each.replicas, point)) for who, each in shown])

    def _by_agent(self, parts: list[tuple[Indices, Matrix]]) -> Matrix:
        """The groups' values as one array with a row per agent, zero for an absent one.

        A group lists its members in order, so a group of all agents has that array already.
        """
        count, (_, first) = len(self.scenario.ids), parts[0]
        if len(first) == count:
            return np.ascontiguousarray(first)
        whole = np.zeros((count, *first.shape[1:]))
        for members, values in parts:
            whole[members] = values
        return whole

    def _note_progress(
        self, reports: Sequence[Report], error_bound: float | None
    ) -> tuple[float | None, float | None]:
        """The residual and the sum of the agents' costs, where the solver reports them."""
        told = [(report.members, report.progress) for report in reports if report.progress]
        if len(told) < len(reports):
            return None, None
        self.prices = min(told, key=lambda each: each[0][0])[1].prices
        if rows := self.scenario.solver.price_rows:
            self.prices = np.zeros(self.scenario.solver.price_count)
            for members, progress in told:
                self.prices[np.concatenate([rows[agent] for agent in members])] = progress.prices
        costs = np.full(len(self.scenario.ids), np.nan)
        for members, progress in told:
            costs[members] = progress.costs
        total_cost = None if np.isnan(costs).any() else float(costs.sum())
        self.totals.duality_gap = min(told, key=lambda each: each[0][0])[1].gap
        self.totals.local = any(progress.local for _, progress in told)
        may_end = self.settings.tolerance and self.scenario.problem.steady_from is not None
        self.totals.stalled = bool(may_end) and all(progress.stalled for _, progress in told)
        # Each agent judges its own replica, so its word holds only as far as that replica does.
        self.totals.residual_scale = scale = min(progress.scale for _, progress in told)
        doubt = math.inf if error_bound is None else error_bound / scale
        residual = max(doubt, *(progress.residual for _, progress in told))
        return min(residual, 1.0), total_cost

    def _note_applied(
        self, reports: Sequence[Report], observed: Observation, row: Row, size: float
    ) -> None:
        """`size` is the length of the blocks that the step began with."""
        applied, ids = self.totals.applied, self.scenario.ids
        if observed.first is not None:
            self.first_input, violation = observed.first, observed.first_violation
            size = float(np.linalg.norm(observed.first))
            applied.pending = None if violation is None else (violation, size)
        if applied.pending and self.scenario.closed_loop:
            applied.count(row.step, *applied.pending)
        size = size + row.delta_u if observed.u is None else float(np.linalg.norm(observed.u))
        applied.pending = None if row.violation is None else (row.violation, size)
        if applied.pending and not self.scenario.closed_loop:
            applied.count(row.step, *applied.pending)
        told = [(report.members, report.progress) for report in reports if report.progress]
        applied.fallback_steps += any(progress.fell_back for _, progress in told)
        troubles = {
            agent: trouble
            for members, progress in told
            for agent, trouble in zip(members.tolist(), progress.troubles, strict=False)
        }
        if self.scenario.devices:
            troubles |= {a: why for a, m in self.measured.items() if (why := unreadable(m))}
        self.troubled = {ids[agent]: trouble for agent, trouble in troubles.items() if trouble}
        for name, trouble in self.troubled.items():
            applied.note_trouble(name, row.step, trouble)
        if self.settings.iterations and row.residual is not None:
            iterations = told[0][1].iterations
            applied.iterations += iterations
            applied.iterations_max = max(applied.iterations_max, iterations)
            applied.unsolved_steps += row.residual > (self.settings.tolerance or 0.0)

    def _note_faults(self, reports: Sequence[Report]) -> None:
        totals, graph = self.totals, self.scenario.graph
        for report in reports:
            if report.cold:
                totals.healed = sorted({*totals.healed, *graph.names(report.members)})
                totals.bound.forget()
                totals.convergence.forget()
        # After a cold restart or an absence, a step's inputs may rightly differ from those saved.
        if not (totals.healed or totals.degraded):
            for report in reports:
                if report.unrepeatable:
                    names = graph.names(report.members)
                    totals.unrepeatable = sorted({*totals.unrepeatable, *names})
        stretch = totals.degraded[-1] if totals.degraded else None
        if stretch and stretch["last_step"] < totals.steps - 1:
            stretch = None
        if not (stretch or self.topology.degraded):
            return
        missing = {
            "absent": graph.names(sorted(self.topology.absent)),
            "cut": [graph.names(edge) for edge in sorted(self.topology.cut)],
        }
        if stretch and missing.items() <= stretch.items():
            stretch["last_step"] = totals.steps
            return
        totals.bound.forget()
        totals.convergence.forget()
        if self.topology.degraded:
            steps = {"first_step": totals.steps, "last_step": totals.steps}
            tuning = {"alpha": self.spectrum.alpha, "sigma": self.spectrum.sigma}
            totals.degraded = [*totals.degraded[1 - _STRETCHES :], steps | missing | tuning]

    def summary(self, status: str, reason: str) -> dict[str, Any]:
        totals, last = self.totals, self.totals.last
        rounds = (totals.steps + totals.applied.iterations) * self.settings.rounds
        rounds *= 1 + self.settings.masked
        verdict = self.verdict
        findings = verdict.findings
        shown = self.u is not None and len(self.u) <= 10_000
        summary = {
            "name": self.scenario.name,
            "status": status,
            "reason": reason,
            "warnings": [finding.warning for finding in findings],
            "advice": [*verdict.advice, *advice_on_settings(self.plan)],
            "tolerance_met": verdict.tolerance_met,
            "solution_error_bound": verdict.bound,
            "solution_error_estimate": verdict.estimate,
            "late_steps": totals.late_steps,
            "agents": len(self.scenario.ids),
            "dimension": self.scenario.dimension,
            "steps": totals.steps,
            "rounds": rounds,
            "u": self.u.tolist() if self.u is not None and shown else None,
            "objective": last and last.objective,
            "violation": last and last.violation,
            "residual": last and last.residual,
            "duality_gap": totals.duality_gap,
            **verdict.of_what_was_applied(),
            "prices": None if self.prices is None else self.prices.tolist(),
            "error_final": last and last.error,
            "error_max": totals.error_max,
            "error_bound": last and last.error_bound,
            "path_length": last and last.path_length,
            "seconds": last and last.elapsed_seconds,
            "seconds_per_round": last and last.elapsed_seconds / rounds,
            "bytes_sent": self.usage.total_bytes,
            "recoveries": totals.recoveries,
            "exact": not (totals.healed or totals.degraded or totals.unrepeatable),
            "healed": totals.healed,
            "degraded": totals.degraded,
            "emulated": self.scenario.network.emulated,
            "slowest_agent": self.usage.slowest_agent(),
            "slowest_edge": self.usage.slowest_edge(),
            "settings": asdict(self.plan.settings),
        }
        return summary | self.collator.summary() if self.collator else summary

    def ending(self) -> tuple[str, str]:
        """The status and reason of a run that is `finished`."""
        return self.verdict.ending()
