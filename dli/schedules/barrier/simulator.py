"""A run under a barrier in one process: a single group that holds all agents."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from dli.forecast.virtual_clock import VirtualClock
from dli.methods.base import HEADER_BYTES
from dli.numerics.arrays import Vector, is_repeated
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
    group = Group(scenario, settings, scenario.topology, members.tolist(), simulated=True)
    clock = VirtualClock(scenario, settings, usage) if scenario.network.emulated else None
    period = scenario.spec.control.period
    committed_at = time.perf_counter()
    plant_state = plant.first_state if plant else b""
    measured: list[Vector] = []
    while not ledger.finished:
        if plant:
            step, sizes = ledger.totals.steps, list(map(len, measured))
            decisions = dict(zip(scenario.ids, group.decisions(step), strict=True))
            measured, plant_state = plant.respond(step, decisions, plant_state, sizes)
            group.measure(step, measured)
        group.begin(ledger.totals.steps)
        sent: Any = 0
        rounds, result = 0, None
        # Only the virtual clock limits a solve, so that a simulation always gives the same result.
        budget = Budget(settings.sample_seconds if clock else 0.0, 0.0)
        while result is None:
            carrier = group.carrier
            for _ in counting(settings.rounds, "the rounds of this step"):
                frame_bytes = carrier.frame_bytes()
                sent += frame_bytes
                if clock:
                    clock.round(frame_bytes, gated=carrier is group.method)
                carrier.advance(())
            rounds += settings.rounds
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
        each_arc = sent if isinstance(sent, int) else sent[senders]
        # Against an edge's direction, frames are empty and only keep the rounds in time.
        usage.sent_bytes += np.where(carried, each_arc, HEADER_BYTES * rounds)
        late = clock.overran if clock else 0 < period < seconds
        yield ledger.enter(reports, seconds, seen, late)
