"""A bidirectional gRPC stream as two plain calls: `send` bytes, and be handed bytes.

grpc.aio allows one pending read and one pending write, and two ends that both write before they
read can deadlock. So each stream has one task that only reads and one that only writes.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any

import grpc

from dli.network import Transit

# The protocol never has more than a few messages under way, besides heartbeats.
_QUEUE_MESSAGES = 1024
FAREWELL_SECONDS = 3.0
_BROKEN = (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError)


class _Line:
    """Messages in order, each held until its time."""

    def __init__(self) -> None:
        self.transit: Transit | None = None
        self._loop = asyncio.get_running_loop()
        self._queue: deque[tuple[float, bytes | None]] = deque()
        self._waiter: asyncio.Future[None] | None = None

    def __len__(self) -> int:
        return len(self._queue)

    def put(self, data: bytes | None) -> None:
        """None marks the end."""
        due = self.transit.arrival(self._loop.time(), len(data or b"")) if self.transit else 0.0
        self._queue.append((due, data))
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def take(self) -> bytes | None:
        if not self._queue:
            self._waiter = self._loop.create_future()
            await self._waiter
        due, data = self._queue.popleft()
        if due:
            await asyncio.sleep(due - self._loop.time())
        return data


class Stream:
    """Wraps a client's call or a server's context."""

    def __init__(self, call: Any) -> None:
        self._call = call
        self._outgoing, self._incoming = _Line(), _Line()
        self._ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    @property
    def ended(self) -> bool:
        return self._ended.done()

    def emulate(self, outgoing: Transit | None, incoming: Transit | None = None) -> None:
        self._outgoing.transit, self._incoming.transit = outgoing, incoming

    def send(self, data: bytes) -> None:
        """Never waits. Does nothing once the stream has ended."""
        if len(self._outgoing) >= _QUEUE_MESSAGES:
            self.abort("the other end does not read")
        elif not self._ended.done():
            self._outgoing.put(data)

    def close(self) -> None:
        """After our last message: the other end hangs up when it has read it, or else we do.

        Ending the call from this side at once can cost the other its unread messages, if one of
        its writes fails first.
        """
        loop = asyncio.get_running_loop()
        loop.call_later(FAREWELL_SECONDS, self.abort, "the stream was closed")

    def abort(self, reason: str) -> None:
        if not self._ended.done():
            self._ended.set_result(reason)

    async def run(self, receive: Callable[[bytes], None]) -> str:
        """Hand every message to `receive` until the stream ends. Returns why it did."""
        jobs = (self._read(receive), self._deliver(receive), self._write())
        tasks = [asyncio.create_task(job) for job in jobs]
        for task in tasks:
            task.add_done_callback(self._pass_on_bug)
        try:
            return await self._ended
        finally:
            for task in tasks:
                task.cancel()

    def _pass_on_bug(self, task: "asyncio.Task[None]") -> None:
        if task.cancelled():
            # A call that dies can show as a cancellation that nobody asked for.
            self.abort("the stream was cancelled")
        elif (error := task.exception()) and not self._ended.done():
            self._ended.set_exception(error)

    async def _read(self, receive: Callable[[bytes], None]) -> None:
        reason = "the stream was closed"
        while not self._ended.done():
            try:
                data = await self._call.read()
            except _BROKEN as error:
                reason = explain(error)
                break
            if not isinstance(data, bytes) or self._ended.done():
                break
            if self._incoming.transit:
                self._incoming.put(data)
            else:
                receive(data)
            del data  # or a large frame would live until the next has arrived
        if self._incoming.transit:
            self._incoming.put(None)
        else:
            self.abort(reason)

    async def _deliver(self, receive: Callable[[bytes], None]) -> None:
        while (data := await self._incoming.take()) is not None and not self._ended.done():
            receive(data)
        self.abort("the stream was closed")

    async def _write(self) -> None:
        while (data := await self._outgoing.take()) is not None:
            try:
                await self._call.write(data)
            except _BROKEN:
                return  # the reader ends the stream, after the messages that it has yet to read
            del data


def explain(error: BaseException) -> str:
    """The part of gRPC's message that a person can act on."""
    details = (error.details() if isinstance(error, grpc.aio.AioRpcError) else str(error)) or ""
    known = {
        "connection refused": "connection refused",
        "resolving": "the name does not resolve",
        "dns": "the name does not resolve",
        "unreachable": "the network is unreachable",
        "no route": "no route to the host",
        "ping timeout": "the link went silent",
        "keepalive": "the link went silent",
        "timed out": "no answer",
        "timeout": "no answer",
        "method not found": "something else listens there",
    }
    found = (text for sign, text in known.items() if sign in details.lower())
    return next(found, details or "the stream broke")
