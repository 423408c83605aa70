"""A whole run on this machine: this process is the orchestrator, and starts the agents' own."""

import asyncio
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dli.address import Address
from dli.errors import listing
from dli.memory import require_memory
from dli.placement import pack
from dli.scenario import Scenario
from dli_cli.coordination import Coordination
from dli_cli.options import load_scenario
from orchestrator.service import Orchestrator

# Below the run's folder: each group's saved state, and under `telemetry: scalars` its result.
AGENTS_FOLDER = "agents"
# A process is started again this many times in a row without a step being committed.
RESTARTS = 3
# Starting Python many times over on a small machine is slow, and no fault.
_START_SECONDS, _START_SECONDS_EACH = 60.0, 2.0
_EXIT_SECONDS = 3.0


def run_cluster(
    path: Path,
    assignments: Sequence[str] = (),
    *,
    out: Path | None = None,
    workers: int | None = None,
    http: str | None = None,
    resume: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Run a scenario with these `--set` assignments, and return the summary."""
    scenario = load_scenario(path, assignments)
    groups = pack(scenario.graph, workers)
    require_memory(scenario, len(scenario.ids), processes=len(groups) + 1)
    patience = max(
        scenario.join_timeout_seconds, _START_SECONDS + _START_SECONDS_EACH * len(groups)
    )
    arguments = [str(path.absolute()), *(f"--set={assignment}" for assignment in assignments)]
    launcher = _Launcher(scenario, groups, [*arguments, f"--launched={patience}"])
    summary = Coordination(
        scenario,
        "127.0.0.1:0",
        out=out,
        http=http,
        resume=resume,
        quiet=quiet,
        join_timeout_seconds=patience,
        launcher=launcher.running,
        facts={"workers": workers},
    ).run()
    folder = Path(summary["folder"])
    # final.npz holds the same results.
    if summary["status"] in ("completed", "converged") and (folder / "final.npz").exists():
        shutil.rmtree(folder / AGENTS_FOLDER, ignore_errors=True)
    return summary


@dataclass(frozen=True)
class _Launcher:
    scenario: Scenario
    groups: Sequence[Sequence[int]]
    arguments: Sequence[str]

    @asynccontextmanager
    async def running(
        self, orchestrator: Orchestrator, address: Address, folder: Path, say: Callable[[str], None]
    ) -> AsyncIterator[None]:
        # -P keeps the working folder, where a user may have an `orchestrator.py`, off the path.
        command = [sys.executable, "-P", "-m", "dli_cli", "agent", *self.arguments]
        command += [f"--orchestrator={address}", f"--state={folder / AGENTS_FOLDER}"]
        command += ["--http=127.0.0.1:0"]
        # Agents watch the read end, and stop when this process is gone, however it went.
        lifeline, held = os.pipe()
        processes = [
            _Process(command, self.scenario.graph.names(group), lifeline) for group in self.groups
        ]
        watch = asyncio.create_task(_supervise(processes, orchestrator, say))
        try:
            yield
        finally:
            watch.cancel()
            os.close(held)
            os.close(lifeline)
            await _reap(processes)


class _Process:
    def __init__(self, command: Sequence[str], ids: Sequence[str], lifeline: int) -> None:
        self.name = listing(map(repr, ids), 3)
        self.restarts = self.steps_at_restart = 0
        self._command = [*command, *(f"--id={name}" for name in ids)]
        self._lifeline = lifeline
        self.start()

    def start(self) -> None:
        # Its own session keeps a terminal's Ctrl-C from it: the orchestrator ends the run.
        self.child = subprocess.Popen(
            self._command,
            stdin=self._lifeline,
            stdout=sys.__stderr__,
            env={name: value for name, value in os.environ.items() if name not in _AGENT_FLAGS},
            start_new_session=True,
        )


_AGENT_FLAGS = {
    f"DLI_{flag}" for flag in ("LISTEN", "ADVERTISE", "TLS", "STAY", "CONTROLLER", "SET")
}


async def _supervise(
    processes: Sequence[_Process], orchestrator: Orchestrator, say: Callable[[str], None]
) -> None:
    while True:
        await asyncio.sleep(0.05)
        for process in processes:
            status = process.child.poll()
            if status is None or orchestrator.ended:
                continue
            if orchestrator.steps > process.steps_at_restart:
                process.restarts = 0
            how = (
                f"was killed by {signal.Signals(-status).name}"
                if status < 0
                else f"exited with {status}"
            )
            if process.restarts < RESTARTS:
                process.restarts += 1
                process.steps_at_restart = orchestrator.steps
                say(f"agent {process.name} {how}; starting it again")
                process.start()
            elif orchestrator.waits_on_loss:
                tries = f"{RESTARTS + 1} times at step {orchestrator.steps}"
                orchestrator.end("failed", f"agent {process.name} {how}, {tries}")


async def _reap(processes: Sequence[_Process]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_EXIT_SECONDS):
            while any(process.child.poll() is None for process in processes):  # noqa: ASYNC110
                await asyncio.sleep(0.005)
    for process in processes:
        process.child.kill()
        process.child.wait()
