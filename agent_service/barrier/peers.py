"""A group's streams to its peers: dialled or accepted, greeted, probed, and dialled again."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Protocol

from agent_service.barrier.member import BarrierMember
from agent_service.counters import Counters
from dli.errors import PeerError, listing
from dli.graphs.graph import Graph
from dli.runtime import identity
from dli.runtime.address import Address
from dli.wire import PROTOCOL, frames
from dli.wire.messages import to_link, to_transit
from dli.wire.stream import Stream
from dli.wire.transport import EXCHANGE, Names, Transport
from dli.wire.v1 import orchestrator_pb2, peer_pb2

_PROBE_SECONDS = 1.0
# A greeting may come before the orchestrator's word of who sends it.
_INTRODUCTION_SECONDS = 2.0
GREETING_SECONDS = 10.0
_OUTAGE = "an outage"


def redial_pauses() -> Iterator[float]:
    """Quick at first, then slow enough that channels don't churn."""
    pause = 0.02
    while True:
        yield pause
        pause = min(2 * pause, 0.5)


def why_refused(
    greeting: peer_pb2.Greeting, names: Names, graph: Graph, members: Sequence[int], run: str
) -> str:
    """Why a caller cannot be a peer of these members; empty if it can."""
    if greeting.protocol != PROTOCOL:
        return f"it speaks protocol {greeting.protocol}, and this agent {PROTOCOL}"
    if not greeting.agents or max(greeting.agents) >= len(graph):
        return "it names no agent of this scenario"
    claimed = graph.names(greeting.agents)
    if fault := identity.false_claim(claimed, names, graph.ids):
        return fault
    if not graph.arcs_between(members, greeting.agents):
        ours = listing(map(repr, graph.names(members)))
        return f"{listing(map(repr, claimed))} is not a neighbour of {ours}"
    if run and greeting.run != run:
        return "it is a leftover from another run"
    return ""


class Listener(Protocol):
    def on_link(self, peer: int, linked: bool, fault: str) -> None: ...

    def on_frame(self, peer: int, frame: frames.RoundFrame) -> None: ...

    def say(self, text: str) -> None: ...

    def watch(self, task: "asyncio.Task[None]") -> None: ...


class Peers:
    """The streams of one run. Peers go by their incarnation."""

    def __init__(
        self, machine: BarrierMember, counters: Counters, transport: Transport, listener: Listener
    ) -> None:
        self._machine = machine
        self._counters = counters
        self._transport = transport
        self._listener = listener
        self._known: dict[int, orchestrator_pb2.Peer] = {}
        self._streams: dict[int, Stream] = {}
        self._diallers: dict[int, asyncio.Task[None]] = {}
        # The token of each peer's unanswered probe: when it left, on our clock.
        self._probes: dict[int, int] = {}
        self._probed_at = 0.0
        # When the run began, on our clock, once a Start has told us.
        self._began_at: float | None = None
        self._introduced = asyncio.Event()

    def connect(self, peer: orchestrator_pb2.Peer) -> None:
        self._known[peer.incarnation] = peer
        if self._machine.members[0] < peer.agents[0]:
            task = self._diallers[peer.incarnation] = asyncio.create_task(self._keep_dialled(peer))
            self._listener.watch(task)
        self._introduced.set()
        self._introduced = asyncio.Event()

    def remove(self, peer: int) -> None:
        del self._known[peer]
        self.disconnect(peer, "")
        if dialler := self._diallers.pop(peer, None):
            dialler.cancel()

    def disconnect(self, peer: int, reason: str) -> None:
        if stream := self._streams.pop(peer, None):
            stream.abort(reason)
            self._listener.on_link(peer, False, reason)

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

    def close(self) -> None:
        for peer in list(self._known):
            self.remove(peer)

    async def accept(self, stream: Stream, names: Names) -> None:
        async def greeted(greeting: peer_pb2.Greeting) -> None:
            machine = self._machine
            refusal = why_refused(
                greeting, names, machine.scenario.graph, machine.members, machine.run
            ) or await self._unknown(greeting)
            refusal = refusal or _OUTAGE * self._is_out(greeting.incarnation)
            stream.send(self._greeting(refusal))
            if refusal:
                if refusal != _OUTAGE:
                    self._listener.say(f"rejected a peer: {refusal}")
                stream.close()
            else:
                self._opened(greeting.incarnation, stream)

        await self._serve(stream, lambda g: self._listener.watch(asyncio.create_task(greeted(g))))

    async def _keep_dialled(self, peer: orchestrator_pb2.Peer) -> None:
        address = Address.parse(peer.address, "a peer's address")
        name = identity.of_agent(self._machine.scenario.ids[peer.agents[0]])
        pauses = redial_pauses()
        while True:
            while self._is_out(peer.incarnation):  # noqa: ASYNC110
                await asyncio.sleep(0.02)
            async with self._transport.dial(address, EXCHANGE, name) as stream:
                opened, fault = await self._greet(peer, stream)
            if opened:
                pauses = redial_pauses()
            else:
                fault = await self._transport.diagnose(address, name, fault) or fault
                self._listener.on_link(peer.incarnation, False, fault)
            await asyncio.sleep(next(pauses))

    async def _greet(self, peer: orchestrator_pb2.Peer, stream: Stream) -> tuple[bool, str]:
        """Use a dialled stream until it ends. Returns whether it ever opened, and why it ended."""
        opened = False

        def answered(reply: peer_pb2.Greeting) -> None:
            nonlocal opened
            opened = not reply.refusal and reply.incarnation == peer.incarnation
            if opened:
                self._opened(peer.incarnation, stream)
            else:
                stream.abort(
                    f"rejected: {reply.refusal}" if reply.refusal else "another process answers"
                )

        stream.send(self._greeting())
        fault = await self._serve(stream, answered)
        return opened, fault

    async def _serve(self, stream: Stream, greeted: Callable[[peer_pb2.Greeting], None]) -> str:
        peer: int | None = None
        reader = frames.FrameReader()
        deadline = asyncio.get_running_loop().call_later(
            GREETING_SECONDS, stream.abort, "no answer"
        )

        def receive(data: bytes) -> None:
            nonlocal peer
            frame = reader.read(data)
            if peer is not None and self._streams.get(peer) is stream:
                if isinstance(frame, frames.RoundFrame):
                    self._listener.on_frame(peer, frame)
                elif frame is not None and frame.HasField("probe"):
                    self._on_probe(peer, stream, frame.probe)
            elif peer is None and isinstance(frame, peer_pb2.Frame) and frame.HasField("greeting"):
                peer = frame.greeting.incarnation
                deadline.cancel()
                greeted(frame.greeting)
            else:
                raise PeerError("a frame before the greetings")

        reason = "the stream was closed"
        try:
            reason = await stream.run(receive)
        except PeerError as error:
            reason = f"it sent {error}"
        finally:
            deadline.cancel()
            if peer is not None and self._streams.get(peer) is stream:
                self.disconnect(peer, reason)
        return reason

    def _is_out(self, peer: int) -> bool:
        known = self._known.get(peer)
        if self._began_at is None or known is None or not known.link.outages:
            return False
        return to_link(known.link).is_out(time.monotonic() - self._began_at)

    def _opened(self, peer: int, stream: Stream) -> None:
        if peer not in self._known or stream.ended:
            stream.abort("")
            return
        self.disconnect(peer, "the peer dialled again")
        self._streams[peer] = stream
        known = self._known[peer]
        stream.emulate(to_transit(known.link, f"{self._machine.members[0]} to {known.agents[0]}"))
        self._probe(peer)
        self._listener.on_link(peer, True, "")

    def _greeting(self, refusal: str = "") -> bytes:
        machine = self._machine
        greeting = peer_pb2.Greeting(protocol=PROTOCOL, refusal=refusal)
        if not refusal:
            greeting.run, greeting.incarnation = machine.run, machine.incarnation
            greeting.agents.extend(machine.members)
        return peer_pb2.Frame(greeting=greeting).SerializeToString()

    async def _unknown(self, greeting: peer_pb2.Greeting) -> str:
        with suppress(TimeoutError):
            async with asyncio.timeout(_INTRODUCTION_SECONDS):
                while greeting.incarnation not in self._known:
                    await self._introduced.wait()
        known = self._known.get(greeting.incarnation)
        if known is None or known.agents != greeting.agents or greeting.run != self._machine.run:
            return "the orchestrator has not introduced it"
        return ""

    def _probe(self, peer: int) -> None:
        token = self._probes[peer] = time.monotonic_ns()
        self._streams[peer].send(
            peer_pb2.Frame(probe=peer_pb2.Probe(token=token)).SerializeToString()
        )

    def _on_probe(self, peer: int, stream: Stream, probe: peer_pb2.Probe) -> None:
        if not probe.echo:
            probe.echo = True
            stream.send(peer_pb2.Frame(probe=probe).SerializeToString())
        elif self._probes.get(peer) == probe.token:
            del self._probes[peer]
            traffic = self._counters.traffic[tuple(self._known[peer].agents)]
            traffic.probed((time.monotonic_ns() - probe.token) / 1e9)
