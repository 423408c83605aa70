"""A scenario from a networkx graph, arrays and functions, without a file."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dli.errors import InputError, listing
from dli.inputs.containers import Labels, labels_of, require_listed, snapshot
from dli.problems.definition import Definition
from dli.scenario.loading import assemble
from dli.scenario.model import Scenario
from dli.scenario.spec import LossyLinkSpec

if TYPE_CHECKING:
    import networkx as nx


def build(
    graph: "nx.Graph[Any] | Mapping[str, object]",
    problem: Definition | Mapping[str, object],
    *,
    sizes: int | Sequence[int] | None = None,
    **sections: object,
) -> Scenario:
    """A checked scenario. The keywords are the keys of a scenario file. Raises `InputError`.

    `graph` is a networkx graph or a `graph:` section. Its nodes become the agents, in the order
    of `graph.nodes`, with blocks of `sizes` values. `problem` comes from `dli.coupled`,
    `dli.problem` or the like, or is a `problem:` section, whose arrays may be numpy's.
    """
    ids = problem.agent_ids if isinstance(problem, Definition) else None
    if isinstance(problem, Definition):
        problem = {"kind": "python", "entry": problem}
    nodes: list[str] = []
    if not isinstance(graph, Mapping):
        nodes, edges = _nodes_and_edges(graph)
        for surprise in _surprises(graph, orders_agents=not (ids or "agents" in sections)):
            warnings.warn(surprise, stacklevel=2)
        graph = {"edges": edges, "directed": graph.is_directed() or None}
    if nodes and "agents" not in sections:
        sections["agents"] = _agents(ids or nodes, sizes)
    elif sizes is not None:
        raise InputError("sizes the nodes of a networkx graph; put it in `agents`", key="sizes")
    labels: dict[str, Labels] = {"sizes": labels_of(sizes)}
    document = snapshot({"graph": graph, "problem": problem, **sections}, "", labels)
    scenario = assemble(document, Path(), labels=labels)
    if strangers := [node for node in nodes if node not in scenario.graph.index]:
        raise InputError(f"the nodes {listing(strangers)} are not agents; remove them", key="graph")
    return scenario


def _nodes_and_edges(graph: "nx.Graph[Any]") -> tuple[list[str], list[list[str]]]:
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"should be a networkx graph or a mapping like {{'kind': 'ring'}}, not {graph!r:.60}",
            key="graph",
        )
    return [str(node) for node in graph], [[str(a), str(b)] for a, b in graph.edges()]


def _surprises(graph: "nx.Graph[Any]", orders_agents: bool) -> Iterator[str]:
    """What the graph states, and a run does not take as its author may expect."""
    edges = [attributes for *_, attributes in graph.edges(data=True)]
    if any(attributes.get("weight", 1) != 1 for attributes in edges):
        yield "the graph's edge weights are ignored: every edge has weight 1 in every method"
    if ignored := [key for key in LossyLinkSpec.model_fields if any(key in each for each in edges)]:
        yield f"the edges' {listing(ignored)} is ignored; state it under `network.edges`"
    nodes = list(graph)
    if orders_agents and all(isinstance(n, Integral) for n in nodes) and nodes != sorted(nodes):
        yield (
            f"the nodes were added out of order ({listing(map(str, nodes))}), and `i` in your "
            "functions, like a row of an array, counts them in that order; for the order of their "
            "numbers, pass `agents=sorted(graph)`"
        )


def _agents(ids: Sequence[str], sizes: int | Sequence[int] | None) -> list[dict[str, object]]:
    require_listed(sizes, "`sizes`")
    each = list(sizes) if isinstance(sizes, Iterable) else [sizes] * len(ids)
    if len(each) != len(ids):
        raise InputError(
            f"has {len(each)} entries for {len(ids)} nodes; give one each", key="sizes"
        )
    return [{"id": name, "size": size} for name, size in zip(ids, each, strict=True)]
