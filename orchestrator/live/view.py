"""All that the live page shows at one moment."""

from functools import cached_property
from typing import Any

from dli.charts.costs import time_chart
from dli.charts.decisions import decision_charts
from dli.charts.gauges import gauge_chart
from dli.charts.look import Chart, worth_showing
from dli.charts.network import NetworkChart
from dli.charts.steps import Course, step_charts
from dli.charts.system import System, system_charts
from dli.record.ledger import Ledger
from orchestrator.live import wording
from orchestrator.live.history import History
from orchestrator.live.status import Status

# About a point for each pixel of a chart's width.
_POINTS = 500
_ORDER = (
    "residual",
    "error",
    "latency",
    "age",
    "deadlines",
    "decisions",
    "objective",
    "violation",
    "vector",
    "movement",
)


class LiveView:
    def __init__(self, ledger: Ledger, history: History) -> None:
        self._ledger = ledger
        self._history = history

    def of(self, status: Status) -> dict[str, Any]:
        return {
            "name": status.name,
            "method": wording.method(status),
            "headline": wording.headline(status),
            "ended": status.ended,
            "alerts": list(wording.alerts(status)),
            "notes": status.notes,
            "facts": list(wording.facts(status)),
            "charts": worth_showing(self._charts(status)),
        }

    @cached_property
    def _network(self) -> NetworkChart:
        """Laid out for the first watcher, so a run that nobody watches never pays for it."""
        return NetworkChart(self._ledger.scenario.graph)

    def _charts(self, status: Status) -> dict[str, Chart | None]:
        ledger, scenario = self._ledger, self._ledger.scenario
        columns, decisions, readings, series = self._history.read()
        course = Course(
            status.name,
            columns,
            "emulated" if status.emulated else "",
            [(stretch["first_step"], stretch["last_step"]) for stretch in ledger.totals.degraded],
            list(self._history.recoveries),
        )
        charts = step_charts([course], _POINTS) | decision_charts([course], [decisions], _POINTS)
        u, labels = ledger.u, scenario.spec.labels.model_dump() if scenario.spec.labels else {}
        blocks = None if u is None else [u[block] for block in scenario.problem.partition.blocks]
        last = blocks, ledger.loads(_POINTS), ledger.prices
        answer = system_charts(System(course, scenario.ids, labels, *last, *series), _POINTS)
        # Under the paper's method, the replica error comes first.
        solves = course.knows("residual")
        return {
            **{
                gauge.name: gauge_chart(course, gauge, readings[:, 2 * at : 2 * at + 2], _POINTS)
                for at, gauge in enumerate(ledger.scenario.problem.gauges)
            },
            **(answer if solves else {}),
            "graph": self._graph(status),
            **{name: charts[name] for name in _ORDER},
            **({} if solves else answer),
            "time": time_chart(ledger.scenario.ids, ledger.usage.seconds.copy(), course.clock),
        }

    def _graph(self, status: Status) -> Chart:
        ledger = self._ledger
        # Agents leave when a run ends, which is no trouble.
        states = ("absent",) if status.ended else ("awaited", "missing", "absent")
        trouble = {
            state: [n for n, agent in enumerate(status.agents) if agent.state == state]
            for state in states
        }
        both_ways = ledger.usage.sent_bytes.reshape(-1, 2).sum(axis=1)
        return self._network.draw(ledger.errors, both_ways, trouble, ledger.topology.cut)
