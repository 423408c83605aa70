"""Exchanges in which each frame has one receiver, and an edge with nothing to carry stays idle."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dli.errors import PeerError
from dli.graphs.graph import Edge
from dli.graphs.tree import spanning_tree
from dli.methods.base import HEADER_BYTES, Payload
from dli.methods.flood import LABELS_HEADER_BYTES
from dli.methods.layout import Layout
from dli.methods.terms import Terms
from dli.numerics.arrays import Indices

# Terms begin with their count, their first place and the span of their places. The places follow as
# a bitmap or as a list, whichever is shorter, and not at all if they leave no gap. Then come the
# values. All that is a frame's labels, since masked values are bits and no floats.
_HEAD = struct.Struct("<III")


class Route(ABC):
    """Which agent sends to which in each round of an exchange, as far as one group takes part.

    An exchange is `start`, `advance` once per round, and `total`.
    """

    def __init__(self, layout: Layout, rounds: Sequence[Sequence[Edge]]) -> None:
        self._members = members = set(layout.members)
        peer_of = {agent: peer for peer, agents in enumerate(layout.peers) for agent in agents}
        self._own_arcs = [[arc for arc in arcs if arc[0] in members] for arcs in rounds]
        # For each round, the arcs to each peer and from each peer.
        self._out: list[dict[int, list[Edge]]] = [{} for _ in rounds]
        self._in: list[dict[int, list[Edge]]] = [{} for _ in rounds]
        for arcs, out, in_ in zip(rounds, self._out, self._in, strict=True):
            for a, b in arcs:
                if a in members and b not in members:
                    out.setdefault(peer_of[b], []).append((a, b))
                elif b in members and a not in members:
                    in_.setdefault(peer_of[a], []).append((a, b))
        self.start({})

    def start(self, own: Mapping[int, Terms], add: Callable[..., Terms] = Terms.added) -> None:
        self._own, self._add, self._round = own, add, 0
        # By receiver, and then by sender.
        self._got: dict[int, dict[int, Terms]] = {}
        self._mail = {arc: self._sent(*arc) for arc in self._own_arcs[0]} if own else {}

    @abstractmethod
    def _sent(self, sender: int, receiver: int) -> Terms: ...

    @abstractmethod
    def total(self, agent: int) -> Terms: ...

    def senders(self) -> Sequence[int]:
        """The peers whose frames the coming round needs."""
        return list(self._in[self._round])

    def payloads(self) -> dict[int, Payload]:
        """For each peer that gets a frame in the coming round."""
        return {
            peer: Payload(np.empty(0), b"".join(_encoded(self._mail[arc]) for arc in arcs))
            for peer, arcs in self._out[self._round].items()
        }

    def check(self, peer: int, round_: int, payload: Payload) -> None:
        if len(_read(payload)) != len(self._in[round_].get(peer, ())) or not payload.labels:
            raise PeerError("a frame that this round's route does not have")

    def advance(self, payloads: Sequence[Payload]) -> None:
        """`payloads` are those of `senders`."""
        for arcs, payload in zip(self._in[self._round].values(), payloads, strict=True):
            self._mail.update(zip(arcs, _read(payload), strict=True))
        for (sender, receiver), terms in self._mail.items():
            self._got.setdefault(receiver, {})[sender] = terms
        self._round += 1
        arcs_ahead = self._own_arcs[self._round] if self._round < len(self._own_arcs) else ()
        self._mail = {arc: self._sent(*arc) for arc in arcs_ahead}

    def frame_bytes(self) -> dict[Edge, int]:
        """The frames that the members would send now, each alone in a process."""
        framing = HEADER_BYTES + LABELS_HEADER_BYTES + _HEAD.size
        return {
            arc: framing + values.nbytes + _place_bytes(len(places), _span(places))
            for arc, (places, values) in self._mail.items()
        }

    def _gathered(self, agent: int) -> Terms:
        """Its own terms and those that it has got, added in agent order."""
        parts = {agent: self._own[agent], **self._got.get(agent, {})}
        return self._add([parts[sender] for sender in sorted(parts)])


class TreeRoute(Route):
    """Partial sums go up a spanning tree, and the whole sum comes back down it."""

    def __init__(self, layout: Layout, rounds: int) -> None:
        topology = layout.topology
        levels = spanning_tree(topology.graph, topology.present[0]).levels
        self._parents = {node: parent for level in levels for node, parent in level}
        down = [[(parent, node) for node, parent in level] for level in levels]
        super().__init__(layout, [*levels[::-1], *down, *[[]] * (rounds - 2 * len(levels))])

    def start(self, own: Mapping[int, Terms], add: Callable[..., Terms] = Terms.added) -> None:
        self._whole: Terms | None = None
        super().start(own, add)

    def _sent(self, sender: int, receiver: int) -> Terms:
        going_up = self._parents.get(sender) == receiver
        return self._gathered(sender) if going_up else self.total(sender)

    def total(self, agent: int) -> Terms:
        if self._whole is None:
            parent = self._parents.get(agent)
            self._whole = self._gathered(agent) if parent is None else self._got[agent][parent]
        return self._whole


class NeighbourRoute(Route):
    """In one round, two neighbours exchange their terms in the `places` that both of them use."""

    def __init__(self, layout: Layout, places: Sequence[Indices]) -> None:
        self._shared: dict[Edge, Indices] = {}
        for a in layout.members:
            for b in layout.topology.graph.neighbours[a]:
                if len(both := np.intersect1d(places[a], places[b])):
                    self._shared[a, b] = self._shared[b, a] = both
        super().__init__(layout, [sorted(self._shared)])

    def _sent(self, sender: int, receiver: int) -> Terms:
        places, values = self._own[sender]
        shared = np.isin(places, self._shared[sender, receiver])
        return Terms(places[shared], values[shared])

    def total(self, agent: int) -> Terms:
        return self._gathered(agent)


def _span(places: Indices) -> int:
    return int(places[-1] - places[0]) + 1 if len(places) else 0


def _place_bytes(count: int, span: int) -> int:
    return 0 if count == span else min(4 * count, (span + 7) // 8)


def _encoded(terms: Terms) -> bytes:
    places, count, span = terms.places, len(terms.places), _span(terms.places)
    first, size = int(places[0]) if count else 0, _place_bytes(count, span)
    if size == 4 * count:
        marks = (places - first).astype("<u4").tobytes()
    else:
        marks = np.packbits(np.bincount(places - first) > 0).tobytes() if size else b""
    return _HEAD.pack(count, first, span) + marks + terms.values.tobytes()


def _read(payload: Payload) -> list[Terms]:
    """Raises PeerError for a payload that is not sound."""
    data, parts = memoryview(payload.labels), []
    while len(data) >= _HEAD.size:
        count, first, span = _HEAD.unpack_from(data)
        size, data = _place_bytes(count, span), data[_HEAD.size :]
        if len(data) < size + 8 * count:
            raise PeerError("a frame whose terms are cut short")
        marks = np.frombuffer(data, np.uint8, size)
        if size == 4 * count:
            places = marks.view("<u4").astype(np.int64)
        else:
            places = np.flatnonzero(np.unpackbits(marks)) if size else np.arange(count)
        if len(places) != count:
            raise PeerError("a frame whose places do not fit its terms")
        parts.append(Terms(first + places, np.frombuffer(data, "<f8", count, size).copy()))
        data = data[size + 8 * count :]
    if len(data) or len(payload.values):
        raise PeerError("a frame with more than its terms")
    return parts
