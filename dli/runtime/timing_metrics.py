"""The metrics of an asynchronous run. Agents serve them too, as they outlive the orchestrator."""

from collections.abc import Iterator, Mapping

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily


def timing_metrics(
    ages: Mapping[str, float], missed: Mapping[str, int], timeout_seconds: float
) -> Iterator[Metric]:
    """`ages` and `missed` are by the agent's id."""
    oldest = GaugeMetricFamily(
        "dli_block_age_seconds", "The oldest block that the last step used.", labels=["agent"]
    )
    skipped = CounterMetricFamily(
        "dli_missed_deadlines", "Steps skipped because the agent was late.", labels=["agent"]
    )
    for name, age in ages.items():
        oldest.add_metric([name], age)
    for name, count in missed.items():
        skipped.add_metric([name], count)
    yield oldest
    yield skipped
    yield GaugeMetricFamily(
        "dli_stale_after_seconds", "The age from which a block is stale.", timeout_seconds
    )
