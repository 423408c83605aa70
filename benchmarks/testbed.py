"""A trial whose delay is not dli's own: `python -m benchmarks.testbed`, as root.

Five network namespaces stand for five hosts, and a sixth holds the switch between them. Each
host's packets pass through VDE's wirefilter, which delays them. The processes are started from
the `dli deploy hosts` bundle, with mutual TLS, and the scenario has no `network:` section.
"""

import argparse
import itertools
import json
import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import dli
from dli.record.files import to_csv
from dli.runtime.address import Address
from dli_cli.deploy.hosts import folder_of, write_hosts


@dataclass(frozen=True)
class Host:
    name: str
    number: int
    # Added to each packet that leaves or reaches this host.
    delay_ms: int
    announces_ipv6: bool = False

    @property
    def ipv4(self) -> str:
        return f"10.77.0.{self.number}"

    @property
    def ipv6(self) -> str:
        return f"fd77::{self.number}"

    @property
    def address(self) -> str:
        return self.ipv6 if self.announces_ipv6 else self.ipv4


LEADER = Host("orchestrator", 1, 5)
AGENTS = (Host("a", 2, 5), Host("b", 3, 10), Host("c", 4, 15, True), Host("d", 5, 25))
HOSTS = (LEADER, *AGENTS)
EDGES = tuple(zip(AGENTS, (*AGENTS[1:], AGENTS[0]), strict=True))
ROUNDS = 20
# How far an exported round trip may lie from ping's, as a share of ping's.
TOLERANCE = 0.1
_PROGRAMS = ("ip", "ping", "vde_switch", "wirefilter")
_PATIENCE_SECONDS = 60.0
_METRICS = "127.0.0.1:7081"
_FETCH = f"""import http.client
agent = http.client.HTTPConnection("{_METRICS}")
agent.request("GET", "/metrics")
print(agent.getresponse().read().decode())
"""


class TrialError(Exception):
    """The trial could not be carried out."""


@dataclass(frozen=True)
class RoundTrip:
    """In milliseconds, as the first host sees it."""

    edge: str
    added_ms: float
    ping_ms: float
    exported_ms: float


@dataclass(frozen=True)
class Result:
    barrier: str
    same_bits: bool
    recoveries: int
    seconds_per_round: float
    # The simulator's, given the round trips that ping measured.
    forecast_per_round: float


class Lab:
    """The namespaces and all that runs in them, which go when `stack` is closed."""

    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self._stack = stack
        self._folder = folder
        self._prefix = f"dli-{secrets.token_hex(3)}"
        self._logs = itertools.count()

    def build(self) -> None:
        for place in ("switch", *(host.name for host in HOSTS)):
            namespace = f"{self._prefix}-{place}"
            _call(["ip", "netns", "add", namespace])
            self._stack.callback(_call, ["ip", "netns", "delete", namespace])
        self._ip("switch", "link add core up type bridge")
        for host in HOSTS:
            self._plug_in(host)

    def call(self, place: str, *command: object) -> str:
        return _call(self._inside(place, command))

    def start(self, place: str, *command: object) -> Callable[[], bool]:
        """Returns a check that raises TrialError, with the process's words, once it has ended."""
        log = self._folder / f"{next(self._logs)}.log"
        with log.open("w") as output:
            # VDE's programs end when their input does, so the pipe is held open.
            process = subprocess.Popen(
                self._inside(place, command), stdin=subprocess.PIPE, stdout=output, stderr=output
            )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)

        def running() -> bool:
            if process.poll() is not None:
                raise TrialError(f"{command[0]} ended on {place}:\n{log.read_text()}")
            return True

        return running

    def _plug_in(self, host: Host) -> None:
        """host - veth - its own bridge - tap - wirefilter - tap - the core bridge."""
        veth, bridge, near, far = (f"{part}{host.number}" for part in ("v", "br", "near", "far"))
        self._ip(
            "switch",
            f"link add {bridge} up type bridge",
            f"link add {veth} type veth peer name eth0 netns {self._prefix}-{host.name}",
            *(f"tuntap add {tap} mode tap" for tap in (near, far)),
            *(f"link set {port} master {bridge} up" for port in (veth, near)),
            f"link set {far} master core up",
        )
        self._ip(
            host.name,
            f"address add {host.ipv4}/24 dev eth0",
            f"address add {host.ipv6}/64 dev eth0 nodad",
            *(f"link set {device} up" for device in ("lo", "eth0")),
        )
        hub = self._folder / f"hub{host.number}"
        running = self.start("switch", "vde_switch", "--hub", "--tap", near, "--sock", hub)
        _wait_for(lambda: running() and (hub / "ctl").exists(), "vde_switch")
        running = self.start(
            "switch", "wirefilter", "-v", f"{hub}:tap://{far}", "-d", host.delay_ms
        )
        _wait_for(lambda: running() and "LOWER_UP" in self._ip("switch", f"link show {far}"), far)

    def _ip(self, place: str, *lines: str) -> str:
        return _call(["ip", "-netns", f"{self._prefix}-{place}", "-batch", "-"], "\n".join(lines))

    def _inside(self, place: str, command: Sequence[object]) -> list[str]:
        # The bundle's scripts find this Python's dli.
        path = f"PATH={Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        return ["ip", "netns", "exec", f"{self._prefix}-{place}", "env", path, *map(str, command)]


def _call(command: Sequence[str], text: str = "") -> str:
    done = subprocess.run(command, input=f"{text}\n", capture_output=True, text=True)
    if done.returncode:
        raise TrialError(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def _wait_for(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TrialError(f"{what} did not come up")
        time.sleep(0.02)


def trial(steps: int) -> tuple[list[RoundTrip], list[Result]]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="dli-")))
        lab = Lab(stack, folder)
        lab.build()
        pings = _ping_all(lab)
        scenario = _write_scenario(folder, steps, pings)
        write_hosts(dli.load(scenario), folder, orchestrator=LEADER.address, tls=True)
        for host in AGENTS:
            script = folder / folder_of(host.address) / f"agent-{host.name}.sh"
            lab.start(host.name, script, "--stay", f"--http={_METRICS}")
        results = [_run(lab, scenario, "round")]
        # Like for like: dli exports the least of ten probes, a second apart, among the run's
        # traffic. A step takes about a second.
        with ThreadPoolExecutor(len(EDGES)) as pool:
            beside = [pool.submit(_ping, lab, a, b, min(steps, 10), 1.0) for a, b in EDGES]
            results.append(_run(lab, scenario, "step"))
        pinged = zip(EDGES, beside, strict=True)
        return [_round_trip(lab, a, b, ping.result()) for (a, b), ping in pinged], results


def _ping(lab: Lab, a: Host, b: Host, count: int, gap_seconds: float) -> float:
    """The least round trip, in ms."""
    said = lab.call(a.name, "ping", "-q", f"-c{count}", f"-i{gap_seconds}", "-w30", b.address)
    return float(re.findall(r"= ([\d.]+)/", said)[0])


def _ping_all(lab: Lab) -> dict[tuple[Host, Host], float]:
    pairs = list(itertools.permutations(HOSTS, 2))
    with ThreadPoolExecutor(len(pairs)) as pool:
        times = pool.map(lambda pair: _ping(lab, pair[0], pair[1], 10, 0.2), pairs)
        return dict(zip(pairs, times, strict=True))


def _write_scenario(folder: Path, steps: int, pings: dict[tuple[Host, Host], float]) -> Path:
    rows = [[a.name, *(pings.get((a, b), 0) for b in HOSTS)] for a in HOSTS]
    (folder / "ping.csv").write_text(to_csv(["ms", *(host.name for host in HOSTS)], rows))
    random = np.random.default_rng(0)
    coupling = random.normal(size=(8, 8))
    scenario = {
        "agents": [
            {"id": host.name, "size": 2, "address": str(Address(host.address, 7001))}
            for host in AGENTS
        ],
        "graph": {"edges": [[a.name, b.name] for a, b in EDGES]},
        "problem": {
            "kind": "affine",
            "matrix": (coupling @ coupling.T / 8 + np.eye(8)).tolist(),
            "offset": random.normal(size=8).tolist(),
            "lower": -1,
            "upper": 1,
        },
        "assembly": {"rounds": ROUNDS},
        "control": {"steps": steps, "eta": 0.05},
        "runtime": {"join_timeout": _PATIENCE_SECONDS},
    }
    (folder / "testbed.yaml").write_text(json.dumps(scenario))
    return folder / "testbed.yaml"


def _run(lab: Lab, scenario: Path, barrier: str) -> Result:
    out = scenario.with_name(barrier)
    script = scenario.parent / folder_of(LEADER.address) / "orchestrator.sh"
    lab.call(LEADER.name, script, f"--set=runtime.barrier={barrier}", f"--out={out}")
    run = dli.load_run(out)
    twin = dli.simulate(
        dli.load(scenario, {"runtime.barrier": barrier, "network.matrix": "ping.csv"})
    )
    pairs = ((run.u, twin.u), (run.replicas, twin.replicas))
    same = all(a is not None and b is not None and a.tobytes() == b.tobytes() for a, b in pairs)
    measured, forecast = (each.summary["seconds_per_round"] for each in (run, twin))
    return Result(barrier, same, run.summary["recoveries"], measured, forecast)


def _round_trip(lab: Lab, a: Host, b: Host, ping_ms: float) -> RoundTrip:
    families = text_string_to_metric_families(lab.call(a.name, sys.executable, "-Ic", _FETCH))
    [seconds] = [
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == "dli_edge_round_trip_seconds" and sample.labels["dst"] == b.name
    ]
    return RoundTrip(f"{a.name} – {b.name}", 2 * (a.delay_ms + b.delay_ms), ping_ms, 1e3 * seconds)


def tables(trips: Sequence[RoundTrip], results: Sequence[Result]) -> str:
    lines = ["| edge | added round trip | ping | exported by dli |", "| --- | ---: | ---: | ---: |"]
    lines += [
        f"| {t.edge} | {t.added_ms:.0f} ms | {t.ping_ms:.1f} ms | {t.exported_ms:.1f} ms |"
        for t in trips
    ]
    lines += ["", "| barrier | the simulator's bits | a round | forecast from ping |"]
    lines += ["| --- | --- | ---: | ---: |"]
    lines += [
        f"| {r.barrier} | {'yes' if r.same_bits else 'NO'} | {1e3 * r.seconds_per_round:.1f} ms "
        f"| {1e3 * r.forecast_per_round:.1f} ms |"
        for r in results
    ]
    return "\n".join(lines)


def faults(trips: Sequence[RoundTrip], results: Sequence[Result]) -> list[str]:
    return [
        *(f"barrier {r.barrier}: not the simulator's bits" for r in results if not r.same_bits),
        *(f"barrier {r.barrier}: {r.recoveries} recoveries" for r in results if r.recoveries),
        *(
            f"edge {t.edge}: the exported round trip is over {TOLERANCE:.0%} from ping's"
            for t in trips
            if abs(t.exported_ms - t.ping_ms) > TOLERANCE * t.ping_ms
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=12, help=f"of {ROUNDS} rounds, in each run")
    steps = parser.parse_args().steps
    if os.geteuid() or not all(map(shutil.which, _PROGRAMS)):
        sys.exit("run as root, with iproute2, iputils-ping, vde-switch and vde-wirefilter")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        trips, results = trial(steps)
    except (TrialError, dli.InputError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    print(tables(trips, results))
    sys.exit("\n".join(faults(trips, results)) or 0)


if __name__ == "__main__":
    main()
