"""Real processes to a solved problem at 20 ms between agents: dli's, and DISROPT's."""

import sys
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import yaml

import dli
from benchmarks.harness import ROOT, Bench, Sample, compare, output, row
from benchmarks.problems import AGENTS
from benchmarks.solving import (
    CASES,
    DELAY_SECONDS,
    GRAPHS,
    MOST_STEPS,
    forecast,
    section_of,
    solved,
)
from dli.numerics.formatting import duration, volume

_GRAPH = GRAPHS["degree 4"]
_ENTRY = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})
from benchmarks.solving import CASES

def build(name):
    return CASES[name]().problem
"""
# An algorithm, its problem, the best parameter of those that were tried, and its iterations.
_DISROPT = (
    ("gradient_tracking", "shared model", 0.015, 1500),  # as tuned in `solving.against_peers`
    ("admm", "shared model", 0.7, 120),  # of 0.3, 0.5, 0.7, 1, 2, 3 and 5
    ("dual_subgradient", "vehicles", 3.0, 1500),  # of 0.003, 0.01, 0.03, ..., 10
    ("primal_decomposition", "vehicles", 0.3, 1500),  # of 0.01, 0.03, 0.1, 0.3 and 1
)


def emulated(bench: Bench) -> None:
    """`dli run` with one process per agent, from the first round to the step that reaches 1e-6."""
    entry = bench.path(".py")
    entry.write_text(_ENTRY)

    def seconds(scenario: Path, barrier: str) -> float:
        # The plan's choice of the method depends on the delay and the barrier.
        sections = {"network": {"delay": DELAY_SECONDS}, "runtime": {"barrier": barrier}}
        folder, steps = bench.path(), solved(case, _GRAPH, **sections)[0].steps
        bench.run(scenario, f"runtime.barrier={barrier}", out=folder)
        run = dli.load_run(folder)
        if case.distance(run.trajectory[steps]) >= 1e-6:
            raise RuntimeError(f"{run} is not where its simulation was after {steps} steps")
        return float(run.steps["elapsed_seconds"][steps - 1])

    for name, make in CASES.items():
        case, scenario = make(), bench.path(".yaml")
        document = {
            "agents": {"count": AGENTS},
            "graph": section_of(_GRAPH),
            "problem": {"kind": "python", "entry": f"{entry}:build", "params": {"name": name}},
            "control": {"steps": MOST_STEPS},
            "network": {"delay": DELAY_SECONDS},
            "runtime": {"join_timeout": 600},
        }
        scenario.write_text(yaml.safe_dump(document))
        measure = partial(seconds, scenario)
        seen = bench.interleave({each: partial(measure, each) for each in ("round", "step")})
        for barrier, sample in seen.items():
            work = f"{name}, degree 4, to 1e-6 at 20 ms, `barrier: {barrier}`"
            compare(work, sample, "forecast", Sample([forecast(case, _GRAPH, barrier)]))


def disropt(bench: Bench) -> None:
    """DISROPT cannot delay a message. Each of its exchanges blocks, so each counts as one delay."""
    for algorithm, name, parameter, iterations in _DISROPT:
        case, folder = CASES[name](), bench.path()
        folder.mkdir()
        arrays = {key: value for key, value in case.data.items() if not callable(value)}
        np.savez(folder / "data.npz", adjacency=nx.to_numpy_array(_GRAPH, range(AGENTS)), **arrays)
        launcher = Path(sys.executable).with_name("mpiexec"), "-n", AGENTS, sys.executable
        output(
            *launcher, "-m", "benchmarks.disropt_agent", folder, algorithm, parameter, iterations
        )
        agents = [dict(np.load(folder / f"{rank}.npz")) for rank in range(AGENTS)]
        errors = np.array([case.distance(u) for u in np.hstack([a["iterates"] for a in agents])])
        # Up to the first iterate that is within 1e-6, or else to the best.
        done = np.maximum(errors, 1e-6).argmin() + 1
        share = done / iterations
        exchanges = round(share * agents[0]["exchanges"])
        sent = share * sum(a["bytes_sent"] for a in agents)
        computing = share * np.mean([a["computing_seconds"] for a in agents])
        row(
            f"{name}, degree 4, forecast at 20 ms, `barrier: round`",
            duration(forecast(case, _GRAPH, "round")),
            f"DISROPT's {algorithm.replace('_', ' ')} at {parameter}: error {errors[done - 1]:.2g} "
            f"at iteration {done:,} of {iterations:,}, {exchanges:,} exchanges, {volume(sent)}, "
            f"{duration(exchanges * DELAY_SECONDS)} of delay, "
            f"{duration(computing)} of computing per agent",
        )
