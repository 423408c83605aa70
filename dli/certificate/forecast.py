"""What rounds cost in bytes, and in time on the scenario's network."""

from dataclasses import dataclass

from dli.methods import METHODS
from dli.record.costs import Costs
from dli.scenario import Scenario
from dli.settings import Settings
from dli.virtual_clock import VirtualClock

# A longer step is timed for this many rounds, and goes on at the pace of their second half.
_TIMED_ROUNDS = 32


@dataclass(frozen=True)
class Cost:
    rounds: int
    # What one agent sends one neighbour, at most.
    bytes_per_edge: int
    # The network's share of the time. None where the scenario describes no network.
    seconds: float | None


def step_cost(scenario: Scenario, settings: Settings, method: str, rounds: int) -> Cost:
    size_bytes = METHODS[method].edge_bytes(scenario.partition, rounds)
    if not scenario.network.emulated:
        return Cost(rounds, size_bytes, None)

    def timed(count: int) -> float:
        clock = VirtualClock(scenario, settings, Costs(scenario.graph))
        for _ in range(count):
            clock.round(size_bytes // rounds)
        return clock.step()

    seconds = timed(min(rounds, _TIMED_ROUNDS))
    if rounds > _TIMED_ROUNDS:
        half = _TIMED_ROUNDS // 2
        seconds += (rounds - _TIMED_ROUNDS) * (seconds - timed(half)) / half
    return Cost(rounds, size_bytes, seconds)


def run_cost(step: Cost, steps: int, period_seconds: float) -> Cost:
    seconds = step.seconds
    if seconds is not None:
        seconds += (steps - 1) * max(seconds, period_seconds)
    return Cost(steps * step.rounds, steps * step.bytes_per_edge, seconds)
