"""A group's streams to its peers, under any schedule: dialled, greeted, and dialled again."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

from agent_service.actions import Action
from agent_service.counters import Counters
from agent_service.member import Member
from dli.errors import PeerError, listing
from dli.runtime import identity
from dli.runtime.address import Address
from dli.wire import PROTOCOL
from dli.wire.messages import parse
from dli.wire.stream import Stream
from dli.wire.transport import EXCHANGE, Names, Transport
from dli.wire.v1 import orchestrator_pb2 as pb
from dli.wire.v1.peer_pb2 import Frame, Greeting

_GREETING_SECONDS = 10.0

M = TypeVar("M", bound=Member)
# Takes each message that follows a stream's greeting. Raises PeerError.
Receiver: TypeAlias = Callable[[bytes], None]


def redial_pauses() -> Iterator[float]:
    """Quick at first, then slow enough that channels don't churn."""
    pause = 0.02
    while True:
        yield pause
        pause = min(2 * pause, 0.5)


class Listener(Protocol):
    def feed(self, event: Callable[..., list[Action]], *arguments: Any) -> None: ...

    def say(self, text: str) -> None: ...

    def watch(self, task: "asyncio.Task[None]") -> None: ...


class Peers(ABC, Generic[M]):
    """The streams of one run. A subclass says what they carry. Peers go by `Member.key_of`."""

    def __init__(
        self, member: M, counters: Counters, transport: Transport, listener: Listener
    ) -> None:
        self._member, self._counters = member, counters
        self._transport, self._listener = transport, listener
        self._known: dict[int, pb.Peer] = {}
        # The open stream on which we send to each peer.
        self._streams: dict[int, Stream] = {}
        self._diallers: dict[int, asyncio.Task[None]] = {}

    @abstractmethod
    async def accept(self, stream: Stream, names: Names) -> None: ...

    def connect(self, peer: pb.Peer) -> None:
        key = self._member.key_of(peer)
        self._known[key] = peer
        if self._dials(peer):
            self._diallers[key] = asyncio.create_task(self._keep_dialled(key, peer))
            self._listener.watch(self._diallers[key])

    def remove(self, peer: int) -> None:
        del self._known[peer]
        self.disconnect(peer, "")
        if dialler := self._diallers.pop(peer, None):
            dialler.cancel()

    def disconnect(self, peer: int, reason: str) -> None:
        if stream := self._streams.pop(peer, None):
            stream.abort(reason)
            self._listener.feed(self._member.on_link, peer, False, reason)

    def tick(self) -> None:
        """Time has passed."""

    def close(self) -> None:
        for peer in list(self._known):
            self.remove(peer)

    def _dials(self, peer: pb.Peer) -> bool:
        return True

    def _is_out(self, peer: int) -> bool:
        """Whether an emulated outage keeps the stream with this peer closed."""
        return False

    @abstractmethod
    def _prepare(self, peer: int, stream: Stream) -> Receiver:
        """Make a stream that has just opened ready for sending."""

    async def _keep_dialled(self, key: int, peer: pb.Peer) -> None:
        member, pauses = self._member, redial_pauses()
        address = Address.parse(peer.address, "a peer's address")
        name = identity.of_agent(member.scenario.ids[peer.agents[0]])
        while True:
            while self._is_out(key):  # noqa: ASYNC110
                await asyncio.sleep(0.02)
            async with self._transport.dial(address, EXCHANGE, name) as stream:
                opened, fault = await self._greet(key, peer, stream)
            if opened:
                pauses = redial_pauses()
            else:
                if member.needs_orchestrator:
                    fault = await self._transport.diagnose(address, name, fault) or fault
                self._listener.feed(member.on_link, key, False, fault)
            await asyncio.sleep(next(pauses))

    async def _greet(self, key: int, peer: pb.Peer, stream: Stream) -> tuple[bool, str]:
        """Use a dialled stream until it ends. Returns whether it ever opened, and why it ended."""
        opened = False

        def answered(reply: Greeting) -> Receiver | None:
            nonlocal opened
            if reply.refusal:
                stream.abort(f"rejected: {reply.refusal}")
            elif self._known.get(key) is not peer or not self._is_from(peer, reply):
                stream.abort("another process answers")
            else:
                opened = True
                return self._open(key, stream)
            return None

        stream.send(self._greeting())
        fault = await self._serve(stream, answered)
        return opened, fault

    @abstractmethod
    def _is_from(self, peer: pb.Peer, greeting: Greeting) -> bool: ...

    def _open(self, peer: int, stream: Stream) -> Receiver:
        self.disconnect(peer, "the peer dialled again")
        self._streams[peer] = stream
        receiver = self._prepare(peer, stream)
        self._listener.feed(self._member.on_link, peer, True, "")
        return receiver

    async def _serve(self, stream: Stream, greeted: Callable[[Greeting], Receiver | None]) -> str:
        """Read a stream until it ends, and return why it did."""
        receiver: Receiver | None = None
        loop = asyncio.get_running_loop()
        deadline = loop.call_later(_GREETING_SECONDS, stream.abort, "no answer")

        def receive(data: bytes) -> None:
            nonlocal receiver
            if receiver:
                return receiver(data)
            frame = parse(Frame, data)
            if deadline.cancelled() or not frame.HasField("greeting"):
                raise PeerError("a frame before the greetings")
            deadline.cancel()
            receiver = greeted(frame.greeting)
            return None

        reason = "the stream was closed"
        try:
            reason = await stream.run(receive)
        except PeerError as error:
            reason = f"it sent {error}"
        finally:
            deadline.cancel()
            for peer in [peer for peer, used in self._streams.items() if used is stream]:
                self.disconnect(peer, reason)
        return reason

    def _greeting(self, refusal: str = "") -> bytes:
        member, greeting = self._member, Greeting(protocol=PROTOCOL, refusal=refusal)
        if not refusal:
            greeting.run, greeting.incarnation = member.run, member.incarnation
            greeting.address = member.address if member.asynchronous else ""
            greeting.agents.extend(member.members)
        return Frame(greeting=greeting).SerializeToString()

    def _why_refused(self, greeting: Greeting, names: Names) -> str:
        """Why a caller cannot be a peer of this group; empty if it can."""
        member, graph = self._member, self._member.scenario.graph
        if greeting.protocol != PROTOCOL:
            return f"it speaks protocol {greeting.protocol}, and this agent {PROTOCOL}"
        if not greeting.agents or max(greeting.agents) >= len(graph):
            return "it names no agent of this scenario"
        claimed = graph.names(greeting.agents)
        if fault := identity.false_claim(claimed, names, graph.ids):
            return fault
        if not graph.arcs_between(member.members, greeting.agents):
            ours = listing(map(repr, graph.names(member.members)))
            return f"{listing(map(repr, claimed))} is not a neighbour of {ours}"
        if member.run and greeting.run != member.run:
            return "it is a leftover from another run"
        return ""

    def _reject(self, stream: Stream, refusal: str, worth_telling: bool = True) -> None:
        if worth_telling:
            self._listener.say(f"rejected a peer: {refusal}")
        stream.send(self._greeting(refusal))
        stream.close()
