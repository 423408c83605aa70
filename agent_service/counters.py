"""What a group counts about itself, for its reports and its metrics."""

from bisect import bisect_left
from collections import deque
from dataclasses import dataclass, field

from dli.graphs.graph import Edge
from dli.wire.v1 import orchestrator_pb2 as pb

BUCKETS_SECONDS = (
    *(round(step * 10.0**power, 6) for power in range(-4, 1) for step in (1, 1.5, 2.5, 4, 6)),
    *(10.0, 30.0, 60.0),
)
# A probe can only be slowed by queues, so the least of a few is the link's own round trip.
_PROBES_KEPT = 10


class Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS_SECONDS) + 1)
        self.sum_seconds = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS_SECONDS, seconds)] += 1
        self.sum_seconds += seconds


@dataclass
class Traffic:
    """One peer's stream. Its bytes are shared equally among the `arcs` that it carries."""

    arcs: list[Edge]
    sent_bytes: int = 0
    reported_bytes: int = 0
    probes_seconds: deque[float] = field(default_factory=lambda: deque(maxlen=_PROBES_KEPT))
    round_trip_seconds: float | None = None

    def probed(self, seconds: float) -> None:
        self.probes_seconds.append(seconds)
        self.round_trip_seconds = min(self.probes_seconds)


class Counters:
    def __init__(self) -> None:
        self.round_duration = Histogram()
        self.barrier_wait = Histogram()
        self.compute_seconds = self.neighbour_seconds = self.barrier_seconds = 0.0
        # By the peer's agents.
        self.traffic: dict[tuple[int, ...], Traffic] = {}
        # In the asynchronous mode: by agent, its last step's oldest block; and the steps skipped.
        self.block_age_seconds: dict[int, float] = {}
        self.missed_deadlines = 0
        self.stale_after_seconds = 0.0
        self._reported = (0.0, 0.0, 0.0)
        self._run = ""

    def fill(self, report: pb.Report) -> None:
        """Add what has been counted since the last report."""
        compute, neighbours, barrier = self._reported
        report.compute_seconds = self.compute_seconds - compute
        report.neighbour_seconds = self.neighbour_seconds - neighbours
        report.barrier_seconds = self.barrier_seconds - barrier
        self._reported = (self.compute_seconds, self.neighbour_seconds, self.barrier_seconds)
        self.fill_traffic(report)

    def add_peer(self, agents: tuple[int, ...], arcs: list[Edge]) -> None:
        """In the place of any earlier peer with some of these agents, but not all."""
        kept = {
            key: t for key, t in self.traffic.items() if key == agents or not set(key) & set(agents)
        }
        # Replaced whole, since a scrape may be reading it on another thread.
        self.traffic = {agents: Traffic(arcs)} | kept

    def fill_traffic(self, report: pb.Report | pb.Entries) -> None:
        for agents, traffic in self.traffic.items():
            report.traffic.add(
                peer=agents[0],
                sent_bytes=traffic.sent_bytes - traffic.reported_bytes,
                round_trip_seconds=traffic.round_trip_seconds,
            )
            traffic.reported_bytes = traffic.sent_bytes

    def forget_waits(self) -> None:
        """Leave out of the reports the time that the group was absent."""
        self._reported = (self._reported[0], self.neighbour_seconds, self.barrier_seconds)

    def begin_run(self, run: str) -> None:
        """Leave out of this run's reports what belongs to an earlier one."""
        if run == self._run:
            return
        self._run = run
        self.fill(pb.Report())
        for traffic in self.traffic.values():
            traffic.probes_seconds.clear()
            traffic.round_trip_seconds = None
