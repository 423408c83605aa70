"""Many agents, long runs, and the one orchestrator."""

import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

import dli
from benchmarks import watching
from benchmarks.harness import ROOT, Bench, Sample, compare, output, row, verdict
from dli.graphs.spectrum import Modes
from dli.numerics.formatting import duration, volume
from dli.problems.conditions import Conditions


def _seconds(job: Callable[[], object], times: int = 1, clock=time.perf_counter) -> float:
    began = clock()
    for _ in range(times):
        job()
    return (clock() - began) / times


def thousand_agents(bench: Bench) -> None:
    path = bench.assembly(1000, 1, "random_regular", assembly={"rounds": 50}, control={"steps": 4})
    mixing = csr_array(np.eye(1000) - 0.1 * dli.load(path).graph.laplacian())
    replicas = np.random.default_rng(0).normal(size=(1000, 1000))
    seen = bench.interleave(
        {
            "simulated": partial(bench.round_seconds, path, command="simulate"),
            "product": partial(_seconds, lambda: mixing @ replicas, 200),
            "workers": partial(bench.round_seconds, path, "--workers=2"),
        }
    )
    work = "a round of 1,000 agents of degree 4, d = 1,000"
    compare(f"{work}, simulated", seen["simulated"], "a scipy CSR product", seen["product"], 1.5)
    simulated, real = bench.path(), bench.path()
    [peak] = watching.peak_bytes([watching.start("simulate", path, "--out", simulated)])
    row("its peak memory", volume(peak), target=verdict("< 300 MB", peak < 300e6))
    compare(f"{work}, two workers", seen["workers"], "simulated", seen["simulated"], 3)
    bench.run(path, "--workers=2", out=real)
    same = np.array_equal(dli.load_run(simulated).replicas, dli.load_run(real).replicas)
    row(
        "its replicas",
        "the same bits" if same else "differ",
        "simulated",
        target=verdict("the same", same),
    )


def experiment_c(bench: Bench) -> None:
    scenario = dli.load(ROOT / "examples/paper-c.yaml")
    seen = bench.interleave(
        {
            "dli": partial(_seconds, partial(dli.simulate, scenario), clock=time.process_time),
            "loop": partial(_seconds, partial(_notebook_loop, scenario), clock=time.process_time),
        }
    )
    if not np.allclose(_notebook_loop(scenario), dli.simulate(scenario).steps["error"], atol=1e-12):
        raise RuntimeError("the plain loop computes something else")
    compare(
        "the processor time of Experiment C, simulated",
        seen["dli"],
        "a plain numpy loop",
        seen["loop"],
        2,
    )


def _notebook_loop(scenario: dli.Scenario) -> list[float]:
    """The paper's equations in dense numpy. Returns each step's error."""
    problem, blocks, size = scenario.problem, scenario.partition.blocks, scenario.dimension
    start = Conditions.neutral(0, 4)
    offset = np.concatenate([problem.block_map(i, np.zeros(size), start) for i in range(4)])
    columns = [[problem.block_map(i, unit, start) for i in range(4)] for unit in np.eye(size)]
    jacobian = np.array([np.concatenate(column) - offset for column in columns]).T
    lower, upper = (problem.project(np.full(size, far)) for far in (-np.inf, np.inf))
    mixing = np.eye(4) - 0.249 * scenario.graph.laplacian()
    owned = np.repeat(np.eye(4), scenario.partition.sizes, axis=1)
    u, replicas, errors = np.zeros(size), np.zeros((4, size)), []
    for _ in range(1500):
        for _ in range(15):
            replicas = mixing @ replicas + owned * (u - replicas)
        errors.append(float(np.linalg.norm(replicas - u)))
        following = u.copy()
        for replica, own in zip(replicas, blocks, strict=True):
            view = np.clip(replica, lower, upper)
            view[own] = u[own]
            moved = u[own] - 0.2 * (jacobian[own] @ view + offset[own])
            following[own] = np.clip(moved, lower[own], upper[own])
        u = following
    return errors


def growth(bench: Bench) -> None:
    def case(agents: int = 16, size: int = 1, degree: int = 4, steps: int = 5) -> object:
        graph = {"kind": "random_regular", "degree": degree}
        return bench.assembly(agents, size, graph, control={"steps": steps})

    pairs = {
        "the dimension": (case(size=1000), case(size=10_000)),
        "the steps": (case(steps=100), case(steps=1000)),
        "the edges": (case(200, 5, degree=4), case(200, 5, degree=40)),
    }
    for name, paths in pairs.items():
        for place, flags, command in (
            ("simulated", (), "simulate"),
            ("two workers", ("--workers=2",), "run"),
        ):
            run = partial(bench.run, command=command)
            seen = bench.interleave(
                {p: lambda p=p, f=flags, r=run: r(p, *f)["seconds"] for p in paths}
            )
            compare(f"ten times {name}, {place}", seen[paths[1]], "before", seen[paths[0]], 12)
    short, long = (
        Sample(
            watching.peak_bytes(
                [watching.start("simulate", case(steps=steps), "--out", bench.path())]
            )
        )
        for steps in (5000, 50_000)
    )
    compare("peak memory at 50,000 steps, simulated", long, "5,000 steps", short, 1.05, volume)


def spectrum(bench: Bench) -> None:
    graph = dli.load(bench.assembly(2000, 1, "random_regular")).graph
    laplacian = graph.laplacian()
    seen = bench.interleave(
        {
            "dli": partial(_seconds, lambda: Modes(graph).spectrum().sigma),
            "eigh": partial(_seconds, partial(np.linalg.eigh, laplacian)),
        }
    )
    compare("σ for 2,000 agents", seen["dli"], "one dense eigendecomposition", seen["eigh"], 5)


def flooding(bench: Bench) -> None:
    """Exact flooding of up to 10,000 agents, simulated, in three steps."""

    def case(agents: int, **assembly: object) -> Path:
        graph = {"kind": "random_regular", "degree": 4}
        return bench.assembly(agents, 1, graph, assembly=assembly, control={"steps": 3})

    def command(path: Path) -> tuple[float, int]:
        began = resource.getrusage(resource.RUSAGE_CHILDREN)
        [peak] = watching.peak_bytes([watching.start("simulate", path, "--out", bench.path())])
        ended = resource.getrusage(resource.RUSAGE_CHILDREN)
        return sum(ended[:2]) - sum(began[:2]), peak

    flooded, diffused = case(1000, method="flood"), case(1000, rounds=20)
    seen = bench.interleave(
        {
            "step": lambda: bench.run(flooded, command="simulate")["seconds"] / 3,
            "round": partial(bench.round_seconds, diffused, command="simulate"),
        }
    )
    compare("a flooded step of 1,000 agents", seen["step"], "a round of `dli`", seen["round"], 1)
    for name, reach, most in (("flooded", {}, 15), ("with `reach: 1`", {"reach": 1}, 10)):
        paths = [case(agents, method="flood", **reach) for agents in (1000, 10_000)]
        turns = [[command(path) for path in paths] for _ in range(bench.repeats)]
        small, large = (Sample([turn[at][0] for turn in turns]) for at in (0, 1))
        work = f"the processor time of `dli simulate`, 10,000 agents, {name}"
        compare(work, large, "1,000 agents", small, most)
        small_peak, peak = (max(turn[at][1] for turn in turns) for at in (0, 1))
        against = f"1,000 agents: {volume(small_peak)}"
        row("its peak memory", volume(peak), against, target=verdict("< 4 GB", peak < 4e9))


def orchestrator_limit(bench: Bench) -> None:
    """The orchestrator's processor time is what no number of hosts can share."""

    def ours(groups: int) -> float:
        return _watch_orchestrator(bench, groups, 512 // groups)[0]

    def bare(groups: int) -> float:
        arguments = groups, groups, 10 * (512 // groups), 1, "scheduled"
        printed = output(sys.executable, "-m", "benchmarks.floor", *arguments)
        return float(printed.split()[1]) / groups

    for groups in (8, 64):
        seen = bench.interleave({"dli": partial(ours, groups), "floor": partial(bare, groups)})
        work = f"the orchestrator's processor time per group and barrier, {groups} processes"
        compare(work, seen["dli"], "floor", seen["floor"])


def many_processes(bench: Bench) -> None:
    """One run, since it takes all of a small machine for a minute."""
    per_group, run = _watch_orchestrator(bench, 250, 2)
    row(
        "the orchestrator's processor time per group and barrier, 250 processes",
        duration(per_group),
    )
    row("a round there", duration(run.summary["seconds_per_round"]))
    steps = {"control.steps": run.summary["steps"]}
    simulated = dli.simulate(dli.load(run.folder / "scenario.yaml", steps))
    same = np.array_equal(run.steps["error"], simulated.steps["error"])
    errors = f"{'the same bits' if same else 'differ'}, {run.summary['recoveries']} recoveries"
    row("its replica errors", errors, "simulated", target=verdict("the same", same))


def _watch_orchestrator(bench: Bench, groups: int, steps: int) -> tuple[float, dli.Run]:
    """A ring with one process per agent. Gives the processor seconds per group and barrier."""
    ring, folder = bench.assembly(groups, 1, "ring", control={"steps": "forever"}), bench.path()
    run = watching.start("run", ring, f"--workers={groups}", "--out", folder)

    def committed() -> int:
        table = folder / "steps.csv"
        return table.read_bytes().count(b"\n") - 1 if table.exists() else 0

    def at_step(goal: int) -> tuple[float, int]:
        watching.wait_until(lambda: committed() >= goal)
        return sum(run.cpu_times()[:2]), committed()

    try:
        began, first = at_step(1)
        ended, last = at_step(first + steps)
    finally:
        run.terminate()
        run.wait()
    return (ended - began) / (10 * (last - first) * groups), dli.load_run(folder)
