"""How long a run would take on the scenario's network, with one process per agent.

Only the network's time is counted. An agent computes a round once it has its neighbours' frames
and, where there is a barrier, the orchestrator's release; it sends its next frame at once.
"""

from collections.abc import Sequence

import numpy as np

from dli.errors import RunError
from dli.forecast.usage import Spent, Usage
from dli.graphs.links import Link
from dli.numerics.arrays import Indices, Vector
from dli.scenario import Scenario
from dli.settings import Settings
from dli.solvers.stepping import Norm

# A barrier message, near enough.
_SIGNAL_BYTES = 16


class _Transits:
    """`dli.graphs.links.Transit` for many links at once."""

    def __init__(self, links: Sequence[Link], random: np.random.Generator) -> None:
        self.delay = np.array([link.delay_seconds for link in links])
        self._jitter = np.array([link.jitter_seconds for link in links])
        self._speed = np.array([link.bytes_per_second for link in links])
        self._loss = np.array([link.loss for link in links])
        self._resend = np.array([link.resend_seconds for link in links])
        self._random = random
        self._free_at: Vector = np.full(len(links), -np.inf)
        self._last_arrival: Vector = self._free_at

    def arrivals(self, now: Vector | float, size_bytes: Indices | int) -> Vector:
        self._free_at = np.maximum(now, self._free_at) + size_bytes / self._speed
        if self._loss.any():
            losses = self._random.geometric(1 - self._loss) - 1
            self._free_at += losses * (self._resend + size_bytes / self._speed)
        delay = self.delay + self._jitter * self._random.uniform(-1, 1, len(self.delay))
        arrival: Vector = np.maximum(self._last_arrival, self._free_at + np.maximum(delay, 0))
        self._last_arrival = arrival
        return arrival


class VirtualClock:
    """Call `round` for each of a step's rounds, then `step`. Waits are added to `costs`."""

    def __init__(self, scenario: Scenario, settings: Settings, usage: Usage) -> None:
        network = scenario.network
        random = np.random.default_rng(network.seed)
        self._usage = usage
        self._every_round = settings.barrier == "round"
        self._period = scenario.spec.control.period
        self._senders, self._receivers = np.array(usage.arcs).T
        links = [network.edges[min(arc), max(arc)] for arc in usage.arcs]
        self._frames = _Transits(links, random)
        self._scenario = scenario
        self._outages = sorted(
            (*outage, edge) for edge, link in network.edges.items() for outage in link.outages
        )
        self._up, self._down = (_Transits(network.control, random) for _ in range(2))
        usage.round_trip_seconds[:] = 2 * self._frames.delay
        replica = scenario.partition.dimension * scenario.solver.reads_blocks
        values = replica + 2 * np.array(scenario.partition.sizes)
        self._report_bytes = 8 * (len(Norm) + values * (settings.telemetry == "full"))
        # When each agent finished its last round, and when it may compute the next.
        self._done = self._released = self._down.arrivals(0.0, _SIGNAL_BYTES)
        self._mid_step = False
        # Whether the last step took longer than `control.period`.
        self.overran = False
        self._step_began = self._committed = 0.0

    @property
    def seconds_in_step(self) -> float:
        return float(self._done.max()) - self._step_began

    def round(self, frame_bytes: Indices | int, gated: bool = True) -> None:
        """`frame_bytes` is by arc, and zero for none. Unless `gated`, it waits for no barrier."""
        if self._mid_step and self._every_round and gated:
            gathered = self._up.arrivals(self._done, _SIGNAL_BYTES).max()
            self._released = self._down.arrivals(gathered, _SIGNAL_BYTES)
        if not self._mid_step and not gated:
            # No frame is ready before the step is released.
            self._usage.seconds[:, Spent.BARRIER] += np.maximum(self._released - self._done, 0.0)
            self._done = np.maximum(self._done, self._released)
        self._mid_step = True
        self._sit_out_outages()
        heard, sent = self._done.copy(), np.asarray(frame_bytes) > 0
        arrivals = self._frames.arrivals(
            np.where(sent, self._done[self._senders], -np.inf), frame_bytes
        )
        np.maximum.at(heard, self._receivers, np.where(sent, arrivals, -np.inf))
        ready = np.maximum(heard, self._released)
        self._usage.seconds[:, Spent.NEIGHBOURS] += heard - self._done
        self._usage.seconds[:, Spent.BARRIER] += ready - heard
        self._done = ready

    def _sit_out_outages(self) -> None:
        """A cut link stops everyone until it is back. Raises RunError if that takes too long."""
        scenario, timeout = self._scenario, self._scenario.spec.runtime.timeout
        while self._outages and self._outages[0][0] <= max(self._done.max(), self._step_began):
            start, end, edge = self._outages.pop(0)
            if end - start > timeout:
                a, b = scenario.graph.names(edge)
                cut = f"{a!r} has had no link to {b!r} (an outage) for {timeout:g} s"
                if scenario.spec.runtime.on_loss == "continue":
                    cut += "; only `dli run` goes on without a link under a barrier"
                raise RunError(f"gave up waiting: {cut}")
            waited = np.maximum(end - np.maximum(self._done, self._released), 0.0)
            self._usage.seconds[:, Spent.NEIGHBOURS] += waited
            self._done = np.maximum(self._done, end)

    def step(self) -> float:
        """The seconds from the last commit to this one."""
        committed = float(self._up.arrivals(self._done, self._report_bytes).max())
        seconds, self._committed = committed - self._committed, committed
        self.overran = 0 < self._period < committed - self._step_began
        self._step_began = max(committed, self._step_began + self._period)
        self._released = self._down.arrivals(self._step_began, _SIGNAL_BYTES)
        self._mid_step = False
        return seconds
