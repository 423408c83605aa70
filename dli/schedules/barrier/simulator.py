"""A run under a barrier in one process: a single group that holds all agents."""

import time
from collections.abc import Iterator

import numpy as np

from dli.forecast.virtual_clock import VirtualClock
from dli.graphs.graph import Edge
from dli.methods.base import HEADER_BYTES
from dli.numerics.arrays import Indices, Vector, is_repeated
from dli.progress import counting
from dli.record.ledger import Ledger
from dli.record.reports import Report, Vectors
from dli.record.totals import Row
from dli.runtime.interrupts import Interrupts
from dli.schedules.barrier.budget import Budget
from dli.schedules.barrier.kernel import Group


def rows(ledger: Ledger, interrupts: Interrupts) -> Iterator[Row]:
    """Run until the ledger is finished. Signals are held from when a row is entered."""
    scenario, settings, usage = ledger.scenario, ledger.settings, ledger.usage
    plant = scenario.plant.plant if scenario.plant else None
    members, coordinates = np.arange(len(scenario.ids)), np.arange(scenario.partition.dimension)
    senders = np.array(usage.arcs)[:, 0]
    carried = np.array([scenario.graph.carries(*arc) for arc in usage.arcs])
    directed = not carried.all()
    group = Group(scenario, settings, scenario.topology, members.tolist(), simulated=True)
    clock = VirtualClock(scenario, settings, usage) if scenario.network.emulated else None
    period = scenario.spec.control.period
    committed_at = time.perf_counter()
    plant_state = plant.first_state if plant else b""
    measured: list[Vector] = []

    def by_arc(frames: Indices | int | dict[Edge, int]) -> Indices | int:
        """From a size for each agent or for all, or from the only frames that there are."""
        if isinstance(frames, dict):
            sizes = np.zeros(len(senders), np.int64)
            sizes[[usage.numbers[arc] for arc in frames]] = list(frames.values())
            return sizes
        each = frames if isinstance(frames, int) else frames[senders]
        # Against an edge's direction, frames are empty and only keep the rounds in time.
        return np.where(carried, each, HEADER_BYTES) if directed else each

    while not ledger.finished:
        if plant:
            step, sizes = ledger.totals.steps, list(map(len, measured))
            decisions = dict(zip(scenario.ids, group.decisions(step), strict=True))
            measured, plant_state = plant.respond(step, decisions, plant_state, sizes)
            group.measure(step, measured)
        group.begin(ledger.totals.steps)
        sent: Indices | int = 0
        result = None
        # Only the virtual clock limits a solve, so that a simulation always gives the same result.
        budget = Budget(settings.sample_seconds if clock else 0.0, 0.0)
        while result is None:
            carrier = group.carrier
            silent = carrier is group.method and not group.reads_blocks
            for _ in counting(0 if silent else settings.rounds, "the rounds of this step"):
                frame_bytes = by_arc(carrier.frame_bytes())
                sent += frame_bytes
                if clock:
                    clock.round(frame_bytes, gated=carrier is group.method)
                carrier.advance(())
            result = group.finish(bool(clock and budget.is_spent(clock.seconds_in_step)))
        state, norms = result
        now = time.perf_counter()
        seconds, committed_at = clock.step() if clock else now - committed_at, now
        replicas = state.replicas if is_repeated(state.replicas) else state.replicas.copy()
        vectors = Vectors(coordinates, state.blocks, state.next_blocks, replicas, state.measured)
        reports = [Report(members, norms, vectors, progress=state.progress)]
        # Before signals are held, so that Ctrl-C still stops an objective that hangs.
        seen = ledger.observe(reports)
        interrupts.held = True
        usage.sent_bytes += sent
        late = clock.overran if clock else 0 < period < seconds
        yield ledger.enter(reports, seconds, seen, late)
