"""The orchestrator on the network: feeds its state machine, and carries out what it asks."""

import asyncio
import json
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager, suppress
from itertools import count
from typing import TYPE_CHECKING, Any, Protocol

from dli.address import Address
from dli.errors import PeerError, RunError
from dli.pages import Page, Route, monitoring_routes
from dli.patience import TICK_SECONDS
from dli.record.ledger import Row
from dli.wire.messages import parse
from dli.wire.stream import FAREWELL_SECONDS, Stream
from dli.wire.transport import JOIN, Names, Transport, stream_method
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator import actions as do
from orchestrator.journal import Journal
from orchestrator.live import Live
from orchestrator.machine import Coordinator

if TYPE_CHECKING:
    from prometheus_client import Metric


class Watcher(Protocol):
    def step(self, row: Row) -> None: ...

    def say(self, line: str) -> None: ...


class Orchestrator:
    def __init__(
        self,
        journal: Journal,
        watcher: Watcher,
        join_timeout_seconds: float,
        start_up_seconds: float,
    ) -> None:
        """For `start_up_seconds`, waiting for agents that are only starting is no news."""
        self._journal = journal
        self._watcher = watcher
        self._coordinator = coordinator = Coordinator(
            journal.checkpoint,
            journal.run,
            clock=time.monotonic,
            join_timeout_seconds=join_timeout_seconds,
            start_up_seconds=start_up_seconds,
        )
        journal.open()
        self._live = Live(coordinator.ledger, lambda: coordinator.standing, journal.folder)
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
        self._feed(self._coordinator.end, status, reason)

    def needs(self, agents: Iterable[int]) -> bool:
        """Whether the run is still going, or waits for one of these agents to hear of its end."""
        farewell = self._coordinator.farewell
        return not (farewell and farewell.awaited.isdisjoint(agents))

    @property
    def steps(self) -> int:
        return self._coordinator.ledger.totals.steps

    def listening(
        self, address: Address, transport: Transport
    ) -> AbstractAsyncContextManager[Address]:
        """Gives the address bound."""
        service, method = JOIN
        return transport.listen(address, service, {method: stream_method(self._accept)})

    async def run(self) -> dict[str, Any]:
        """Coordinate the run to its end, and return the summary."""
        while not self._ended.done():
            self._feed(self._coordinator.tick)
            await asyncio.wait([self._ended], timeout=TICK_SECONDS)
        await self._ended
        await self._see_off()
        (status, reason), ended_at, self.closed = self._coordinator.close(), time.monotonic(), True
        summary = self._journal.finish(status, reason)
        # An open page should end on the result, and not on a lost connection.
        while status != "interrupted" and self._live.owes_news(ended_at):  # noqa: ASYNC110
            await asyncio.sleep(TICK_SECONDS)
        return summary

    async def _see_off(self) -> None:
        """Wait for the groups' goodbyes. Those that are cut off dial again meanwhile."""
        farewell, began = self._coordinator.farewell, self._loop.time()
        assert farewell

        async def wait(seconds: float, going_on: Callable[[], object]) -> None:
            while going_on() and self._loop.time() - began < seconds:
                await asyncio.sleep(0.005)
                self._feed(self._coordinator.tick)

        await wait(FAREWELL_SECONDS, lambda: self._streams or farewell.unheard)
        if farewell.awaited:
            self._watcher.say(f"waiting: agent {farewell.awaited_names} has not heard of the end")
            await wait(farewell.patience_seconds, lambda: farewell.awaited and not self._hurried)
        for stream in self._streams.values():
            stream.abort("the run is over")

    async def _accept(self, stream: Stream, names: Names) -> None:
        connection = next(self._numbers)
        self._streams[connection] = stream
        coordinator = self._coordinator
        patience = self._loop.call_later(
            coordinator.ledger.settings.timeout_seconds, stream.abort, "it never said hello"
        )
        greeted = False

        def receive(data: bytes) -> None:
            nonlocal greeted
            request = parse(pb.JoinRequest, data)
            if greeted:
                self._feed(coordinator.on_message, connection, request)
            else:
                greeted = True
                patience.cancel()
                self._feed(coordinator.on_hello, connection, request.hello, names)

        try:
            with suppress(PeerError):
                await stream.run(receive)
        finally:
            patience.cancel()
            del self._streams[connection]
            self._feed(coordinator.on_closed, connection)

    def _feed(self, event: Callable[..., list[do.Action]], *arguments: object) -> None:
        try:
            for action in event(*arguments):
                self._carry_out(action)
        except RunError as error:
            self._journal.roll_back()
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
                self._journal.persist(row)
                if row:
                    self._live.record(row)
                    self._watcher.step(row)
            case do.Wake(seconds):
                if self._alarm:
                    self._alarm.cancel()
                self._alarm = self._loop.call_later(seconds, self._feed, self._coordinator.wake)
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

        return collect(self._coordinator)

    def _targets(self) -> Page:
        """For Prometheus's service discovery. A lost agent stays listed, and shows as down."""
        groups = dict.fromkeys(self._coordinator.membership.latest.copy().values())
        targets = [
            {"targets": [member.hello.metrics_address], "labels": {"group": member.hello.ids[0]}}
            for member in groups
            if member.hello.metrics_address
        ]
        return Page("application/json", json.dumps(targets).encode())
