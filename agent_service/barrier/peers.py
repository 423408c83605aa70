"""A group's streams under a barrier: one per peer, which carries frames both ways."""

import asyncio
import time
from contextlib import suppress
from functools import partial

from agent_service.barrier.member import BarrierMember
from agent_service.counters import Counters
from agent_service.peers import Listener, Peers, Receiver
from dli.errors import PeerError
from dli.wire import frames
from dli.wire.messages import to_link, to_transit
from dli.wire.stream import Stream
from dli.wire.transport import Names, Transport
from dli.wire.v1 import orchestrator_pb2 as pb
from dli.wire.v1.peer_pb2 import Frame, Greeting, Probe

_PROBE_SECONDS = 1.0
# A greeting may come before the orchestrator's word of who sends it.
_INTRODUCTION_SECONDS = 2.0
_OUTAGE = "an outage"


class BarrierPeers(Peers[BarrierMember]):
    def __init__(
        self, member: BarrierMember, counters: Counters, transport: Transport, listener: Listener
    ) -> None:
        super().__init__(member, counters, transport, listener)
        # The token of each peer's unanswered probe: when it left, on our clock.
        self._probes: dict[int, int] = {}
        self._probed_at = 0.0
        # When the run began, on our clock, once a Start has told us.
        self._began_at: float | None = None
        self._introduced = asyncio.Event()

    def connect(self, peer: pb.Peer) -> None:
        super().connect(peer)
        self._introduced.set()
        self._introduced = asyncio.Event()

    def send(self, outgoing: list[tuple[int, list[bytes]]]) -> None:
        for peer, messages in outgoing:
            if stream := self._streams.get(peer):
                for message in messages:
                    stream.send(message)

    def run_is_at(self, elapsed_seconds: float) -> None:
        self._began_at = time.monotonic() - elapsed_seconds

    def tick(self) -> None:
        for peer in list(filter(self._is_out, self._streams)):
            self.disconnect(peer, _OUTAGE)
        if time.monotonic() - self._probed_at > _PROBE_SECONDS:
            self._probed_at = time.monotonic()
            for peer in self._streams.keys() - self._probes.keys():
                self._probe(peer)

    async def accept(self, stream: Stream, names: Names) -> None:
        def greeted(greeting: Greeting) -> Receiver:
            self._listener.watch(asyncio.create_task(self._answer(stream, greeting, names)))
            return partial(self._receive, greeting.incarnation, stream, frames.FrameReader())

        await self._serve(stream, greeted)

    async def _answer(self, stream: Stream, greeting: Greeting, names: Names) -> None:
        if refusal := self._why_refused(greeting, names) or await self._unknown(greeting):
            self._reject(stream, refusal)
        elif self._is_out(greeting.incarnation):
            self._reject(stream, _OUTAGE, worth_telling=False)
        elif not stream.ended:
            stream.send(self._greeting())
            self._open(greeting.incarnation, stream)

    async def _unknown(self, greeting: Greeting) -> str:
        with suppress(TimeoutError):
            async with asyncio.timeout(_INTRODUCTION_SECONDS):
                while greeting.incarnation not in self._known:
                    await self._introduced.wait()
        known = self._known.get(greeting.incarnation)
        if known is None or known.agents != greeting.agents or greeting.run != self._member.run:
            return "the orchestrator has not introduced it"
        return ""

    def _dials(self, peer: pb.Peer) -> bool:
        return self._member.members[0] < peer.agents[0]

    def _is_from(self, peer: pb.Peer, greeting: Greeting) -> bool:
        return greeting.incarnation == peer.incarnation

    def _is_out(self, peer: int) -> bool:
        known = self._known.get(peer)
        if self._began_at is None or known is None or not known.link.outages:
            return False
        return to_link(known.link).is_out(time.monotonic() - self._began_at)

    def _prepare(self, peer: int, stream: Stream) -> Receiver:
        known = self._known[peer]
        stream.emulate(to_transit(known.link, f"{self._member.members[0]} to {known.agents[0]}"))
        self._probe(peer)
        return partial(self._receive, peer, stream, frames.FrameReader())

    def _receive(self, peer: int, stream: Stream, reader: frames.FrameReader, data: bytes) -> None:
        frame = reader.read(data)
        if self._streams.get(peer) is not stream:
            raise PeerError("a frame before the greetings")
        if isinstance(frame, frames.RoundFrame):
            self._listener.feed(self._member.on_frame, peer, frame)
        elif frame is not None and frame.HasField("probe"):
            self._on_probe(peer, stream, frame.probe)

    def _probe(self, peer: int) -> None:
        token = self._probes[peer] = time.monotonic_ns()
        self._streams[peer].send(Frame(probe=Probe(token=token)).SerializeToString())

    def _on_probe(self, peer: int, stream: Stream, probe: Probe) -> None:
        if not probe.echo:
            probe.echo = True
            stream.send(Frame(probe=probe).SerializeToString())
        elif self._probes.get(peer) == probe.token:
            del self._probes[peer]
            traffic = self._counters.traffic[tuple(self._known[peer].agents)]
            traffic.probed((time.monotonic_ns() - probe.token) / 1e9)
