"""A group's Prometheus metrics, read off its meter at each scrape."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from agent_service.counters import BUCKETS_SECONDS, Counters, Histogram
from dli.runtime.timing_metrics import timing_metrics

_BOUNDS = [*map(str, BUCKETS_SECONDS), "+Inf"]


def collect(
    counters: Counters, ids: Sequence[str], members: Sequence[int], answering: Sequence[bool] = ()
) -> Iterator[Metric]:
    """A group's agents move together, so each shows the group's times."""
    names = [ids[agent] for agent in members]
    yield _histogram(
        "dli_round_duration_seconds",
        "Time from the end of one round to the end of the next.",
        counters.round_duration,
        names,
    )
    yield _histogram(
        "dli_barrier_wait_seconds",
        "Time from arriving at the barrier to being released. The straggler waits least.",
        counters.barrier_wait,
        names,
    )
    compute = CounterMetricFamily(
        "dli_compute_seconds", "Time spent computing rather than waiting.", labels=["agent"]
    )
    for name in names:
        compute.add_metric([name], counters.compute_seconds)
    yield compute
    devices = GaugeMetricFamily(
        "dli_device_up", "1 if the agent's device answered in its last step.", labels=["agent"]
    )
    for name, answers in zip(names, answering, strict=False):
        devices.add_metric([name], answers)
    yield devices
    if ages := {ids[agent]: age for agent, age in counters.block_age_seconds.copy().items()}:
        yield from timing_metrics(
            ages, dict.fromkeys(ages, counters.missed_deadlines), counters.stale_after_seconds
        )

    ends = ["src", "dst"]
    sent = CounterMetricFamily("dli_edge_sent_bytes", "Serialised frame bytes.", labels=ends)
    trips = GaugeMetricFamily(
        "dli_edge_round_trip_seconds",
        "The minimum round-trip time of the latest probes.",
        labels=ends,
    )
    for traffic in counters.traffic.values():
        for source, target in traffic.arcs:
            labels = [ids[source], ids[target]]
            sent.add_metric(labels, traffic.sent_bytes / len(traffic.arcs))
            if traffic.round_trip_seconds is not None:
                trips.add_metric(labels, traffic.round_trip_seconds)
    yield sent
    yield trips


def _histogram(name: str, meaning: str, histogram: Histogram, agents: Sequence[str]) -> Metric:
    family = HistogramMetricFamily(name, meaning, labels=["agent"])
    buckets = list(zip(_BOUNDS, accumulate(histogram.counts.copy()), strict=True))
    for agent in agents:
        family.add_metric([agent], buckets, histogram.sum_seconds)
    return family
