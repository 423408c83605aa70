"""The `network:` section, turned into a link for every edge and every agent's orchestrator."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dli.errors import InputError, suggestion
from dli.graphs.graph import Edge, Graph
from dli.graphs.links import Link, Network, merged
from dli.inputs import read_labelled_matrix
from dli.inputs.sources import Sources
from dli.numerics.arrays import Matrix
from dli.scenario.spec import AgentSpec, LinkSpec, LossyLinkSpec, NetworkSpec


def build_network(
    spec: NetworkSpec, graph: Graph, agents: Sequence[AgentSpec], sources: Sources
) -> Network:
    """The more particular value wins: single edges, then the matrix, then the common one."""
    common = _amended(Link(), spec)
    edges = dict.fromkeys(graph.edges, common)
    # The loss is that of frames, which travel between neighbours only.
    reliable = replace(common, loss=0.0)
    control = [reliable] * len(graph)
    if spec.matrix is not None:
        delays = _delays(spec, spec.matrix, agents, sources)
        edges = {edge: replace(common, delay_seconds=float(delays[edge])) for edge in edges}
        control = [replace(reliable, delay_seconds=float(delay)) for delay in delays[-1, :-1]]
    for number, single in enumerate(spec.edges):
        edge = _edge(single.between, f"network.edges.{number}.between", graph, sources)
        edges[edge] = _amended(edges[edge], single)
    for number, outage in enumerate(spec.outages or ()):
        edge = _edge(outage.between, f"network.outages.{number}.between", graph, sources)
        until = math.inf if outage.until is None else outage.until
        if until <= outage.start:
            raise InputError(
                f"should be later than `from`, which is {outage.start:g} s, not {until:g} s",
                key=f"network.outages.{number}.until",
            )
        outages = merged([*edges[edge].outages, (outage.start, until)])
        edges[edge] = replace(edges[edge], outages=outages)
    return Network(edges, tuple(_amended(link, spec.orchestrator) for link in control), spec.seed)


def _edge(between: tuple[str, str], key: str, graph: Graph, sources: Sources) -> Edge:
    [(a, b)] = sources.pairs([between], key, graph.index)
    low, high = sorted((graph.index[a], graph.index[b]))
    if high not in graph.neighbours[low]:
        raise InputError(f"{a!r} and {b!r} are not neighbours; name an edge", key=key)
    return low, high


def _amended(link: Link, spec: LinkSpec) -> Link:
    values: dict[str, Any] = {
        "delay_seconds": spec.delay,
        "jitter_seconds": spec.jitter,
        "bytes_per_second": spec.bandwidth,
        "loss": spec.loss if isinstance(spec, LossyLinkSpec) else None,
    }
    return replace(link, **{name: value for name, value in values.items() if value is not None})


def _delays(spec: NetworkSpec, file: str, agents: Sequence[AgentSpec], sources: Sources) -> Matrix:
    """One-way seconds between all agents and, last, the orchestrator."""
    path = sources.file(file, "network.matrix")
    names, round_trip_ms = read_labelled_matrix(path)
    if not (np.isfinite(round_trip_ms) & (round_trip_ms >= 0)).all():
        raise InputError(
            f"{path.name} has a negative or infinite time; give milliseconds", key="network.matrix"
        )
    sites = {f"agents.{at}.site": agent.site or agent.id for at, agent in enumerate(agents)}
    sites["network.orchestrator.site"] = spec.orchestrator.site or names[0]
    for key, site in sites.items():
        if site not in names:
            raise InputError(
                f"{path.name} has no site {site!r}; {suggestion(site, names)}", key=key
            )
    rows = [names.index(site) for site in sites.values()]
    # The two directions measure the same round trip, so they are averaged.
    one_way: Matrix = (round_trip_ms + round_trip_ms.T)[np.ix_(rows, rows)] / 4000
    return one_way
