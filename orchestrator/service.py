"""The orchestrator on the network: feeds its state machine, and carries out what it asks."""

import asyncio
import json
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager, suppress
from itertools import count
from typing import TYPE_CHECKING, Any, Protocol

from dli.errors import PeerError, RunError
from dli.record.totals import Row
from dli.runtime.address import Address
from dli.runtime.http_server import Page, Route, monitoring_routes
from dli.runtime.timeouts import TICK_SECONDS
from dli.wire.messages import parse
from dli.wire.stream import SHUTDOWN_SECONDS, Stream
from dli.wire.transport import JOIN, Names, Transport, stream_method
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator import actions as do
from orchestrator.asynchronous import AsynchronousOrchestrator
from orchestrator.barrier.machine import BarrierOrchestrator
from orchestrator.live import Live
from orchestrator.machine import OrchestratorMachine, Process
from orchestrator.run_store import RunStore

if TYPE_CHECKING:
    from prometheus_client import Metric


class Watcher(Protocol):
    def step(self, row: Row) -> None: ...

    def say(self, line: str) -> None: ...


class OrchestratorService:
    def __init__(
        self,
        run_store: RunStore,
        watcher: Watcher,
        join_timeout_seconds: float,
        start_up_seconds: float,
    ) -> None:
        self._run_store = run_store
        self._watcher = watcher
        checkpoint = run_store.checkpoint
        kind = AsynchronousOrchestrator if checkpoint.ledger.collator else BarrierOrchestrator
        self._machine: OrchestratorMachine = kind(
            Process(
                checkpoint, run_store.run, time.monotonic, join_timeout_seconds, start_up_seconds
            )
        )
        run_store.open()
        self._live = Live(checkpoint.ledger, lambda: self._machine.run_status, run_store.folder)
        self._streams: dict[int, Stream] = {}
        self._numbers = count()
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[do.Finish] = self._loop.create_future()
        self._alarm: asyncio.TimerHandle | None = None
        self._hurried = False
        # Set once the groups have been seen off.
        self.closed = False

    def routes(self) -> dict[str, Route]:
        return monitoring_routes(self._collect) | self._live.routes() | {"/targets": self._targets}

    def end(self, status: str, reason: str) -> None:
        """Once the run has ended, this only cuts short the wait for the groups' goodbyes."""
        self._hurried = self._ended.done()
        self._feed(self._machine.end, status, reason)

    def needs(self, agents: Iterable[int]) -> bool:
        """Whether the run is still going, or waits for one of these agents to hear of its end."""
        shutdown = self._machine.shutdown
        return not (shutdown and shutdown.awaited.isdisjoint(agents))

    @property
    def steps(self) -> int:
        return self._machine.ledger.totals.steps

    def listening(
        self, address: Address, transport: Transport
    ) -> AbstractAsyncContextManager[Address]:
        """Gives the address bound."""
        service, method = JOIN
        return transport.listen(address, service, {method: stream_method(self._accept)})

    async def run(self) -> dict[str, Any]:
        """Coordinate the run to its end, and return the summary."""
        while not self._ended.done():
            self._feed(self._machine.tick)
            await asyncio.wait([self._ended], timeout=TICK_SECONDS)
        await self._ended
        await self._await_goodbyes()
        (status, reason), ended_at, self.closed = self._machine.close(), time.monotonic(), True
        summary = self._run_store.finish(status, reason)
        # An open page should end on the result, and not on a lost connection.
        while status != "interrupted" and self._live.owes_news(ended_at):  # noqa: ASYNC110
            await asyncio.sleep(TICK_SECONDS)
        return summary

    async def _await_goodbyes(self) -> None:
        """Wait for the groups' goodbyes. Those that are cut off dial again meanwhile."""
        shutdown, began = self._machine.shutdown, self._loop.time()
        assert shutdown

        async def wait(seconds: float, going_on: Callable[[], object]) -> None:
            while going_on() and self._loop.time() - began < seconds:
                await asyncio.sleep(0.005)
                self._feed(self._machine.tick)

        await wait(SHUTDOWN_SECONDS, lambda: self._streams or shutdown.unheard)
        if shutdown.awaited:
            self._watcher.say(
                f"waiting: agent {shutdown.awaited_names} has not confirmed the shutdown"
            )
            await wait(shutdown.wait_seconds, lambda: shutdown.awaited and not self._hurried)
        for stream in self._streams.values():
            stream.abort("the run is over")

    async def _accept(self, stream: Stream, names: Names) -> None:
        connection = next(self._numbers)
        self._streams[connection] = stream
        machine = self._machine
        deadline = self._loop.call_later(
            machine.ledger.settings.timeout_seconds, stream.abort, "it sent no Hello"
        )
        greeted = False

        def receive(data: bytes) -> None:
            nonlocal greeted
            request = parse(pb.JoinRequest, data)
            if greeted:
                self._feed(machine.on_message, connection, request)
            else:
                greeted = True
                deadline.cancel()
                self._feed(machine.on_hello, connection, request.hello, names)

        try:
            with suppress(PeerError):
                await stream.run(receive)
        finally:
            deadline.cancel()
            del self._streams[connection]
            self._feed(machine.on_closed, connection)

    def _feed(self, event: Callable[..., Iterable[do.Action]], *arguments: object) -> None:
        try:
            for action in event(*arguments):
                self._carry_out(action)
        except RunError as error:
            self._run_store.roll_back()
            self.end("failed", str(error))
        except Exception as bug:
            # gRPC and the loop would log it and go on, leaving the run to hang.
            if self._ended.done():
                raise
            self._ended.set_exception(bug)

    def _carry_out(self, action: do.Action) -> None:
        match action:
            case do.Send(connections, message):
                data = message.SerializeToString()
                for connection in connections:
                    if stream := self._streams.get(connection):
                        stream.send(data)
            case do.Persist(row):
                self._run_store.persist(row)
                if row:
                    self._live.record(row)
                    self._watcher.step(row)
            case do.Append(row):
                self._run_store.append(row)
                self._live.record(row)
                self._watcher.step(row)
            case do.Wake(seconds):
                if self._alarm:
                    self._alarm.cancel()
                self._alarm = self._loop.call_later(seconds, self._feed, self._machine.wake)
            case do.Close(connection) if stream := self._streams.get(connection):
                stream.close()
            case do.Drop(connection) if stream := self._streams.get(connection):
                stream.abort("it was dropped")
            case do.Note(text):
                self._watcher.say(text)
            case do.Finish() if not self._ended.done():
                self._ended.set_result(action)

    def _collect(self) -> Iterable["Metric"]:
        from orchestrator.metrics import collect

        return collect(self._machine.ledger, self._machine.run_status)

    def _targets(self) -> Page:
        """For Prometheus's service discovery. A lost agent stays listed, and shows as down."""
        groups = dict.fromkeys(self._machine.membership.latest.copy().values())
        targets = [
            {"targets": [member.hello.metrics_address], "labels": {"group": member.hello.ids[0]}}
            for member in groups
            if member.hello.metrics_address
        ]
        return Page("application/json", json.dumps(targets).encode())
