"""How soon a run goes on after a restart, and whether restarts leak memory."""

import socket
import time

from benchmarks import watching
from benchmarks.harness import Bench, Sample, row, verdict
from dli.numerics.formatting import volume
from dli.runtime.address import Address

_RESTARTS, _WARM_UP_RESTARTS = 100, 10
_ROUNDS, _ROUNDS_A_STEP = 200_000, 100


def recovery(bench: Bench) -> None:
    """The middle agent of three is killed. One neighbour dials it, and one is dialled."""
    path = bench.assembly(
        3,
        10,
        "path",
        assembly={"rounds": _ROUNDS_A_STEP},
        control={"steps": "forever"},
        runtime={"barrier": "step"},
    )
    with watching.cluster(path, bench.path(), "012") as cluster:
        survivors = {"the orchestrator": cluster.orchestrator} | {
            f"agent {name}": cluster.agents[name] for name in "02"
        }
        watching.wait_until(cluster.recorded_bytes)
        resumed, warm = [], {}
        for restart in range(_WARM_UP_RESTARTS + _RESTARTS):
            if restart == _WARM_UP_RESTARTS:
                warm = {name: process.memory_info().rss for name, process in survivors.items()}
            goal = cluster.steps() + _ROUNDS // _ROUNDS_A_STEP // _RESTARTS
            while cluster.steps() < goal:
                time.sleep(0.05)
            resumed.append(_restart(cluster))
        slowest = verdict("all within 2 s", max(resumed) <= 2)
        row(
            "from a restarted agent listening to the next commit",
            Sample(resumed).text(),
            target=slowest,
        )
        for name, process in survivors.items():
            now = process.memory_info().rss
            row(
                f"memory of {name} after {_ROUNDS:,} rounds and {_RESTARTS} restarts",
                volume(now),
                f"after warm-up: {volume(warm[name])}",
                f"{now / warm[name] - 1:+.1%}",
                verdict("≤ +10%", now <= 1.1 * warm[name]),
            )


def _restart(cluster: watching.Cluster) -> float:
    cluster.agents["1"].kill()
    cluster.agents["1"].wait()
    address = watching.free_address()
    cluster.agents["1"] = cluster.agent("1", f"--listen={address}")

    def listening() -> bool:
        with socket.socket() as probe:
            return not probe.connect_ex(Address.parse(address, "address"))

    watching.wait_until(listening)
    began, recorded = time.perf_counter(), cluster.recorded_bytes()
    watching.wait_until(lambda: cluster.recorded_bytes() > recorded)
    return time.perf_counter() - began
