"""Builds the dashboard with Grafana's SDK.

python deploy/grafana/dashboard.py > deploy/grafana/dashboards/dli.json
"""

from collections.abc import Iterator
from typing import TypeVar

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as parts

SOURCE = parts.DataSourceRef(type_val="prometheus", uid="dli-prometheus")
# A panel stays readable at hundreds of agents by showing only the series that stand out.
MOST = 16

PanelT = TypeVar("PanelT", stat.Panel, timeseries.Panel)


def rate(metric: str, by: str) -> str:
    return f"sum by ({by}) (rate({metric}[$__rate_interval]))"


def filled(panel: PanelT, title: str, text: str, unit: str, queries: dict[str, str]) -> PanelT:
    """`queries` maps each legend to its expression."""
    panel.title(title).description(text).unit(unit).datasource(SOURCE)
    for letter, (legend, expression) in zip("ABCD", queries.items(), strict=False):
        query = prometheus.Dataquery().expr(expression).legend_format(legend).ref_id(letter)
        # A figure is the value now: over a range it would outlive the process that gave it.
        panel.with_target(query.instant() if isinstance(panel, stat.Panel) else query.range())
    return panel


def figure(title: str, text: str, unit: str, legend: str, expression: str) -> stat.Panel:
    panel = filled(stat.Panel(), title, text, unit, {legend: expression})
    last = common.ReduceDataOptions().calcs(["lastNotNull"])
    panel.reduce_options(last).graph_mode(kinds.BigValueGraphMode.NONE)
    return panel.color_mode(kinds.BigValueColorMode.NONE).span(6).height(3)


def chart(title: str, text: str, unit: str, queries: dict[str, str]) -> timeseries.Panel:
    legend = (
        common.VizLegendOptions()
        .show_legend(True)
        .display_mode(kinds.LegendDisplayMode.LIST)
        .placement(kinds.LegendPlacement.BOTTOM)
    )
    tooltip = (
        common.VizTooltipOptions()
        .mode(kinds.TooltipDisplayMode.MULTI)
        .sort(kinds.SortOrder.DESCENDING)
    )
    panel = filled(timeseries.Panel(), title, text, unit, queries)
    panel.color_scheme(dashboard.FieldColor().mode(parts.FieldColorModeId.PALETTE_CLASSIC))
    panel.legend(legend).tooltip(tooltip).show_points(kinds.VisibilityMode.NEVER)
    return panel.span(8).height(8)


def styled(**properties: object) -> list[parts.DynamicConfigValue]:
    return [parts.DynamicConfigValue(f"custom.{key}", value) for key, value in properties.items()]


def figures() -> Iterator[stat.Panel]:
    yield figure("Steps", "Steps committed so far.", "locale", "steps", "max(dli_step)")
    yield figure(
        "Replica error",
        "The error over all replicas at the last committed step.",
        "sci",
        "error",
        "sqrt(sum(dli_replica_error ^ 2))",
    ).decimals(2)
    yield figure(
        "Agents missing",
        "Agents of the scenario that are not connected to the orchestrator now.",
        "none",
        "missing",
        "max(dli_agents_expected - dli_agents_connected)",
    )
    yield figure(
        "Alerts firing",
        "Prometheus's Alerts page names them, each with what to do.",
        "none",
        "alerts",
        'count(ALERTS{alertname=~"Dli.*", alertstate="firing"}) or vector(0)',
    )


def accuracy() -> Iterator[timeseries.Panel]:
    logarithmic = common.ScaleDistributionConfig().type(kinds.ScaleDistribution.LOG).log(10)
    yield (
        chart(
            "Replica error against the bound",
            "‖s_i − u‖₂ of the worst agents, and the error over all replicas, which the "
            "certificate keeps under the bound. An error of exactly zero leaves a gap.",
            "sci",
            {
                "bound": "max(dli_replica_error_bound)",
                "all replicas": "sqrt(sum(dli_replica_error ^ 2))",
                "{{agent}}": f"topk({MOST}, max by (agent) (dli_replica_error))",
            },
        )
        .scale_distribution(logarithmic)
        .override_by_query("A", styled(lineWidth=2, lineStyle={"fill": "dash", "dash": [8, 6]}))
        .override_by_query("B", styled(lineWidth=2))
        .decimals(1)
        .span(12)
    )
    yield (
        chart(
            "Objective and violation",
            "The problem's objective (left) and its largest constraint violation (right), in the "
            "problem's own units. A problem that defines neither shows nothing.",
            "none",
            {"objective": "max(dli_objective)", "violation": "max(dli_constraint_violation)"},
        )
        .axis_label("objective")
        .override_by_query("B", styled(axisPlacement="right", axisLabel="violation", axisSoftMin=0))
        .span(12)
    )


def shared_limits() -> Iterator[timeseries.Panel]:
    logarithmic = common.ScaleDistributionConfig().type(kinds.ScaleDistribution.LOG).log(10)
    first = '{limit=~"[012]"}'
    yield chart(
        "Load on the shared limits",
        "What the decisions use of the first three limits. Dashed: their bounds.",
        "none",
        {
            "limit {{limit}}": f"max by (limit) (dli_limit_load{first})",
            "limit {{limit}}, {{side}}": f"max by (limit, side) (dli_limit_bound{first})",
        },
    ).override_by_query("B", styled(lineStyle={"fill": "dash", "dash": [8, 6]}))
    yield (
        chart(
            "Residual",
            "The relative residual of a problem with shared limits. It is zero at the solution.",
            "sci",
            {"residual": "max(dli_residual)"},
        ).scale_distribution(logarithmic)
    )
    yield chart(
        "Prices",
        "The largest multipliers of the shared limits. Positive at an upper limit.",
        "none",
        {"limit {{limit}}": f"dli_price and topk({MOST}, abs(dli_price))"},
    )


def feeder() -> Iterator[timeseries.Panel]:
    for title, text, unit, quantity in (
        ("Measured voltages", "highest and lowest voltage", "suffix: p.u.", "voltage_pu"),
        ("Measured loading", "highest loading of a branch", "percent", "loading_percent"),
    ):
        chosen = f'{{quantity="{quantity}"}}'
        yield (
            chart(
                title,
                f"The {text} that the agents of a closed-loop feeder measure. Dashed: the limit.",
                unit,
                {
                    "{{side}} extreme": f"max by (side) (dli_measured{chosen})",
                    "{{side}} limit": f"max by (side) (dli_measured_limit{chosen})",
                },
            )
            .override_by_query("B", styled(lineStyle={"fill": "dash", "dash": [8, 6]}))
            .span(12)
        )


def timing() -> Iterator[timeseries.Panel]:
    rounds = rate("dli_round_duration_seconds_bucket", "le")
    yield chart(
        "Round latency",
        "How long a round takes, over all agents, estimated from the histogram's buckets.",
        "s",
        {"p50": f"histogram_quantile(0.5, {rounds})", "p99": f"histogram_quantile(0.99, {rounds})"},
    ).min(0)
    waited = rate("dli_barrier_wait_seconds_sum", "agent")
    waits = rate("dli_barrier_wait_seconds_count", "agent")
    yield chart(
        "Barrier wait by agent",
        "The mean wait at the barrier, for the agents that wait least. The lowest line is the "
        "straggler: the others are waiting for it.",
        "s",
        {"{{agent}}": f"bottomk({MOST}, {waited} / ({waits} > 0))"},
    ).min(0)
    yield chart(
        "Compute by agent",
        "The share of the time that the busiest agents spend computing.",
        "percentunit",
        {"{{agent}}": f"topk({MOST}, {rate('dli_compute_seconds_total', 'agent')})"},
    ).min(0)


def asynchronous_mode() -> Iterator[timeseries.Panel]:
    # The agents and the orchestrator both serve these, so the two are not added up.
    missed = "max by (agent) (rate(dli_missed_deadlines_total[$__rate_interval]))"
    yield (
        chart(
            "Block age by agent",
            "With `barrier: none`: the oldest block that each agent's last step used.",
            "s",
            {"{{agent}}": f"topk({MOST}, max by (agent) (dli_block_age_seconds))"},
        )
        .min(0)
        .span(12)
    )
    yield (
        chart(
            "Missed deadlines by agent",
            "With `barrier: none`: the steps per second that an agent skipped, being late or down.",
            "suffix: steps/s",
            {"{{agent}}": f"topk({MOST}, {missed})"},
        )
        .min(0)
        .span(12)
    )


def network() -> Iterator[timeseries.Panel]:
    edge = "{{src}} → {{dst}}"
    yield (
        chart(
            "Traffic by edge",
            "Frame bytes per second on the busiest edges, each direction apart.",
            "Bps",
            {edge: f"topk({MOST}, {rate('dli_edge_sent_bytes_total', 'src, dst')})"},
        )
        .min(0)
        .span(12)
    )
    yield (
        chart(
            "Round trip by edge",
            "The measured round-trip time of the slowest edges, with any emulated delay.",
            "s",
            {edge: f"topk({MOST}, max by (src, dst) (dli_edge_round_trip_seconds))"},
        )
        .min(0)
        .span(12)
    )


def counts(title: str, text: str, queries: dict[str, str]) -> timeseries.Panel:
    panel = chart(title, text, "none", queries).min(0).axis_soft_max(1).decimals(0)
    return panel.line_interpolation(kinds.LineInterpolation.STEP_AFTER).span(6)


def health() -> Iterator[timeseries.Panel]:
    yield (
        chart(
            "Step rate",
            "Steps committed per second. A scenario's control.period sets the most that it can be.",
            "suffix: steps/s",
            {"steps": "clamp_min(max(deriv(dli_step[$__rate_interval])), 0)"},
        )
        .min(0)
        .span(6)
    )
    yield counts(
        "Agents connected",
        "Agents connected to the orchestrator, against those that the scenario has.",
        {"expected": "max(dli_agents_expected)", "connected": "max(dli_agents_connected)"},
    )
    yield counts(
        "Degraded stretches",
        "What `on_loss: continue` has excluded. Above zero, the run is degraded.",
        {"agents absent": "max(dli_agents_absent)", "edges cut": "max(dli_edges_cut)"},
    ).fill_opacity(30)
    yield counts(
        "Recoveries",
        "How often a step has been repeated after a fault.",
        {"recoveries": "max(dli_recoveries_total)"},
    )


def build() -> str:
    board = (
        dashboard.Dashboard("dli")
        .uid("dli")
        .description("Accuracy, timing, traffic and health of a D+LI run.")
        .readonly()
        .timezone("browser")
        .time("now-5m", "now")
        .refresh("5s")
        .tooltip(parts.DashboardCursorSync.CROSSHAIR)
    )
    charts = [*shared_limits(), *accuracy(), *timing(), *network(), *health(), *asynchronous_mode()]
    charts += feeder()
    panels: list[stat.Panel | timeseries.Panel] = [*figures(), *charts]
    for number, panel in enumerate(panels, start=1):
        board.with_panel(panel.id(number))
    return JSONEncoder(sort_keys=True, indent=2).encode(board.build())


if __name__ == "__main__":
    print(build())
