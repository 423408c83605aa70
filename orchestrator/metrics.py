"""The orchestrator's Prometheus metrics, read off its state at each scrape."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from dli.numerics.arrays import Vector
from dli.problems import Problem
from dli.record.ledger import Ledger
from dli.runtime.timing_metrics import timing_metrics
from orchestrator.run_status import RunStatus

# Of more limits than this, only the strongest prices get a series.
_MOST_PRICES = 100


def collect(ledger: Ledger, run_status: RunStatus) -> Iterator[Metric]:
    """A value that the run can't know has no sample."""
    scenario, totals, last = ledger.scenario, ledger.totals, ledger.totals.last

    errors = GaugeMetricFamily(
        "dli_replica_error",
        "Distance of the replica from the vector, at the last committed step.",
        labels=["agent"],
    )
    connected = GaugeMetricFamily(
        "dli_agent_connected", "1 if the agent is connected to the orchestrator.", labels=["agent"]
    )
    for agent, (name, error) in enumerate(zip(scenario.ids, ledger.errors.tolist(), strict=True)):
        connected.add_metric([name], agent in run_status.connected)
        if not math.isnan(error):
            errors.add_metric([name], error)
    yield errors
    yield connected
    if ledger.collator:
        yield from timing_metrics(*ledger.collator.latest_timing(), ledger.settings.timeout_seconds)

    prices = GaugeMetricFamily(
        "dli_price", "The multiplier of a shared limit, by its number.", labels=["limit"]
    )
    if (values := ledger.prices) is not None:
        for row in np.argsort(-np.abs(values), kind="stable")[:_MOST_PRICES].tolist():
            prices.add_metric([str(row)], values[row])
    yield prices
    yield from _measured(scenario.problem, ledger.measured)
    yield from _applied(ledger)
    yield from _loads(ledger)

    gauges = (
        ("dli_residual", "The relative residual of a coupled problem.", last and last.residual),
        (
            "dli_replica_error_bound",
            "Certified bound on the error of all replicas together.",
            last and last.error_bound,
        ),
        ("dli_step", "Steps committed.", totals.steps),
        ("dli_objective", "The objective after the last committed step.", last and last.objective),
        (
            "dli_constraint_violation",
            "The largest violation of a constraint.",
            last and last.violation,
        ),
        (
            "dli_agents_connected",
            "Agents connected to the orchestrator.",
            len(run_status.connected),
        ),
        ("dli_agents_expected", "Agents in the scenario.", len(scenario.ids)),
        (
            "dli_agents_absent",
            "Agents excluded from the run in degraded mode.",
            len(ledger.absent),
        ),
        (
            "dli_edges_cut",
            "Edges excluded from the run in degraded mode.",
            len(ledger.topology.cut),
        ),
        (
            "dli_step_period_seconds",
            "The minimum time between steps.",
            scenario.spec.control.period,
        ),
    )
    for name, meaning, value in gauges:
        yield GaugeMetricFamily(name, meaning, value)
    yield CounterMetricFamily(
        "dli_recoveries", "Attempts started after a fault.", totals.recoveries
    )


def _loads(ledger: Ledger) -> Iterator[Metric]:
    totals = GaugeMetricFamily(
        "dli_limit_load", "What the last decisions use of a shared limit.", labels=["limit"]
    )
    bounds = GaugeMetricFamily("dli_limit_bound", "That limit's bound.", labels=["limit", "side"])
    loads = ledger.loads(_MOST_PRICES)
    for row, (lower, upper, *parts) in enumerate([] if loads is None else loads.tolist()):
        totals.add_metric([str(row)], sum(parts))
        for side, bound in (("lower", lower), ("upper", upper)):
            if math.isfinite(bound):
                bounds.add_metric([str(row), side], bound)
    yield totals
    yield bounds


def _applied(ledger: Ledger) -> Iterator[Metric]:
    """What a closed loop's plant or devices were given."""
    applied, judged = ledger.totals.applied, ledger.verdict.acts
    gauges = (
        (
            "dli_applied_violation_max",
            "The most that a limit was broken by.",
            applied.violation_max,
        ),
        ("dli_violated_steps_in_a_row", "For how long a limit has been broken.", applied.stretch),
    )
    for name, meaning, value in gauges:
        yield GaugeMetricFamily(name, meaning, value if judged else None)
    counters = (
        ("dli_violated_steps", "Steps in which a limit was broken.", applied.violated_steps),
        (
            "dli_fallback_steps",
            "Steps with a decision at or near a fallback.",
            applied.fallback_steps,
        ),
    )
    for name, meaning, count in counters:
        yield CounterMetricFamily(name, meaning, count if judged else None)
    troubled = GaugeMetricFamily(
        "dli_agent_troubled", "1 if the agent could not solve in the last step.", labels=["agent"]
    )
    for name in ledger.scenario.ids if judged else ():
        troubled.add_metric([name], name in ledger.troubled)
    yield troubled


def _measured(problem: Problem, measured: Mapping[int, Vector]) -> Iterator[Metric]:
    labels = ["quantity", "side"]
    readings = GaugeMetricFamily(
        "dli_measured", "The extreme over all meters, in the last committed step.", labels=labels
    )
    limits = GaugeMetricFamily("dli_measured_limit", "The limit on that side.", labels=labels)
    for gauge, extremes in zip(problem.gauges, problem.read_gauges(measured), strict=True):
        sides = zip(("lower", "upper"), (gauge.lower, gauge.upper), extremes, strict=True)
        for side, limit, value in sides:
            if limit is not None and not math.isnan(value):
                readings.add_metric([gauge.name, side], value)
                limits.add_metric([gauge.name, side], limit)
    yield readings
    yield limits
