"""From the groups' reports on a step to its row, and the run's running totals. No I/O."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from dli.certificate.plan import Plan
from dli.certificate.running import RunningBound
from dli.certificate.solution import Step
from dli.certificate.tuning import for_survivors
from dli.errors import RunError, describe
from dli.forecast.usage import Usage
from dli.graphs.reach import Reach
from dli.graphs.topology import Topology
from dli.numerics.arrays import Indices, Matrix, Vector, is_repeated
from dli.numerics.norms import squared_distances
from dli.record import final_replicas
from dli.record.convergence import StoppingRule
from dli.record.totals import Row, Totals
from dli.record.verdict import Verdict
from dli.scenario import Scenario
from dli.solvers.stepping import GroupProgress, Norm

# An endless run remembers this many of its latest degraded stretches.
_STRETCHES = 100


class Vectors(NamedTuple):
    """What a group shows under full telemetry."""

    coordinates: Indices
    blocks: Vector
    next_blocks: Vector
    replicas: Matrix
    # Each member's measurements, where there is a plant.
    measured: Sequence[Vector] = ()


class Report(NamedTuple):
    """One group's account of one step."""

    members: Indices
    norms: Matrix
    vectors: Vectors | None
    # Whether the group began the step without its saved state.
    cold: bool = False
    progress: GroupProgress | None = None
    # Whether the group computed an earlier step again, and got another result.
    unrepeatable: bool = False


class Ledger:
    """The run's account: one row per committed step, and the totals that follow from the rows.

    The simulator and the orchestrator keep the same one. What it says depends on the reports
    alone, and never on how the agents are grouped or on the order in which their reports came.
    """

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self.scenario = scenario
        self.plan = plan
        self._kappa_s = plan.kappa_s
        self.totals = Totals()
        if scenario.first_replicas is not None:
            self.totals.bound.last = float(np.linalg.norm(scenario.first_replicas))
        self.usage = Usage(scenario.graph)
        # The vector after the last update, and each agent's last error, where they are known.
        self.u: Vector | None = None
        # The multipliers of the shared limits, for a problem that has them.
        self.prices: Vector | None = None
        # By agent, what those that took part in the last step measured, under full telemetry.
        self.measured: dict[int, Vector] = {}
        self._reaches: dict[bytes, Reach] = {}
        self.errors = np.full(len(scenario.ids), np.nan)
        self._reports: Sequence[Report] = ()
        self.topology = scenario.topology
        self.settings, self.spectrum = plan.settings, plan.spectrum
        self._bound = RunningBound(self.settings, self.spectrum)
        self._stopping_rule = StoppingRule(plan)

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.plan, self.totals, self.topology, self.finished)

    @property
    def finished(self) -> bool:
        return self.totals.converged or self.totals.steps == self.settings.steps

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

    def enter(
        self,
        reports: Sequence[Report],
        seconds: float,
        seen: "Seen | None" = None,
        late: bool = False,
    ) -> Row:
        """Count the next step as done. `seen` is what `observe` gave, if it was called already.

        `late` is whether the step overran `control.period`.
        """
        totals, last = self.totals, self.totals.last
        seen = seen or self.observe(reports)
        if seen.errors is not None:
            self.u, self._reports, self.errors = seen.u, reports, seen.errors
        if seen.errors is not None and self.scenario.plant:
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
        error_bound = self._error_bound(norms)
        residual, total_cost = self._note_progress(reports, error_bound)
        delta_s = norms[Norm.REPLICA_CHANGE]
        row = Row(
            step=totals.steps,
            error=seen.error,
            error_bound=error_bound,
            delta_u=delta_u,
            objective=total_cost if seen.objective is None else seen.objective,
            violation=seen.violation,
            seconds=seconds,
            elapsed_seconds=seconds + (last.elapsed_seconds if last else 0.0),
            bytes_sent=self.usage.total_bytes,
            delta_s=delta_s,
            lyapunov=seen.lyapunov,
            path_length=math.hypot(delta_u, delta_s) + (last.path_length if last else 0.0),
            absent_agents=len(self.topology.absent),
            cut_edges=len(self.topology.cut),
            residual=residual,
        )
        totals.steps += 1
        totals.last = row
        totals.late_steps += late
        error = seen.error if error_bound is None else error_bound
        position = self._stopping_rule.position(seen.u)
        # Ψ is promised to fall only on the whole graph.
        lyapunov = None if position is None or self.topology.degraded else seen.lyapunov
        step = Step(row.step, delta_u, norms[Norm.BLOCK], error, position, lyapunov)
        totals.converged = self._has_converged(step, residual)
        if row.error is not None:
            totals.error_max = max(totals.error_max or 0.0, row.error)
        return row

    def _error_bound(self, norms: Sequence[float]) -> float | None:
        return self._bound.after(norms, self.totals.bound)

    def _has_converged(self, step: Step, residual: float | None) -> bool:
        return self._stopping_rule.is_met(step, residual, self.totals.convergence)

    def final_arrays(self) -> dict[str, Any]:
        """The replicas after the last step entered, for final.npz. An absent agent's row is NaN.

        A large array that a reach leaves mostly unknown is given by its known entries.
        """
        shown = [(report.members, report.vectors) for report in self._reports if report.vectors]
        if not shown:
            return {}
        scenario = self.scenario
        shape = len(scenario.ids), scenario.partition.dimension
        if self.plan.reach:
            return self._final_in_reach(shown)
        if len(shown) == 1 and len(shown[0][0]) == shape[0]:
            replicas = shown[0][1].replicas
        else:
            replicas = np.full(shape, np.nan)
            for members, vectors in shown:
                replicas[members] = vectors.replicas
        if is_repeated(replicas):
            u = scenario.packing.decisions(replicas[0])
            return {"replicas": np.broadcast_to(u, (shape[0], len(u)))}
        return {"replicas": scenario.packing.decisions(replicas)}

    def _final_in_reach(self, shown: list[tuple[Indices, Vectors]]) -> dict[str, Any]:
        scenario = self.scenario
        places = np.full(scenario.partition.dimension, -1)
        places[scenario.packing.decision_places] = np.arange(scenario.dimension)
        entries = []
        for members, vectors in shown:
            reach = self._reach_of(members)
            entries.append(
                (members[reach.rows], places[reach.columns], reach.values(vectors.replicas))
            )
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        order = np.lexsort((columns, rows))
        order = order[columns[order] >= 0]
        shape = len(scenario.ids), scenario.dimension
        return final_replicas.packed(shape, rows[order], columns[order], values[order])

    def _reach_of(self, members: Indices) -> Reach:
        assert self.plan.reach
        if (key := members.tobytes()) not in self._reaches:
            self._reaches[key] = Reach(self.scenario.topology, members.tolist(), self.plan.reach)
        return self._reaches[key]

    def observe(self, reports: Sequence[Report]) -> "Seen":
        """Measure the next step. This runs the problem's code, and changes nothing."""
        shown = [(report.members, report.vectors) for report in reports if report.vectors]
        if len(shown) < len(reports):
            return Seen()
        problem, packing = self.scenario.problem, self.scenario.packing
        target, u = np.empty(packing.partition.dimension), np.empty(packing.partition.dimension)
        for _, vectors in shown:
            target[vectors.coordinates] = vectors.blocks
            u[vectors.coordinates] = vectors.next_blocks
        decisions = packing.decisions(u)
        objective, violation, potential = self._evaluate(decisions)
        if problem.reading_sizes:
            readings = packing.readings(u)
            violation = problem.measured_violation(decisions, readings, self.totals.steps)
        squares = self._squared_distances(shown, target)
        lyapunov = None
        if potential is not None and self._kappa_s is not None:
            tracking = float(self._squared_distances(shown, u).sum())
            lyapunov = potential + self._kappa_s / 2 * tracking
        errors = np.sqrt(squares)
        if self.topology.absent:
            errors[list(self.topology.absent)] = np.nan
        return Seen(
            math.sqrt(np.add.reduce(squares)), objective, violation, lyapunov, decisions, errors
        )

    @np.errstate(all="ignore")
    def _evaluate(self, u: Vector) -> tuple[float | None, float | None, float | None]:
        problem, step = self.scenario.problem, self.totals.steps
        try:
            potential = None if self._kappa_s is None else problem.potential(u)
            return problem.objective(u, step), problem.violation(u, step), potential
        except Exception as error:
            raise RunError(f"the objective failed at step {step}: {describe(error)}") from error

    def _squared_distances(self, shown: list[tuple[Indices, Vectors]], point: Vector) -> Vector:
        parts = []
        for members, vectors in shown:
            measure = (
                self._reach_of(members).squared_distances if self.plan.reach else squared_distances
            )
            parts.append((members, measure(vectors.replicas, point)))
        return self._by_agent(parts)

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
        """The residual and the sum of the agents' costs, where the rule reports them."""
        told = [(report.members, report.progress) for report in reports if report.progress]
        if len(told) < len(reports):
            return None, None
        self.prices = min(told, key=lambda each: each[0][0])[1].prices
        costs = np.full(len(self.scenario.ids), np.nan)
        for members, progress in told:
            costs[members] = progress.costs
        total_cost = None if np.isnan(costs).any() else float(costs.sum())
        # Each agent judges its own replica, so its word holds only as far as that replica does.
        self.totals.residual_scale = scale = min(progress.scale for _, progress in told)
        doubt = math.inf if error_bound is None else error_bound / scale
        residual = max(doubt, *(progress.residual for _, progress in told))
        return min(residual, 1.0), total_cost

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
        rounds = totals.steps * self.settings.rounds
        verdict = self.verdict
        findings = verdict.findings
        shown = self.u is not None and len(self.u) <= 10_000
        return {
            "name": self.scenario.name,
            "status": status,
            "reason": reason,
            "warnings": [finding.warning for finding in findings],
            "advice": [finding.advice for finding in findings if finding.advice],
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

    def ending(self) -> tuple[str, str]:
        """The status and reason of a run that is `finished`."""
        return self.verdict.ending()


class Seen(NamedTuple):
    """What only full telemetry can tell."""

    error: float | None = None
    objective: float | None = None
    violation: float | None = None
    lyapunov: float | None = None
    u: Vector | None = None
    errors: Vector | None = None
