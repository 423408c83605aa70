"""How long a run would take on the scenario's network, with a process an agent.

Only the network's time is counted. An agent computes a round once it has its neighbours' frames
and, where there is a barrier, the orchestrator's release; it sends its next frame at once.
"""

from collections.abc import Sequence

import numpy as np

from dli.forecast.usage import Spent, Usage
from dli.graphs.links import Link
from dli.numerics.arrays import Indices, Vector
from dli.scenario import Scenario
from dli.settings import Settings
from dli.updates.base import Norm

# A barrier message, near enough.
_SIGNAL_BYTES = 16


class _Transits:
    """`dli.graphs.links.Transit` for many links at once."""

    def __init__(self, links: Sequence[Link], random: np.random.Generator) -> None:
        self.delay = np.array([link.delay_seconds for link in links])
        self._jitter = np.array([link.jitter_seconds for link in links])
        self._speed = np.array([link.bytes_per_second for link in links])
        self._random = random
        self._free_at: Vector = np.full(len(links), -np.inf)
        self._last_arrival: Vector = self._free_at

    def arrivals(self, now: Vector | float, size_bytes: Indices | int) -> Vector:
        self._free_at = np.maximum(now, self._free_at) + size_bytes / self._speed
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
        self._frames = _Transits([network.edges[min(arc), max(arc)] for arc in usage.arcs], random)
        self._up, self._down = (_Transits(network.control, random) for _ in range(2))
        usage.round_trip_seconds[:] = 2 * self._frames.delay
        values = scenario.partition.dimension + 2 * np.array(scenario.partition.sizes)
        self._report_bytes = 8 * (len(Norm) + values * (settings.telemetry == "full"))
        # When each agent finished its last round, and when it may compute the next.
        self._done = self._released = self._down.arrivals(0.0, _SIGNAL_BYTES)
        self._mid_step = False
        # Whether the last step took longer than `control.period`.
        self.overran = False
        self._step_began = self._committed = 0.0

    def round(self, frame_bytes: Indices | int) -> None:
        if self._mid_step and self._every_round:
            gathered = self._up.arrivals(self._done, _SIGNAL_BYTES).max()
            self._released = self._down.arrivals(gathered, _SIGNAL_BYTES)
        self._mid_step = True
        sizes = frame_bytes if isinstance(frame_bytes, int) else frame_bytes[self._senders]
        heard = self._done.copy()
        np.maximum.at(
            heard, self._receivers, self._frames.arrivals(self._done[self._senders], sizes)
        )
        ready = np.maximum(heard, self._released)
        self._usage.seconds[:, Spent.NEIGHBOURS] += heard - self._done
        self._usage.seconds[:, Spent.BARRIER] += ready - heard
        self._done = ready

    def step(self) -> float:
        """The seconds from the last commit to this one."""
        committed = float(self._up.arrivals(self._done, self._report_bytes).max())
        seconds, self._committed = committed - self._committed, committed
        self.overran = 0 < self._period < committed - self._step_began
        self._step_began = max(committed, self._step_began + self._period)
        self._released = self._down.arrivals(self._step_began, _SIGNAL_BYTES)
        self._mid_step = False
        return seconds
