"""Runs an orchestrator in this process, for `dli orchestrator`, `dli run` and `dli sweep`."""

import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from dli import identity
from dli.address import Address
from dli.certificate.plan import Plan, plan
from dli.errors import InputError
from dli.pages import PageServer
from dli.scenario import Scenario
from dli.wire.transport import Transport
from dli_cli import loop
from dli_cli.progress import StepProgress
from orchestrator.journal import Journal
from orchestrator.service import Doorway, Orchestrator

# Where `dli status` looks unless it is told otherwise.
USUAL_PAGE = Address("127.0.0.1", 7080)

# Starts agents, given the orchestrator, its address, the run's folder and a way to tell the user.
Launcher: TypeAlias = Callable[
    [Orchestrator, Address, Path, Callable[[str], None]], AbstractAsyncContextManager[object]
]


@dataclass(frozen=True)
class Coordination:
    scenario: Scenario
    listen: str
    out: Path | None = None
    # "auto": the usual port on loopback, or any if that is taken.
    http: str | None = None
    tls: Path | None = None
    insecure: bool = False
    # Whether a run that is in `out` already is taken up rather than refused.
    resume: bool = False
    # No progress bar and no addresses; waits and faults are still told.
    quiet: bool = False
    join_timeout_seconds: float | None = None
    launcher: Launcher | None = None
    # For run.json.
    facts: Mapping[str, object] = field(default_factory=dict)

    def run(self) -> dict[str, Any]:
        """Coordinate the run to its end, and return the summary."""
        # A user's problem may print, and standard output is for results alone.
        with redirect_stdout(sys.stderr):
            return loop.run(self._coordinate(plan(self.scenario)))

    async def _coordinate(self, settled: Plan) -> dict[str, Any]:
        scenario = self.scenario
        async with AsyncExitStack() as stack:
            listen = Address.parse(self.listen, "--listen")
            doorway = await stack.enter_async_context(Doorway.at(listen, self._transport()))
            if pages := self._pages():
                stack.callback(pages.stop)
            journal = Journal(scenario, settled, self.out, self.facts, self.resume)
            stack.callback(journal.close)
            if summary := journal.finished_summary():
                return summary
            done = journal.checkpoint.ledger.totals.steps
            progress = StepProgress(
                scenario.name, settled.settings.steps, done, shown=not self.quiet
            )
            patience = self.join_timeout_seconds or scenario.join_timeout_seconds
            start_up = patience / 3 if self.launcher else 0.0
            orchestrator = Orchestrator(journal, progress, patience, start_up)
            loop.on_signals(lambda: orchestrator.end("interrupted", "stopped by a signal"))
            if self.launcher:
                agents = self.launcher(orchestrator, doorway.address, journal.folder, progress.say)
                await stack.enter_async_context(agents)
            elif not self.quiet:
                progress.say(f"listening for agents on {doorway.address}")
            if pages:
                pages.routes = orchestrator.routes()
                if not self.quiet:
                    progress.say(f"live page: http://{pages.address}/")
            with progress:
                return await orchestrator.run(doorway)

    def _transport(self) -> Transport:
        transport = Transport.of(self.tls, self.insecure, self.scenario.spec.runtime.timeout)
        if transport.credentials and identity.ORCHESTRATOR not in transport.credentials.names:
            raise InputError("is not the orchestrator's folder from `dli certs`", file=self.tls)
        return transport

    def _pages(self) -> PageServer | None:
        if self.http != "auto":
            return PageServer(Address.parse(self.http, "--http")) if self.http else None
        try:
            return PageServer(USUAL_PAGE)
        except InputError:
            return PageServer(USUAL_PAGE._replace(port=0))
