"""An asynchronous group's streams. It dials one to each peer, and sends its blocks only there."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

from agent_service.asynchronous.member import AsynchronousMember
from agent_service.asynchronous.window import Window
from agent_service.counters import Counters
from agent_service.peers import Listener, Peers, Receiver
from dli.errors import InputError, PeerError
from dli.runtime.address import Address
from dli.schedules.asynchronous.schedule import Block, first_blocks, frame_bytes
from dli.wire import frames
from dli.wire.messages import parse, to_link, to_transit
from dli.wire.stream import Stream
from dli.wire.transport import Names, Transport
from dli.wire.v1 import orchestrator_pb2 as pb
from dli.wire.v1.peer_pb2 import Frame, Greeting, Probe

# Smaller windows would only cost probes.
_LEAST_WINDOW_BYTES = 1024


class _Outlet:
    """An open stream to one peer, behind the emulated link."""

    def __init__(
        self,
        peer: pb.Peer,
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
        assert self._member.group
        arrival = self._transit.attempt(now, len(data))
        seconds = self._member.group.run_seconds(now)
        if arrival is not None and not self._link.is_out(seconds, seconds + arrival - now):
            loop.call_later(arrival - now, self._write, data)
        loop.call_later(self._transit.free_at - now, self._when_open, ready)

    def echoed(self, data: bytes) -> None:
        self._window.echoed(parse(Frame, data).probe.token, time.monotonic())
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


class AsynchronousPeers(Peers[AsynchronousMember]):
    def __init__(
        self,
        member: AsynchronousMember,
        counters: Counters,
        transport: Transport,
        listener: Listener,
    ) -> None:
        super().__init__(member, counters, transport, listener)
        self._outlets: dict[int, _Outlet] = {}
        self._inlets: set[Stream] = set()

    def disconnect(self, peer: int, reason: str) -> None:
        self._outlets.pop(peer, None)
        super().disconnect(peer, reason)

    def send(self, peer: int, blocks: list[Block]) -> None:
        def ready() -> None:
            if self._outlets.get(peer) is outlet:
                self._listener.feed(self._member.on_ready, peer)

        if outlet := self._outlets.get(peer):
            outlet.send(blocks, ready)

    def close(self) -> None:
        super().close()
        for stream in self._inlets:
            stream.abort("")

    async def accept(self, stream: Stream, names: Names) -> None:
        self._inlets.add(stream)
        try:
            await self._serve(stream, partial(self._answer, stream, names))
        finally:
            self._inlets.discard(stream)

    def _answer(self, stream: Stream, names: Names, greeting: Greeting) -> Receiver | None:
        if not self._member.run:
            self._reject(stream, "this agent has not joined a run yet", worth_telling=False)
        elif refusal := self._why_refused(greeting, names) or _address_fault(greeting):
            self._reject(stream, refusal)
        else:
            stream.send(self._greeting())
            self._listener.feed(self._member.on_greeting, greeting)
            return partial(self._receive, greeting.agents[0], stream)
        return None

    def _receive(self, peer: int, stream: Stream, data: bytes) -> None:
        try:
            frame = parse(Frame, data)
            if frame.HasField("probe"):
                frame.probe.echo = True
                stream.send(frame.SerializeToString())
            else:
                blocks = frames.decode_blocks(frame, self._member.scenario.partition.sizes)
                self._listener.feed(self._member.on_frame, peer, blocks)
        except PeerError as error:
            self._listener.say(f"dropped a peer, which sent {error}")
            raise

    def _is_from(self, peer: pb.Peer, greeting: Greeting) -> bool:
        return greeting.agents == peer.agents

    def _prepare(self, peer: int, stream: Stream) -> Receiver:
        self._outlets[peer] = _Outlet(self._known[peer], stream, self._member, self._counters)
        return self._outlets[peer].echoed


def _address_fault(greeting: Greeting) -> str:
    try:
        if greeting.address:
            Address.parse(greeting.address, "its address")
    except InputError:
        return "its address is not HOST:PORT"
    return ""
