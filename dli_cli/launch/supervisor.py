"""The agents and the plant of `dli run`: started, started again when they die, and seen off."""

import asyncio
import os
import signal
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path

from dli.errors import listing
from dli.record import files
from dli.runtime import open_files
from dli.runtime.address import Address, loopback, reserved_port
from dli.scenario import Scenario, saving
from dli_cli import signals
from dli_cli.launch import forking
from dli_cli.launch.scheduling import share_cores
from dli_cli.main import INTERRUPTED
from orchestrator.service import OrchestratorService

# A process is started again this many times in a row without a step being committed.
RESTARTS = 3
# An agent may need 3 s of this to write its device's fallback.
_EXIT_SECONDS = 4.0
_ADDRESS = struct.Struct("256p")
# The user's own settings for `dli agent`, which are not meant for these.
_FLAGS = {
    f"DLI_{flag}" for flag in ("LISTEN", "ADVERTISE", "TLS", "STAY", "CONTROLLER", "SET", "PLANT")
}


@dataclass
class _Process:
    """A group of agents, or with none, the plant."""

    agents: Sequence[int]
    ids: Sequence[str]
    # The process watches the read end, and stops when this one is gone, however it went.
    lifeline: tuple[int, int] = field(default_factory=os.pipe)
    child: "subprocess.Popen[bytes] | forking.Fork | None" = None
    restarts: int = 0
    steps_at_restart: int = 0


class Supervisor:
    """Make it before the event loop starts, and `close` it after that has ended.

    Each process has a session of its own, so a terminal's Ctrl-C reaches the orchestrator alone.
    Ctrl-Z is passed on to them.
    """

    def __init__(
        self,
        scenario: Scenario,
        assignments: Sequence[str],
        groups: Sequence[Sequence[int]],
        join_timeout_seconds: float,
        folder: Path,
    ) -> None:
        self._scenario = scenario
        # The run's own copy is safe from edits, but a user's code may need more than it carries.
        self._scenario_arguments = [str(folder.absolute() / saving.FILE)]
        serves_plant = scenario.has_plant_process
        self._has_user_code = scenario.runs_user_code or serves_plant
        if scenario.path and self._has_user_code:
            self._scenario_arguments = [
                str(scenario.path.absolute()),
                *(f"--set={a}" for a in assignments),
            ]
        self._join_timeout_seconds = join_timeout_seconds
        self._state = folder / files.AGENTS_STATE
        open_files.raise_limit()
        self._processes = [_Process(group, scenario.graph.names(group)) for group in groups]
        self._held = ExitStack()
        self._plant = self._held.enter_context(reserved_port()) if serves_plant else None
        if self._plant:
            self._processes.insert(0, _Process((), ()))
        self._schedule(0, None)
        # What a user's code has opened or seeded must not be shared between agents.
        if forking.is_safe() and not self._has_user_code:
            self._fork_all()
        self._held.enter_context(
            signals.pausing(lambda: [each.child.pid for each in self._processes if each.child])
        )

    async def supervise(
        self, orchestrator: OrchestratorService, address: Address, say: Callable[[str], None]
    ) -> None:
        """Send the agents to `address`, and look after them until the run ends."""
        for process in self._processes:
            if process.child:
                os.write(process.lifeline[1], _ADDRESS.pack(str(address).encode()))
        while not orchestrator.closed:
            for process in self._processes:
                if process.agents and not orchestrator.needs(process.agents):
                    continue
                if process.child is None and process.restarts <= RESTARTS:
                    self._spawn(process, address)
                elif process.child and (status := process.child.poll()) is not None:
                    self._answer_death(process, status, orchestrator, say)
            await asyncio.sleep(0.05)

    def close(self) -> None:
        self._held.close()
        for process in self._processes:
            for end in process.lifeline:
                os.close(end)
        children = [process.child for process in self._processes if process.child]
        deadline = time.monotonic() + _EXIT_SECONDS + 0.1 * len(children)
        try:
            while time.monotonic() < deadline and any(child.poll() is None for child in children):
                time.sleep(0.005)
        finally:
            for child in children:
                _end(child)

    def _answer_death(
        self,
        process: _Process,
        status: int,
        orchestrator: OrchestratorService,
        say: Callable[[str], None],
    ) -> None:
        assert process.child
        _end(process.child)
        process.child = None
        if orchestrator.steps > process.steps_at_restart:
            process.restarts = 0
        how = f"was killed by {signals.name_of(-status)}" if status < 0 else f"exited with {status}"
        who = f"agent {listing(map(repr, process.ids), 3)}" if process.ids else "the plant"
        death = f"{who} {how}"
        process.restarts += 1
        if process.restarts <= RESTARTS:
            process.steps_at_restart = orchestrator.steps
            say(f"{death}; starting it again")
        elif self._scenario.spec.runtime.on_loss == "wait" or not process.ids:
            orchestrator.end(
                "failed", f"{death}, {RESTARTS + 1} times at step {orchestrator.steps}"
            )

    def _spawn(self, process: _Process, orchestrator: Address) -> None:
        # A fork that died young may have left the address unread, which would look like the end.
        for end in process.lifeline:
            os.close(end)
        process.lifeline = os.pipe()
        # -P keeps the working folder, where a user may have an `orchestrator.py`, off the path.
        command = [sys.executable, "-P", "-m", "dli_cli", *self._arguments(process, orchestrator)]
        process.child = subprocess.Popen(
            [*command, f"--state={self._state}", f"--http={loopback()}", *self._scenario_arguments],
            stdin=process.lifeline[0],
            stdout=2,
            env={name: value for name, value in os.environ.items() if name not in _FLAGS},
            start_new_session=True,
        )
        self._schedule(process.child.pid, process)

    def _arguments(self, process: _Process, orchestrator: Address) -> list[str]:
        if not process.ids:
            return ["plant", f"--listen={self._plant}", "--launched"]
        return [
            "agent",
            *(f"--id={name}" for name in process.ids),
            f"--orchestrator={orchestrator}",
            *([f"--plant={self._plant}"] if self._plant else []),
            f"--launched={self._join_timeout_seconds}",
        ]

    def _schedule(self, pid: int, process: _Process | None) -> None:
        # A user's code may load the agents unevenly, so the kernel should be free to move them.
        if not self._has_user_code:
            place = self._processes.index(process) if process else None
            share_cores(pid, place, len(self._processes))

    def _fork_all(self) -> None:
        from agent_service.service import AgentOptions
        from dli_cli.launch.agent_process import host

        def serve(ids: Sequence[str]) -> int:
            # The orchestrator can't listen until all are forked, so the lifeline says where.
            address = os.read(0, _ADDRESS.size)
            if not address:
                return INTERRUPTED
            options = AgentOptions(
                ids,
                _ADDRESS.unpack(address)[0].decode(),
                state=self._state,
                http=str(loopback()),
                join_timeout_seconds=self._join_timeout_seconds,
            )
            return host(self._scenario, options, None, launched=True)

        if any(len(process.ids) > 1 for process in self._processes):
            import_module("scipy.sparse")
        for process in self._processes:
            title = " ".join(["dli agent", *(f"--id={name}" for name in process.ids[:8])])
            process.child = forking.Fork(partial(serve, process.ids), title, process.lifeline[0])
            self._schedule(process.child.pid, process)


def _end(child: "subprocess.Popen[bytes] | forking.Fork") -> None:
    """Kill the process, and any solver or other program that a user's code has started in it."""
    child.kill()
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGKILL)
    child.wait()
