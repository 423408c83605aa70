"""The `network:` section, turned into a link for every edge and every agent's orchestrator."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dli.errors import InputError, suggestion
from dli.graphs.graph import Graph
from dli.graphs.links import Link, Network
from dli.inputs import read_labelled_matrix
from dli.inputs.sources import Sources
from dli.numerics.arrays import Matrix
from dli.scenario.spec import AgentSpec, LinkSpec, NetworkSpec


def build_network(
    spec: NetworkSpec, graph: Graph, agents: Sequence[AgentSpec], sources: Sources
) -> Network:
    """The more particular value wins: single edges, then the matrix, then the common one."""
    common = _amended(Link(), spec)
    edges = dict.fromkeys(graph.edges, common)
    control = [common] * len(graph)
    if spec.matrix is not None:
        delays = _delays(spec, spec.matrix, agents, sources)
        edges = {edge: replace(common, delay_seconds=float(delays[edge])) for edge in edges}
        control = [replace(common, delay_seconds=float(delay)) for delay in delays[-1, :-1]]
    for number, single in enumerate(spec.edges):
        key = f"network.edges.{number}.between"
        [(a, b)] = sources.pairs([single.between], key, graph.index)
        edge = min(graph.index[a], graph.index[b]), max(graph.index[a], graph.index[b])
        if edge not in edges:
            raise InputError(f"{a!r} and {b!r} are not neighbours; name an edge", key=key)
        edges[edge] = _amended(edges[edge], single)
    return Network(edges, tuple(_amended(link, spec.orchestrator) for link in control), spec.seed)


def _amended(link: Link, spec: LinkSpec) -> Link:
    values = {
        "delay_seconds": spec.delay,
        "jitter_seconds": spec.jitter,
        "bytes_per_second": spec.bandwidth,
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
