"""Steps, rounds and bytes to a solved problem: `dli.coupled` untuned, and the tuned peers."""

import statistics
import time
from contextlib import suppress
from typing import NamedTuple

import networkx as nx
import numpy as np

import dli
from benchmarks import neighbour_algorithms as peers
from benchmarks import problems
from benchmarks.harness import Bench, Sample, compare, row, verdict
from dli.numerics.formatting import duration, volume

GRAPHS = {
    "degree 4": nx.random_regular_graph(4, problems.AGENTS, seed=0),
    "ring": nx.cycle_graph(problems.AGENTS),
}
DELAY_SECONDS = 0.02
# Few enough that a run keeps every step in its trajectory.
MOST_STEPS = 5000
_MOST_PEER_ROUNDS = 4000


class Cost(NamedTuple):
    """Up to the first iterate that is within the tolerance of the central answer."""

    steps: int
    rounds: int
    bytes_sent: int

    def __str__(self) -> str:
        return f"{self.rounds:,} rounds, {volume(self.bytes_sent)}"


class _Arrived(Exception):
    pass


def section_of(graph: nx.Graph) -> dict:
    return {"edges": [list(edge) for edge in graph.edges]}


def solved(case: problems.Case, graph=None, within=1e-6, **sections) -> tuple[Cost, dli.Run]:
    sections = {"control": {"steps": MOST_STEPS}} | sections
    run = dli.simulate(case.scenario(graph and section_of(graph), **sections))
    if run.status != "converged" or case.distance(run.u) >= within:
        raise RuntimeError(f"{run} is {case.distance(run.u):.2g} from the central answer")
    points = zip(run.trajectory_steps.tolist(), run.trajectory, strict=True)
    steps = next((k for k, u in points if case.distance(u) < within), run.summary["steps"])
    rounds = steps * run.summary["settings"]["rounds"]
    return Cost(steps, rounds, int(run.steps["bytes_sent"][steps - 1])), run


def tuned(case: problems.Case, graph: nx.Graph, peer, parameters) -> tuple[Cost, float]:
    """The peer at the best of its `parameters`, and that parameter."""
    best, decisions = (Cost(_MOST_PEER_ROUNDS, _MOST_PEER_ROUNDS, 0), np.nan), {}

    def watch(step):
        nonlocal best
        if case.distance(np.hstack(list(decisions.values()))) < 1e-6:
            best = Cost(step.step + 1, step.step + 1, step.bytes_sent), parameter
            raise _Arrived

    for parameter in parameters:
        scenario = dli.build(
            section_of(graph),
            peer(case.data, graph, parameter, decisions),
            agents={"count": len(graph)},
            assembly={"method": "flood", "reach": 1},
            control={"steps": best[0].steps},
        )
        with suppress(_Arrived):
            dli.simulate(scenario, on_step=watch)
    return best


def shared_model() -> problems.Case:
    """On the Wisconsin breast cancer data (Wolberg, Street and Mangasarian), from scikit-learn."""
    from sklearn.datasets import load_breast_cancer

    return problems.shared_model(*load_breast_cancer(return_X_y=True))


CASES = {"dispatch": problems.dispatch, "vehicles": problems.vehicles, "shared model": shared_model}


def forecast(case: problems.Case, graph: nx.Graph, barrier: str) -> float:
    """The seconds to 1e-6 on the virtual clock."""
    cost, run = solved(case, graph, network={"delay": DELAY_SECONDS}, runtime={"barrier": barrier})
    return float(run.steps["elapsed_seconds"][cost.steps - 1])


def steps(bench: Bench) -> None:
    """The steps until the run itself stops, with one set of defaults."""

    def taken(case: problems.Case) -> int:
        return solved(case)[1].summary["steps"]

    def show(work: str, count: float, most: int) -> None:
        row(work, f"{count:g} steps", target=verdict(f"≤ {most}", count <= most))

    for name, unit in (("W", 1e6), ("MW", 1.0), ("GW", 1e-3)):
        show(f"dispatch in {name}", taken(problems.dispatch(unit=unit)), 30)
    counts = [taken(problems.vehicles(seed)) for seed in range(8)]
    show("vehicles, median of 8 seeds", statistics.median(counts), 60)
    show("vehicles, worst of 8 seeds", max(counts), 250)
    show("shared model", taken(shared_model()), 40)
    show("Cournot, 20 firms in 4 markets", taken(problems.cournot(folder=bench.scratch)), 50)
    fleet, began = problems.vehicles(cars=500, slots=96), time.process_time()
    run = solved(fleet, within=1e-4, control={"tolerance": 1e-4})[1]
    seconds = time.process_time() - began
    show("500 vehicles over 96 slots, to 1e-4", run.summary["steps"], 150)
    row("its processor time, simulated", duration(seconds), target=verdict("≤ 60 s", seconds <= 60))


def against_peers(bench: Bench) -> None:
    """A peer's time is one delay per round, which is the least that any runtime could give it."""
    contests = (
        ("dispatch", peers.dual_gradient_tracking, (0.015, 0.008, 0.025, 0.004)),
        ("vehicles", peers.tracking_admm, (0.03, 0.01, 0.1)),
        ("shared model", peers.consensus_admm, (3, 0.7, 0.5, 1, 2, 5)),
        ("shared model", peers.gradient_tracking, (0.015, 0.025, 0.008)),
    )
    for name, peer, parameters in contests:
        case = CASES[name]()
        for label, graph in GRAPHS.items():
            ours, (theirs, parameter) = solved(case, graph)[0], tuned(case, graph, peer, parameters)
            row(
                f"{name}, {label}, to 1e-6",
                str(ours),
                f"{peer.__name__.replace('_', ' ')} at {parameter}: {theirs}",
                f"{ours.rounds / theirs.rounds:.3g}× the rounds",
                verdict("< 1×", ours.rounds < theirs.rounds),
            )
            least = Sample([theirs.rounds * DELAY_SECONDS])
            for barrier in ("round", "step"):
                seconds = Sample([forecast(case, graph, barrier)])
                compare(f"its forecast at 20 ms, `barrier: {barrier}`", seconds, "the peer", least)
    # A step in every round, on blocks that are as late as their owners are far.
    pipelined = solved(problems.vehicles(), GRAPHS["degree 4"], assembly={"rounds": 1})[0]
    row("vehicles, degree 4, with `rounds: 1`", str(pipelined))
