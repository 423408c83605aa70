"""An asynchronous group's streams. It dials one to each peer, and sends its blocks only there.

Peers go by their first agent, so one that restarts is the same peer, and needs no introduction.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from agent_service.asynchronous.member import AsynchronousMember
from agent_service.asynchronous.window import Window
from agent_service.barrier.peers import GREETING_SECONDS, redial_pauses, why_refused
from agent_service.counters import Counters
from dli.errors import InputError, PeerError
from dli.runtime import identity
from dli.runtime.address import Address
from dli.schedules.asynchronous.schedule import Block, first_blocks, frame_bytes
from dli.wire import PROTOCOL, frames
from dli.wire.messages import parse, to_link, to_transit
from dli.wire.stream import Stream
from dli.wire.transport import EXCHANGE, Names, Transport
from dli.wire.v1 import orchestrator_pb2
from dli.wire.v1.peer_pb2 import Frame, Greeting, Probe

# Smaller windows would only cost probes.
_LEAST_WINDOW_BYTES = 1024


class Listener(Protocol):
    def feed(self, event: Callable[..., list[object]], *arguments: object) -> None: ...

    def say(self, text: str) -> None: ...

    def watch(self, task: "asyncio.Task[None]") -> None: ...


class _Outlet:
    """An open stream to one peer, behind the emulated link."""

    def __init__(
        self,
        peer: orchestrator_pb2.Peer,
        stream: Stream,
        member: AsynchronousMember,
        counters: Counters,
    ) -> None:
        self._stream, self._member = stream, member
        self._link = to_link(peer.link)
        self._transit = to_transit(peer.link, f"{member.members[0]} to {peer.agents[0]}")
        self._traffic = counters.traffic[tuple(peer.agents)]
        self._window = Window(max(frame_bytes(first_blocks(member.scenario)), _LEAST_WINDOW_BYTES))
        # What to call once the window has opened again.
        self._blocked: Callable[[], None] | None = None
        self._probe(0)

    def send(self, blocks: list[Block], ready: Callable[[], None]) -> None:
        data, now = frames.encode_blocks(blocks), time.monotonic()
        loop = asyncio.get_running_loop()
        self._traffic.sent_bytes += len(data)
        if self._transit is None:
            self._write(data)
            loop.call_soon(self._when_open, ready)
            return
        arrival, seconds = self._transit.attempt(now, len(data)), self._member.run_seconds()
        if arrival is not None and not self._link.is_out(seconds, seconds + arrival - now):
            loop.call_later(arrival - now, self._write, data)
        loop.call_later(self._transit.free_at - now, self._when_open, ready)

    def echoed(self, token: int) -> None:
        self._window.echoed(token, time.monotonic())
        # Probes pass beside the emulated link.
        self._traffic.probed(self._window.round_trip_seconds + 2 * self._link.delay_seconds)
        if ready := self._blocked:
            self._when_open(ready)

    def _when_open(self, ready: Callable[[], None]) -> None:
        self._blocked = None if self._window.is_open else ready
        if not (self._blocked or self._stream.ended):
            ready()

    def _write(self, data: bytes) -> None:
        self._stream.send(data)
        self._probe(len(data))

    def _probe(self, size_bytes: int) -> None:
        if (token := self._window.sent(size_bytes, time.monotonic())) is not None:
            self._stream.send(Frame(probe=Probe(token=token)).SerializeToString())


class AsynchronousPeers:
    def __init__(
        self,
        member: AsynchronousMember,
        counters: Counters,
        transport: Transport,
        listener: Listener,
    ) -> None:
        self._member, self._counters = member, counters
        self._transport, self._listener = transport, listener
        self._diallers: dict[int, asyncio.Task[None]] = {}
        self._outlets: dict[int, _Outlet] = {}
        self._inlets: set[Stream] = set()

    def connect(self, peer: orchestrator_pb2.Peer) -> None:
        self.remove(peer.agents[0])
        task = self._diallers[peer.agents[0]] = asyncio.create_task(self._keep_dialled(peer))
        self._listener.watch(task)

    def remove(self, peer: int) -> None:
        self._outlets.pop(peer, None)
        if dialler := self._diallers.pop(peer, None):
            dialler.cancel()

    def send(self, peer: int, blocks: list[Block]) -> None:
        def ready() -> None:
            if self._outlets.get(peer) is outlet:
                self._listener.feed(self._member.on_ready, peer)

        if outlet := self._outlets.get(peer):
            outlet.send(blocks, ready)

    def tick(self) -> None:
        """Probes go with the frames, so nothing here is timed."""

    def close(self) -> None:
        for peer in list(self._diallers):
            self.remove(peer)
        for stream in self._inlets:
            stream.abort("")

    async def accept(self, stream: Stream, names: Names) -> None:
        member, peer = self._member, None
        deadline = asyncio.get_running_loop().call_later(GREETING_SECONDS, stream.abort, "")

        def receive(data: bytes) -> None:
            nonlocal peer
            frame = parse(Frame, data)
            if peer is None:
                refusal = self._refusal(frame.greeting, names)
                stream.send(self._greeting(refusal))
                if refusal:
                    return stream.close()
                peer = frame.greeting.agents[0]
                deadline.cancel()
                self._listener.feed(member.on_greeting, frame.greeting)
            elif frame.HasField("probe"):
                frame.probe.echo = True
                stream.send(frame.SerializeToString())
            else:
                blocks = frames.decode_blocks(frame, member.scenario.partition.sizes)
                self._listener.feed(member.on_frame, peer, blocks)
            return None

        self._inlets.add(stream)
        try:
            await stream.run(receive)
        except PeerError as error:
            self._listener.say(f"dropped a peer, which sent {error}")
        finally:
            deadline.cancel()
            self._inlets.discard(stream)

    async def _keep_dialled(self, peer: orchestrator_pb2.Peer) -> None:
        member, first, pauses = self._member, peer.agents[0], redial_pauses()
        address = Address.parse(peer.address, "a peer's address")
        name = identity.of_agent(member.scenario.ids[first])
        while True:
            async with self._transport.dial(address, EXCHANGE, name) as stream:
                fault = await self._use(peer, stream)
            if self._outlets.pop(first, None):
                pauses = redial_pauses()
            elif member.next_step is None:
                fault = await self._transport.diagnose(address, name, fault) or fault
            self._listener.feed(member.on_link, first, False, fault)
            await asyncio.sleep(next(pauses))

    async def _use(self, peer: orchestrator_pb2.Peer, stream: Stream) -> str:
        """Use a dialled stream until it ends. Returns why it did."""
        first, outlet = peer.agents[0], None
        deadline = asyncio.get_running_loop().call_later(
            GREETING_SECONDS, stream.abort, "no answer"
        )

        def receive(data: bytes) -> None:
            nonlocal outlet
            frame = parse(Frame, data)
            if outlet:
                outlet.echoed(frame.probe.token)
            elif frame.greeting.refusal:
                stream.abort(f"turned away: {frame.greeting.refusal}")
            elif frame.greeting.agents != peer.agents:
                stream.abort("another process answers")
            else:
                deadline.cancel()
                outlet = self._outlets[first] = _Outlet(peer, stream, self._member, self._counters)
                self._listener.feed(self._member.on_link, first, True, "")

        stream.send(self._greeting())
        try:
            return await stream.run(receive)
        except PeerError as error:
            return f"it sent {error}"
        finally:
            deadline.cancel()

    def _greeting(self, refusal: str = "") -> bytes:
        member, greeting = self._member, Greeting(protocol=PROTOCOL, refusal=refusal)
        if not refusal:
            greeting.run, greeting.incarnation = member.run, member.incarnation
            greeting.address = member.address
            greeting.agents.extend(member.members)
        return Frame(greeting=greeting).SerializeToString()

    def _refusal(self, greeting: Greeting, names: Names) -> str:
        member = self._member
        if not member.run:
            return "this agent has not joined a run yet"
        refusal = why_refused(greeting, names, member.scenario.graph, member.members, member.run)
        with suppress(InputError):
            if not refusal and greeting.address:
                Address.parse(greeting.address, "its address")
            if refusal:
                self._listener.say(f"rejected a peer: {refusal}")
            return refusal
        return "its address is none"
