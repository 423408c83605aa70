"""A bidirectional gRPC stream as two plain calls: `send` bytes, and be handed bytes.

grpc.aio allows one pending read and one pending write, and two ends that both write before they
read can deadlock. So reading never waits for writing: a task reads, and `send` only starts a write.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import cache
from typing import Any

import grpc

from dli.graphs.links import Transit

# The protocol never has more under way than two frames or reports, in pieces of a mebibyte.
_QUEUE_MESSAGES = 2**15
SHUTDOWN_SECONDS = 3.0
# Private to asyncio: set while a coroutine has yielded a future that no task has taken up.
_BLOCKING = "_asyncio_future_blocking"
_BROKEN = (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError)


class _DelayLine:
    """Hands messages on in order, each when an emulated link would deliver it."""

    def __init__(self, transit: Transit, deliver: Callable[[bytes], None]) -> None:
        self._transit = transit
        self._deliver = deliver
        self._queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

    def put(self, data: bytes) -> None:
        due = self._transit.arrival(asyncio.get_running_loop().time(), len(data))
        self._queue.put_nowait((due, data))

    async def drained(self) -> None:
        await self._queue.join()

    async def run(self) -> None:
        while True:
            due, data = await self._queue.get()
            await asyncio.sleep(due - asyncio.get_running_loop().time())
            self._deliver(data)
            self._queue.task_done()


class Stream:
    """Wraps a client's call or a server's context."""

    def __init__(self, call: Any) -> None:
        self._call = call
        self._loop = asyncio.get_running_loop()
        self._outcome: asyncio.Future[str] = self._loop.create_future()
        self._tasks: list[asyncio.Task[None]] = []
        self._writing: Coroutine[Any, None, None] | None = None
        self._begin_writing: Callable[[object], None] = (
            self._drive if _can_drive(type(self._outcome)) else self._write_later
        )
        self._waiting: deque[bytes] = deque()
        self._incoming: _DelayLine | None = None
        self._receive: Callable[[bytes], None]
        self.ended = False
        # Never waits, and does nothing once the stream has ended.
        self.send: Callable[[bytes], None] = self._write

    def emulate(self, outgoing: Transit | None, incoming: Transit | None = None) -> None:
        """From now on, hold messages back as these links would. Call it while `run` runs."""
        if outgoing:
            line = _DelayLine(outgoing, self._write)
            self.send = line.put
            self._start(line.run())
        if incoming:
            self._incoming = _DelayLine(incoming, self._receive_late)
            self._start(self._incoming.run())

    def close(self, seconds: float = SHUTDOWN_SECONDS) -> None:
        """After our last message: the other end hangs up when it has read it, or else we do.

        Ending the call from this side at once can cost the other its unread messages, if one of
        its writes fails first.
        """
        self._loop.call_later(seconds, self.abort, "the stream was closed")

    def abort(self, reason: str) -> None:
        self.ended = True
        if not self._outcome.done():
            self._outcome.set_result(reason)

    async def run(self, receive: Callable[[bytes], None]) -> str:
        """Hand every message to `receive` until the stream ends. Returns why it did."""
        self._receive = receive
        self._start(self._read())
        try:
            return await self._outcome
        finally:
            self.ended = True
            self._waiting.clear()
            while self._tasks:
                self._tasks.pop().cancel()
            # These refer back to this stream, which would then wait for the cycle collector.
            self.send = self._receive = self._begin_writing = _ignore

    def _start(self, job: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(asyncio.create_task(job))
        self._tasks[-1].add_done_callback(self._pass_on_error)

    def _pass_on_error(self, task: "asyncio.Task[None]") -> None:
        if task.cancelled():
            # A call that dies can show as a cancellation that nobody asked for.
            self.abort("the stream was cancelled")
        elif (error := task.exception()) and not self._outcome.done():
            self.ended = True
            self._outcome.set_exception(error)

    async def _read(self) -> None:
        reason = "the stream was closed"
        while True:
            try:
                data = await self._call.read()
            except _BROKEN as error:
                reason = explain(error)
                break
            if type(data) is not bytes or self.ended:
                break
            if self._incoming:
                self._incoming.put(data)
            else:
                self._receive(data)
            del data  # or a large frame would live until the next has arrived
        if self._incoming:
            await self._incoming.drained()
        self.abort(reason)

    def _receive_late(self, data: bytes) -> None:
        if not self.ended:
            self._receive(data)

    def _write(self, data: bytes) -> None:
        if self.ended:
            return
        if self._writing is None:
            self._writing = self._call.write(data)
            self._begin_writing(None)
        elif len(self._waiting) < _QUEUE_MESSAGES:
            self._waiting.append(data)
        else:
            self.abort("the other end does not read")

    def _write_later(self, _: object) -> None:
        """As `_drive`, by a task and with only the public parts of asyncio."""

        async def write_all() -> None:
            with suppress(*_BROKEN, asyncio.CancelledError):
                while self._writing:
                    await self._writing
                    self._next_write()

        self._tasks = [task for task in self._tasks if not task.done()]
        self._start(write_all())

    def _next_write(self) -> None:
        self._writing = self._call.write(self._waiting.popleft()) if self._waiting else None

    def _drive(self, _: object) -> None:
        """Run the write up to its next wait, as a task would, but at once and without one.

        That spares each message a future and a turn of the loop.
        """
        while self._writing:
            try:
                awaited = self._writing.send(None)
            except StopIteration:
                self._next_write()
            except (*_BROKEN, asyncio.CancelledError):
                # Nothing more is written. The reader ends the stream, after what it has to read.
                return
            else:
                # What a task does on taking up a future; another may be waiting for the same one.
                setattr(awaited, _BLOCKING, False)
                awaited.add_done_callback(self._drive)
                return


@cache
def _can_drive(future_type: "type[asyncio.Future[Any]]") -> bool:
    """Whether futures still work as `Stream._drive` expects, which asyncio does not promise."""
    future = future_type()
    try:
        waits_on_itself = next(future.__await__()) is future and getattr(future, _BLOCKING) is True
        setattr(future, _BLOCKING, False)
    except (AttributeError, RuntimeError, TypeError):
        return False
    return waits_on_itself


def _ignore(_: object) -> None:
    pass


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
        # gRPC's words for a write that failed before it knew why.
        "internal error from core": "the stream broke",
        "method not found": "something else listens there",
    }
    found = (text for sign, text in known.items() if sign in details.lower())
    return next(found, details or "the stream broke")
