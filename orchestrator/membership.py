"""Who is connected, who may join, and which of their streams to each other are open. No I/O."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from dli.errors import InputError, listing
from dli.forecast.usage import Usage
from dli.graphs.links import Link
from dli.numerics.arrays import Indices
from dli.runtime import identity
from dli.runtime.address import Address
from dli.runtime.timeouts import Timeouts
from dli.scenario import Scenario
from dli.wire import OTHER_SCHEDULE, PROTOCOL
from dli.wire.messages import from_link
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator.actions import Action, Close, Drop, Note, Send


@dataclass(eq=False)
class Member:
    """One group's connection."""

    connection: int
    agents: tuple[int, ...]
    hello: pb.Hello
    name: str
    joined_at: float
    heard_at: float
    status: pb.Status = field(default_factory=pb.Status)
    links: frozenset[int] = frozenset()
    # What has come ahead of its next report.
    pieces: list[bytes] = field(default_factory=list)
    # The connected groups that share an edge with it.
    neighbours: list["Member"] = field(default_factory=list)


class Membership:
    """The connected groups. Each agent is hosted by at most one of them at a time.

    A group that claims a connected agent waits. It is admitted if the holder goes silent, which
    makes it a restart, and rejected if the holder shows that it is alive.
    """

    def __init__(self, scenario: Scenario, run: str, timeouts: Timeouts) -> None:
        self._scenario = scenario
        self._run = run
        self._timeouts = timeouts
        self.members: dict[int, Member] = {}
        self.hosts: list[Member | None] = [None] * len(scenario.ids)
        # The latest group of each agent that has ever joined, connected or not.
        self.latest: dict[int, Member] = {}
        # Groups that claim agents who are connected. They wait to see if those are still alive.
        self._duplicate_claims: dict[int, Member] = {}

    def hello(self, connection: int, hello: pb.Hello, names: frozenset[str] | None) -> list[Action]:
        name = listing(map(repr, hello.ids), 3)
        if fault := self._fault(hello, names):
            return _refuse(connection, name, fault)
        agents = tuple(sorted(self._scenario.graph.index[id_] for id_ in hello.ids))
        now = self._timeouts.now
        member = Member(connection, agents, hello, name, now, now)
        actions: list[Action] = []
        for old in self._holders(member):
            if old.hello.incarnation == hello.incarnation:
                actions += self.drop(old.connection)
        if self._holders(member):
            self._duplicate_claims[connection] = member
            return actions
        return actions + self._admit(member)

    def drop(self, connection: int) -> list[Action]:
        self._duplicate_claims.pop(connection, None)
        member = self.members.pop(connection, None)
        actions: list[Action] = [Drop(connection)]
        if member:
            for agent in member.agents:
                self.hosts[agent] = None
            for neighbour in member.neighbours:
                neighbour.neighbours.remove(member)
            for claimant in list(self._duplicate_claims.values()):
                if not self._holders(claimant):
                    actions += self._admit(self._duplicate_claims.pop(claimant.connection))
        return actions

    def tick(self) -> list[Action]:
        """Drop the silent, and reject duplicate claims to agents that are alive."""
        timeouts = self._timeouts
        actions: list[Action] = []
        for member in list(self.members.values()):
            if timeouts.now - member.heard_at > timeouts.silence_seconds:
                actions += self.drop(member.connection)
        for claimant in list(self._duplicate_claims.values()):
            # What arrives at once may have been sent before the holder died.
            proof = claimant.joined_at + timeouts.heartbeat_seconds + self._delay_seconds(claimant)
            for holder in [h for h in self._holders(claimant) if h.heard_at > proof][:1]:
                del self._duplicate_claims[claimant.connection]
                fault = f"{holder.name} is already connected, from {holder.hello.address}"
                actions += _refuse(
                    claimant.connection, claimant.name, f"{fault}; stop one of the two"
                )
        return actions

    @property
    def connections(self) -> list[int]:
        return [*self.members, *self._duplicate_claims]

    def missing(self) -> list[int]:
        return [agent for agent, host in enumerate(self.hosts) if host is None]

    def unlinked(self) -> Iterator[tuple[Member, Member]]:
        """The pairs of neighbours, dialler first, that don't both report an open stream."""
        for a in self.members.values():
            for b in a.neighbours:
                linked = b.hello.incarnation in a.links and a.hello.incarnation in b.links
                if a.agents < b.agents and not linked:
                    yield a, b

    def _holders(self, member: Member) -> list[Member]:
        return list(dict.fromkeys(filter(None, (self.hosts[agent] for agent in member.agents))))

    def _fault(self, hello: pb.Hello, names: frozenset[str] | None) -> str:
        scenario = self._scenario
        if hello.protocol != PROTOCOL:
            return (
                f"it speaks protocol {hello.protocol} and the orchestrator {PROTOCOL}; "
                "install the same dli everywhere"
            )
        if fault := identity.false_claim(hello.ids, names, scenario.ids):
            return fault
        for part, digest in scenario.fingerprint.items():
            if hello.fingerprint.get(part, digest if part == "problem" else "") != digest:
                return (
                    f"its scenario differs from the orchestrator's in the {part}; "
                    "give every process the same scenario and data"
                )
        if hello.on_clock != scenario.asynchronous:
            return OTHER_SCHEDULE
        if hello.run not in ("", self._run):
            return "it is a leftover from another run; start it afresh"
        ids = set(hello.ids)
        if not ids or len(ids) < len(hello.ids) or not ids <= scenario.graph.index.keys():
            return "its ids are not distinct agents of the scenario"
        try:
            Address.parse(hello.address, "its address")
        except InputError as error:
            return str(error)
        return ""

    def _admit(self, member: Member) -> list[Action]:
        scenario = self._scenario
        self.members[member.connection] = member
        member.joined_at = member.heard_at = self._timeouts.now
        near = (self.hosts[b] for a in member.agents for b in scenario.graph.neighbours[a])
        member.neighbours = list(dict.fromkeys(filter(None, near)))
        for agent in member.agents:
            self.hosts[agent] = self.latest[agent] = member
        welcome = pb.Welcome(
            run=self._run,
            timeout_seconds=self._timeouts.timeout_seconds,
            continues_on_loss=scenario.spec.runtime.on_loss == "continue",
            link=from_link(self._control_link(member), scenario.network.seed),
        )
        actions: list[Action] = [Send([member.connection], pb.JoinResponse(welcome=welcome))]
        for neighbour in member.neighbours:
            neighbour.neighbours.append(member)
            actions += (self._introduce(neighbour, member), self._introduce(member, neighbour))
        return actions

    def _control_link(self, member: Member) -> Link:
        return Link.slowest(self._scenario.network.control[agent] for agent in member.agents)

    def _delay_seconds(self, member: Member) -> float:
        link = self._control_link(member)
        return link.delay_seconds + link.jitter_seconds

    def _introduce(self, to: Member, peer: Member) -> Send:
        network = self._scenario.network
        arcs = self._scenario.graph.arcs_between(to.agents, peer.agents)
        link = Link.slowest(network.edges[min(arc), max(arc)] for arc in arcs)
        introduction = pb.Peer(
            agents=peer.agents,
            incarnation=peer.hello.incarnation,
            address=peer.hello.address,
            link=from_link(link, network.seed),
        )
        return Send([to.connection], pb.JoinResponse(peer=introduction))


def book_traffic(traffic: pb.Traffic, arcs: Indices, usage: Usage) -> None:
    """A stream's bytes are shared equally among the arcs that it carries."""
    if len(arcs):
        usage.sent_bytes[arcs] += traffic.sent_bytes / len(arcs)
        if traffic.HasField("round_trip_seconds"):
            usage.round_trip_seconds[arcs] = traffic.round_trip_seconds


def _refuse(connection: int, name: str, reason: str) -> list[Action]:
    refusal = Send([connection], pb.JoinResponse(refusal=pb.Refusal(reason=reason)))
    note = Note(f"rejected a process claiming {name or 'no agent'}: {reason}")
    # A group that is told of the other schedule changes to it, and joins again.
    notes = [] if reason == OTHER_SCHEDULE else [note]
    return [refusal, Close(connection), *notes]
