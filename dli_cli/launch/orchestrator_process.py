"""Runs an orchestrator in this process, for `dli orchestrator`, `dli run` and `dli sweep`."""

import asyncio
import sys
from collections.abc import Awaitable, Callable, Mapping
from contextlib import ExitStack, closing, redirect_stdout
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, cast

from dli.certificate.plan import work_out
from dli.certificate.statements import needless_rounds
from dli.errors import InputError
from dli.runtime import identity, open_files
from dli.runtime.address import Address, loopback
from dli.runtime.http_server import PageServer
from dli.runtime.memory_budget import require_memory
from dli.scenario import Scenario
from dli.wire.transport import Transport
from dli_cli import signals
from dli_cli.launch import event_loop
from dli_cli.launch.supervisor import Supervisor
from dli_cli.terminal.progress import StepProgress
from orchestrator.run_store import RunStore, as_begun, began_with_exact_spectrum
from orchestrator.service import OrchestratorService

# Where `dli status` looks unless it is told otherwise.
_USUAL_PAGE_PORT = 7080


@dataclass(frozen=True)
class OrchestratorProcess:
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
    # Starts the agents' processes, given the run's folder.
    supervisor: Callable[[Path], Supervisor] | None = None
    # Tells the agents the address that was bound, and returns when the run has closed at latest.
    announce: Callable[[OrchestratorService, Address], Awaitable[None]] | None = None
    # For run.json.
    facts: Mapping[str, object] = field(default_factory=dict)

    def run(self) -> dict[str, Any]:
        """Coordinate the run to its end, and return the summary."""
        with ExitStack() as stack:
            # A user's problem may print, and standard output is for results alone.
            stack.enter_context(redirect_stdout(sys.stderr))
            scenario = (
                as_begun(self.scenario, self.out) if self.resume and self.out else self.scenario
            )
            # All that can be wrong with the input comes before the folder and the processes.
            if self.scenario.spec.runtime.telemetry == "full":
                # The last step's reports, and the next step's as they arrive.
                require_memory(scenario, len(scenario.ids), copies=3)
            dense = bool(self.resume and self.out and began_with_exact_spectrum(self.out))
            settled, transport = work_out(scenario, dense=dense), self._transport()
            listen = Address.parse(self.listen, "--listen")
            transport.check(listen)
            if pages := self._pages():
                stack.callback(pages.stop)
            run_store = RunStore(scenario, settled, self.out, self.facts, self.resume)
            stack.callback(run_store.close)
            if summary := run_store.finished_summary():
                return summary
            if not self.quiet and (note := needless_rounds(settled)):
                print(f"note: {note}", file=sys.stderr)
            supervisor = self.supervisor and stack.enter_context(
                closing(self.supervisor(run_store.folder))
            )
            return event_loop.run(self._coordinate(run_store, listen, transport, pages, supervisor))

    async def _coordinate(
        self,
        run_store: RunStore,
        listen: Address,
        transport: Transport,
        pages: PageServer | None,
        supervisor: Supervisor | None,
    ) -> dict[str, Any]:
        ledger = run_store.checkpoint.ledger
        progress = StepProgress(
            self.scenario.name, ledger.settings.steps, ledger.totals.steps, shown=not self.quiet
        )
        join_timeout = self.join_timeout_seconds or self.scenario.join_timeout_seconds
        orchestrator = OrchestratorService(
            run_store, progress, join_timeout, join_timeout / 3 if supervisor else 0.0
        )
        async with orchestrator.listening(listen, transport) as address:
            if not (supervisor or self.quiet):
                progress.say(f"listening for agents on {address}")
            if pages:
                pages.serve(orchestrator.routes())
                page = pages.address
                page = loopback(page.port) if page.is_wildcard else page
                progress.say(f"live page: http://{page}/")
            stop = partial(orchestrator.end, "interrupted", "stopped by a signal")
            with progress, signals.calling(stop):
                duties: list[Awaitable[None]] = [self._guard_open_files(orchestrator)]
                if supervisor:
                    duties.append(supervisor.supervise(orchestrator, address, progress.say))
                if self.announce:
                    duties.append(self.announce(orchestrator, address))
                summary, *_ = await asyncio.gather(orchestrator.run(), *duties)
                return cast(dict[str, Any], summary)

    async def _guard_open_files(self, orchestrator: OrchestratorService) -> None:
        """End the run before the files run out, after which gRPC ignores callers or crashes.

        It cannot be refused at the start, since the agents may share a few processes.
        """
        limit, needed = open_files.raise_limit(), len(self.scenario.ids) + open_files.OWN_FILES
        while limit < needed and not orchestrator.closed:
            if open_files.running_out():
                orchestrator.end(
                    "failed",
                    f"the orchestrator has reached its limit of {limit:,} open files; raise the "
                    f"hard limit to {needed:,} (`ulimit -Hn`, or LimitNOFILE under systemd), or "
                    "pack the agents into fewer processes",
                )
                return
            await asyncio.sleep(0.02)

    def _transport(self) -> Transport:
        transport = Transport.of(self.tls, self.insecure, self.scenario)
        if transport.credentials and identity.ORCHESTRATOR not in transport.credentials.names:
            raise InputError("is not the orchestrator's folder from `dli certs`", file=self.tls)
        return transport

    def _pages(self) -> PageServer | None:
        if self.http != "auto":
            return PageServer(Address.parse(self.http, "--http")) if self.http else None
        try:
            return PageServer(loopback(_USUAL_PAGE_PORT))
        except InputError:
            return PageServer(loopback())
