"""The `graph:` and `feeder:` sections, turned into graphs."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations

from dli import limits
from dli.errors import InputError, listing, suggestion
from dli.graphs.feeder import Feeder
from dli.graphs.graph import Edge, Graph
from dli.inputs.pairs import known_id
from dli.inputs.sources import Sources
from dli.inputs.text import whole_id
from dli.scenario.spec import AgentSpec, FeederSpec, GraphSpec

# The key that each kind takes besides `kind`.
_OPTIONS = {"grid": "columns", "random_regular": "degree", "geometric": "radius", "hops": "hops"}


def build_graph(
    spec: GraphSpec, ids: Sequence[str], feeder: Feeder | None, sources: Sources
) -> Graph:
    given = [key for key in ("edges", "file", "kind") if getattr(spec, key) is not None]
    if len(given) != 1:
        raise InputError("give exactly one of `edges`, `file` and `kind`", key="graph")
    if spec.kind is not None and spec.kind not in _KINDS and spec.kind != "hops":
        known = suggestion(spec.kind, [*_KINDS, "hops"])
        raise InputError(f"unknown kind {spec.kind!r}; {known}", key="graph.kind")
    for kind, option in _OPTIONS.items():
        if getattr(spec, option) is not None and spec.kind != kind:
            raise InputError(f"belongs to `kind: {kind}`; remove it", key=f"graph.{option}")

    if spec.directed and spec.kind not in (None, "ring"):
        raise InputError(
            f"`kind: {spec.kind}` gives its edges no direction; list `edges`, or use `kind: ring`",
            key="graph.directed",
        )

    if spec.kind == "hops":
        return _by_hops(spec, ids, feeder)
    if spec.kind is not None:
        edges = list(_KINDS[spec.kind](len(ids), spec))
        graph = Graph.of(ids, edges)
        if spec.directed:
            return _directed(graph, edges, "graph")
        way_out = f"raise graph.{_OPTIONS.get(spec.kind)}, or try another graph.seed"
        return _connected(graph, "graph", way_out)
    key = f"graph.{given[0]}"
    pairs = sources.pairs(getattr(spec, given[0]), key, dict.fromkeys(ids))
    graph = _connected(_named(ids, pairs, key), key, "add an edge between them")
    if spec.directed:
        return _directed(graph, [(graph.index[a], graph.index[b]) for a, b in pairs], key)
    return graph


def _directed(graph: Graph, arcs: Iterable[Edge], key: str) -> Graph:
    graph = replace(graph, arcs=frozenset(arcs))
    for against in (False, True):
        if missed := set(range(len(graph))).difference(graph.downstream(0, against)):
            source, target = graph.names((min(missed), 0) if against else (0, min(missed)))
            raise InputError(
                f"the directed graph is not strongly connected: no path leads from {source!r} to "
                f"{target!r}; add edges that make one",
                key=key,
            )
    return graph


def build_feeder(spec: FeederSpec, agents: Sequence[AgentSpec], sources: Sources) -> Feeder:
    if spec.buses is not None:
        refuse_repeats(spec.buses, "feeder.buses")
    pairs = sources.pairs(spec.lines, "feeder.lines", spec.buses and dict.fromkeys(spec.buses))
    if not spec.buses and _has_ids_as_floats(pairs, agents):
        pairs = [(whole_id(a), whole_id(b)) for a, b in pairs]
    buses = spec.buses or sorted({bus for pair in pairs for bus in pair}, key=_natural_order)
    network = _named(buses, pairs, "feeder.lines")
    _connected(network, "feeder.lines", "add a line between them")
    places = []
    for number, agent in enumerate(agents):
        bus = agent.bus or agent.id
        bus = known_id(bus, network.index) or bus
        if bus not in network.index:
            raise InputError(
                f"the feeder has no bus {bus!r}; {suggestion(bus, buses)}",
                key=f"agents.{number}.bus",
            )
        places.append(network.index[bus])
    return Feeder(network, tuple(places))


def _has_ids_as_floats(pairs: Sequence[tuple[str, str]], agents: Sequence[AgentSpec]) -> bool:
    """Whether `1.0` means bus 1: the ids as typed miss an agent's bus, or leave a line loose."""
    typed = sorted({bus for pair in pairs for bus in pair})
    if all(whole_id(bus) == bus for bus in typed):
        return False
    missed = {agent.bus or agent.id for agent in agents}.difference(typed)
    return bool(missed) or len(_named(typed, pairs, "feeder.lines").parts()) > 1


def refuse_repeats(names: Iterable[str], key: str) -> None:
    seen: set[str] = set()
    for number, name in enumerate(names):
        if name in seen:
            raise InputError(
                f"the id {name!r} is repeated; give each its own", key=f"{key}.{number}"
            )
        seen.add(name)


def _natural_order(name: str) -> tuple[list[str | int], str]:
    return [int(run) if at % 2 else run for at, run in enumerate(re.split(r"(\d+)", name))], name


def _named(ids: Sequence[str], pairs: Sequence[tuple[str, str]], key: str) -> Graph:
    _refuse_too_many(len(pairs))
    for a, b in pairs:
        if a == b:
            raise InputError(f"{a!r} is joined to itself; remove that pair", key=key)
    index = {name: node for node, name in enumerate(ids)}
    return Graph.of(ids, ((index[a], index[b]) for a, b in pairs))


def _connected(graph: Graph, key: str, way_out: str) -> Graph:
    parts = graph.parts()
    if len(parts) > 1:
        named = listing((f"{{{listing(graph.names(part))}}}" for part in parts), 6)
        raise InputError(
            f"the graph is disconnected, in {len(parts)} parts: {named}; {way_out}", key=key
        )
    return graph


def _refuse_too_many(edges: float) -> None:
    if edges > limits.EDGES:
        raise InputError(
            f"{edges:,.0f} edges are over the limit of {limits.EDGES:,}; use a sparser graph",
            key="graph",
        )


def _by_hops(spec: GraphSpec, ids: Sequence[str], feeder: Feeder | None) -> Graph:
    if feeder is None or len(feeder.agent_buses) != len(ids):
        raise InputError("`kind: hops` needs `feeder` and `agents`; add them", key="graph.kind")
    least = feeder.least_hops()
    edges = feeder.edges_within(spec.hops if isinstance(spec.hops, int) else least)
    _refuse_too_many(len(edges))
    return _connected(Graph.of(ids, edges), "graph.hops", f"raise it to {least}, or say `auto`")


def _grid(count: int, spec: GraphSpec) -> list[Edge]:
    columns = spec.columns or math.isqrt(count - 1) + 1
    across = [(a, a + 1) for a in range(count - 1) if (a + 1) % columns]
    return across + [(a, a + columns) for a in range(count - columns)]


def _complete(count: int, spec: GraphSpec) -> Iterable[Edge]:
    _refuse_too_many(math.comb(count, 2))
    return combinations(range(count), 2)


def _random_regular(count: int, spec: GraphSpec) -> Iterable[Edge]:
    import networkx as nx

    degree = spec.degree or min(4, count - 1)
    if degree >= count or degree * count % 2:
        raise InputError(
            f"no graph gives {count} agents {degree} neighbours each; the degree must be below "
            "the number of agents, and one of the two even",
            key="graph.degree",
        )
    _refuse_too_many(degree * count / 2)
    edges: Iterable[Edge] = nx.random_regular_graph(degree, count, seed=spec.seed).edges
    return edges


def _geometric(count: int, spec: GraphSpec) -> Iterable[Edge]:
    import networkx as nx

    # Around the threshold of connectivity, √(ln N / πN).
    radius = spec.radius or 1.2 * math.sqrt(math.log(count) / (math.pi * count))
    while True:
        _refuse_too_many(min(math.pi * radius**2, 1) * math.comb(count, 2))
        graph = nx.random_geometric_graph(count, radius, seed=spec.seed)
        if spec.radius or nx.is_connected(graph):
            return list(graph.edges)
        radius *= 1.1


_KINDS: dict[str, Callable[[int, GraphSpec], Iterable[Edge]]] = {
    "ring": lambda count, _: ((a, (a + 1) % count) for a in range(count)),
    "path": lambda count, _: ((a, a + 1) for a in range(count - 1)),
    "star": lambda count, _: ((0, a) for a in range(1, count)),
    "complete": _complete,
    "grid": _grid,
    "random_regular": _random_regular,
    "geometric": _geometric,
}
