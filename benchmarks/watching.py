"""Processes that a benchmark starts by hand, so that it can watch their memory or kill them."""

import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from benchmarks.harness import DLI


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return "{}:{}".format(*server.getsockname())


def wait_until(condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} never held")
        time.sleep(0.005)


def start(*arguments: object) -> psutil.Popen:
    quiet = subprocess.DEVNULL
    # In a session of its own, as under `dli run`, so Linux gives it its own share of CPU.
    return psutil.Popen(
        [*DLI, *map(str, arguments)], stdout=quiet, stderr=quiet, start_new_session=True
    )


def peak_bytes(processes: Sequence[psutil.Popen]) -> list[int]:
    """Waits for the processes to end, and gives the most memory that each held.

    It is read from /proc while they live: the figure that `wait` gives starts at the parent's.
    """
    peaks = [0] * len(processes)
    while any(process.poll() is None for process in processes):
        for at, process in enumerate(processes):
            with suppress(OSError, IndexError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peaks[at] = 1024 * int(status.split("VmHWM:")[1].split()[0])
        time.sleep(0.01)
    if any(process.returncode for process in processes):
        raise RuntimeError(f"a run failed: {[process.returncode for process in processes]}")
    return peaks


class Cluster:
    """An orchestrator and a process for each of `ids`."""

    def __init__(self, scenario: Path, folder: Path, ids: Sequence[str]) -> None:
        self._scenario, self._folder, self._address = scenario, folder, free_address()
        self.orchestrator = self._orchestrator()
        self.agents = {name: self.agent(name) for name in ids}

    def _orchestrator(self) -> psutil.Popen:
        flags = f"--listen={self._address}", f"--out={self._folder / 'run'}"
        return start("orchestrator", self._scenario, *flags)

    def restart_orchestrator(self, after_seconds: float) -> None:
        self.orchestrator.kill()
        self.orchestrator.wait()
        time.sleep(after_seconds)
        self.orchestrator = self._orchestrator()

    def agent(self, name: str, *flags: str) -> psutil.Popen:
        places = f"--orchestrator={self._address}", f"--state={self._folder / name}"
        return start("agent", self._scenario, f"--id={name}", "--http=127.0.0.1:0", *places, *flags)

    def recorded_bytes(self) -> int:
        """Grows with every committed step."""
        table = self._folder / "run/steps.csv"
        return table.stat().st_size if table.exists() else 0

    def steps(self) -> int:
        return (self._folder / "run/steps.csv").read_bytes().count(b"\n") - 1


@contextmanager
def cluster(scenario: Path, folder: Path, ids: Sequence[str]) -> Iterator[Cluster]:
    running = Cluster(scenario, folder, ids)
    try:
        yield running
    finally:
        for process in (running.orchestrator, *running.agents.values()):
            if process.poll() is None:
                process.kill()
                process.wait()
