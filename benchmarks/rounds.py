"""A round and a start, beside the floor and the peers."""

import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from functools import partial
from pathlib import Path

import dli
from benchmarks import watching
from benchmarks.harness import PAPER_B, PAPER_GRAPH, Bench, Sample, compare, output, row, verdict
from benchmarks.plain import neighbours

_MILLION = 1_000_000
_BARRIERS = ("round", "step")


def floor(graph: str, dimension: int, rounds: int, barrier_every: int, *more: str) -> float:
    arguments = graph, dimension, rounds, barrier_every, *more
    return float(output(sys.executable, "-m", "benchmarks.floor", *arguments).split()[0])


def peer(library: str, graph: str, dimension: int, rounds: int) -> float:
    launcher = Path(sys.executable).with_name("mpiexec"), "-n", len(neighbours(graph))
    return float(
        output(
            *launcher, sys.executable, "-m", "benchmarks.peers", library, graph, dimension, rounds
        )
    )


def small_rounds(bench: Bench) -> None:
    cases = (
        ("two agents", "2", 4, bench.assembly(2, 2, "path"), 1000),
        ("the paper's graph", "paper", 4, PAPER_B, 600),
        ("a ring of 16", "16", 16, bench.assembly(16, 1, "ring"), 200),
    )
    for name, graph, dimension, scenario, rounds in cases:
        ours = partial(bench.round_seconds, scenario, f"control.steps={rounds // 10}")
        seen = bench.interleave(
            {
                "round": ours,
                "floor round": partial(floor, graph, dimension, rounds, 1),
                "scheduled": partial(floor, graph, dimension, rounds, 1, "scheduled"),
                "step": partial(ours, "runtime.barrier=step"),
                "floor step": partial(floor, graph, dimension, rounds, 10),
                "DISROPT": partial(peer, "disropt", graph, dimension, rounds // 2),
                "mpi4py": partial(peer, "mpi4py", graph, dimension, rounds),
            }
        )
        for barrier in _BARRIERS:
            work = f"a round on {name}, `barrier: {barrier}`"
            compare(
                work,
                seen[barrier],
                "floor",
                seen[f"floor {barrier}"],
                None if graph == "2" else 1.3,
            )
        work = f"a round on {name}, `barrier: round`"
        if graph != "2":
            compare(work, seen["round"], "floor, scheduled as `dli run` is", seen["scheduled"])
        compare(work, seen["round"], "DISROPT", seen["DISROPT"], 0.5 if graph == "paper" else None)
        compare(work, seen["round"], "mpi4py", seen["mpi4py"])


def large_rounds(bench: Bench) -> None:
    small, large = (
        bench.assembly(4, size, PAPER_GRAPH, control={"steps": 4}) for size in (1, _MILLION // 4)
    )
    seen = bench.interleave(
        {
            "dli": partial(bench.round_seconds, large),
            "DISROPT": partial(peer, "disropt", "paper", _MILLION, 40),
            "floor": partial(floor, "paper", _MILLION, 40, 1),
            "mpi4py": partial(peer, "mpi4py", "paper", _MILLION, 40),
        }
    )
    for name, most in (("DISROPT", 1), ("floor", None), ("mpi4py", None)):
        compare("a round at d = 1,000,000", seen["dli"], name, seen[name], most)

    def peaks(scenario: Path) -> list[int]:
        with watching.cluster(scenario, bench.path(), "0123") as cluster:
            return watching.peak_bytes(list(cluster.agents.values()))

    idle, turns = peaks(small), [peaks(large) for _ in range(bench.repeats)]
    for degree, agents in ((3, (0, 1)), (2, (2, 3))):
        held = Sample([max(turn[a] - idle[a] for a in agents) / (8 * _MILLION) for turn in turns])
        target = verdict(f"≤ {2 * degree + 6}", held.median <= 2 * degree + 6)
        work = f"its peak memory above that at d = 4, degree {degree}"
        row(work, f"{held.text('{:.1f}'.format)} replicas", target=target)


def six_digits(bench: Bench) -> None:
    ring = bench.assembly(16, 1, "ring", assembly={"method": "chebyshev", "tolerance": 1e-6})
    needed = dli.plan(ring).rounds_needed
    plain, fewer = needed["dli"] or 0, needed["chebyshev"] or 0

    def seconds(*flags: str) -> float:
        return float(bench.run(ring, *flags)["seconds"])

    placements = {"one process per agent": ((), 30), "two workers": (("--workers=2",), 200)}
    ours = {
        (name, barrier): partial(seconds, *flags, f"runtime.barrier={barrier}")
        for name, (flags, _) in placements.items()
        for barrier in _BARRIERS
    }
    seen = bench.interleave(ours | {"DISROPT": lambda: plain * peer("disropt", "16", 16, plain)})
    for name, barrier in ours:
        work = f"six digits on a ring of 16, {fewer} rounds of `chebyshev`, {name}"
        against, most = f"DISROPT, {plain:,} plain rounds", 1 / placements[name][1]
        compare(
            f"{work}, `barrier: {barrier}`", seen[name, barrier], against, seen["DISROPT"], most
        )


def ring_of_64(bench: Bench) -> None:
    ring = bench.assembly(64, 1, "ring", control={"steps": 100})
    ours = partial(bench.round_seconds, ring, "--workers=2")
    seen = bench.interleave(
        {barrier: partial(ours, f"runtime.barrier={barrier}") for barrier in _BARRIERS}
        | {"mpi4py": partial(peer, "mpi4py", "64", 64, 200)}
    )
    for barrier in _BARRIERS:
        work = f"a round on a ring of 64, two workers, `barrier: {barrier}`"
        compare(work, seen[barrier], "mpi4py, 64 ranks", seen["mpi4py"], 1 / 4)


def start_up(bench: Bench) -> None:
    def to_first_round() -> float:
        table, began = bench.path() / "steps.csv", time.perf_counter()
        one_round = "--set=assembly.rounds=1", "--set=control.steps=1"
        run = watching.start("run", PAPER_B, "--out", table.parent, *one_round)
        watching.wait_until(lambda: table.exists() and table.read_bytes().count(b"\n") > 1)
        seconds = time.perf_counter() - began
        run.wait()
        return seconds

    def five_imports() -> float:
        began = time.perf_counter()
        for process in [
            subprocess.Popen([sys.executable, "-c", "import numpy, grpc"]) for _ in range(5)
        ]:
            process.wait()
        return time.perf_counter() - began

    seen = bench.interleave({"dli": to_first_round, "imports": five_imports})
    against = "five processes that import numpy and grpc"
    compare("`dli run` to the end of its first round", seen["dli"], against, seen["imports"], 3)


def watched(bench: Bench) -> None:
    def round_seconds(watcher: bool) -> float:
        folder, page = bench.path(), watching.free_address()
        run = watching.start(
            "run", PAPER_B, "--out", folder, "--http", page, "--set=control.steps=200"
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        while watcher and run.poll() is None:
            # What the page asks for, as often as it does.
            with suppress(OSError), direct.open(f"http://{page}/view") as answer:
                answer.read()
            time.sleep(1)
        run.wait()
        return float(dli.load_run(folder).summary["seconds_per_round"])

    seen = bench.interleave({watcher: partial(round_seconds, watcher) for watcher in (True, False)})
    compare("a round while the live page is polled", seen[True], "unwatched", seen[False])
