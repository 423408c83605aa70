"""What rounds cost in bytes, and in time on the scenario's network."""

from dataclasses import dataclass, replace

import numpy as np

from dli.forecast.usage import Usage
from dli.forecast.virtual_clock import VirtualClock
from dli.methods import Method
from dli.methods.forecast import neighbour_seconds, sum_frame_bytes, summed_step
from dli.scenario import Scenario
from dli.schedules.asynchronous.schedule import first_blocks, frame_bytes
from dli.settings import Settings

# A longer step is timed for this many rounds, and goes on at the pace of their second half.
_TIMED_ROUNDS = 32
# Likewise for a longer run, whose first step is slower than the rest.
_TIMED_STEPS = 3


@dataclass(frozen=True)
class Cost:
    rounds: int
    # What one agent sends one neighbour, at most.
    bytes_per_edge: int
    # The network's share of the time. None where the scenario describes no network.
    seconds: float | None


def cost(
    scenario: Scenario, settings: Settings, method: type[Method], rounds: int, steps: int = 1
) -> Cost:
    step_bytes = method.edge_bytes(scenario.partition, rounds)
    if not scenario.network.emulated:
        return Cost(steps * rounds, steps * step_bytes, None)
    spec = scenario.spec
    control = spec.control.model_copy(update={"period": 0.0})
    # An outage happens once, so it is no part of a step's cost.
    links = {edge: replace(link, outages=()) for edge, link in scenario.network.edges.items()}
    network = replace(scenario.network, edges=links)
    unpaced = replace(scenario, spec=spec.model_copy(update={"control": control}), network=network)

    def timed(count: int, steps: int) -> list[float]:
        clock, seconds = VirtualClock(unpaced, settings, Usage(scenario.graph)), []
        for _ in range(steps):
            for _ in range(count):
                clock.round(step_bytes // rounds)
            seconds.append(clock.step())
        return seconds

    first, *later = timed(min(rounds, _TIMED_ROUNDS), min(steps, _TIMED_STEPS))
    untimed, half = 0.0, _TIMED_ROUNDS // 2
    if rounds > _TIMED_ROUNDS:
        untimed = (rounds - _TIMED_ROUNDS) * (first - timed(half, 1)[0]) / half
    pace = max(sum(later) / len(later) + untimed, spec.control.period) if later else 0.0
    return Cost(steps * rounds, steps * step_bytes, first + untimed + (steps - 1) * pace)


def routed_cost(scenario: Scenario, settings: Settings, steps: int) -> Cost:
    """Where no block travels, an edge carries one sum each way per step, and two under masks."""
    solver, graph = scenario.solver, scenario.graph
    if settings.reach:
        places = solver.places_in_sum
        values = max(len(np.intersect1d(places[a], places[b])) for a, b in graph.edges)
        step_bytes, seconds = sum_frame_bytes(values), neighbour_seconds(scenario.network, values)
    else:
        # A masked value has 16 bytes, and its share of a scale 2.
        parts = (
            [2 * solver.sum_size, -(-solver.sum_size // 4)]
            if settings.masked
            else [solver.sum_size]
        )
        step_bytes = sum(map(sum_frame_bytes, parts))
        seconds = sum(summed_step(graph, scenario.network, each).seconds for each in parts)
    run_seconds = seconds + (steps - 1) * max(seconds, scenario.spec.control.period)
    rounds = steps * settings.rounds * (1 + settings.masked)
    return Cost(rounds, steps * step_bytes, run_seconds if scenario.network.emulated else None)


def asynchronous_cost(scenario: Scenario, steps: int) -> Cost:
    """In each step, every block crosses a link once, at worst in a frame of its own."""
    step_bytes = sum(frame_bytes([block]) for block in first_blocks(scenario))
    return Cost(steps, steps * step_bytes, steps * scenario.spec.control.period)
