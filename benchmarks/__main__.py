"""python -m benchmarks [NAME...] [--repeats N]. Prints Markdown, one row per comparison."""

import argparse
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from dli.numerics.blas import start_with_one_thread

start_with_one_thread()

from benchmarks import (  # noqa: E402 (after the line above)
    asynchronous,
    at_delay,
    closed_loops,
    faults,
    hard,
    latency,
    rounds,
    scale,
    solving,
)
from benchmarks.harness import Bench  # noqa: E402

SUITES = {
    "opf": hard.power_flow,
    "programmes": hard.programmes,
    "days": hard.schedules,
    "bytes": hard.bytes_,
    "fleets": hard.fleets,
    "samples": closed_loops.samples,
    "shares": closed_loops.seeded_shares,
    "steps": solving.steps,
    "peers": solving.against_peers,
    "emulated": at_delay.emulated,
    "disropt": at_delay.disropt,
    "rounds": rounds.small_rounds,
    "large": rounds.large_rounds,
    "digits": rounds.six_digits,
    "ring64": rounds.ring_of_64,
    "startup": rounds.start_up,
    "watched": rounds.watched,
    "thousand": scale.thousand_agents,
    "simulator": scale.experiment_c,
    "growth": scale.growth,
    "flooding": scale.flooding,
    "spectrum": scale.spectrum,
    "orchestrator": scale.orchestrator_limit,
    "processes": scale.many_processes,
    "latency": latency.delays,
    "wide": latency.wide_area,
    "recovery": faults.recovery,
    "asynchronous": asynchronous.deadlines,
    "rough": asynchronous.dispatch,
    "cloud": asynchronous.cloud,
    "schedules": asynchronous.seeded_schedules,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SUITES))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--programmes", type=Path, metavar="FOLDER", help="of .mat files")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - SUITES.keys():
        parser.error(f"no benchmark {unknown.pop()!r}; choose from {', '.join(SUITES)}")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("grpcio", "numpy", "disropt", "mpich")
    )
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(libraries)
    print(f"Medians of {arguments.repeats}, interleaved, with the least and the most.\n")
    print("| work | dli | against | ratio | target |\n| --- | --- | --- | --- | --- |")
    for name in arguments.names or SUITES:
        with tempfile.TemporaryDirectory(prefix="dli-bench-") as scratch:
            SUITES[name](Bench(Path(scratch), arguments.repeats, arguments.programmes))


main()
