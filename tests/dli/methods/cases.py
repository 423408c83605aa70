"""Seeded scenarios, and the paper's formulas written out densely to test them against."""

from pathlib import Path

import networkx as nx
import numpy as np

import dli
from dli.certificate.plan import plan
from dli.scenario.loading import assemble
from dli.schedules.barrier.kernel import Group

EXAMPLES = Path(__file__).parents[3] / "examples"
# Stars, complete graphs, rings and the cube have repeated eigenvalues.
GRAPHS = {
    "pair": nx.path_graph(2),
    "star": nx.star_graph(6),
    "path": nx.path_graph(7),
    "barbell": nx.barbell_graph(4, 2),
    "complete": nx.complete_graph(5),
    "ring": nx.cycle_graph(8),
    "cube": nx.convert_node_labels_to_integers(nx.hypercube_graph(3)),
}


def random_graph(random):
    count = int(random.integers(2, 10))
    graph = nx.gnp_random_graph(count, random.uniform(0, 0.5), seed=int(random.integers(2**31)))
    graph.add_edges_from((node, int(random.integers(node))) for node in range(1, count))
    return graph


def scenario_of(graph, problem, sizes=None, **sections):
    sizes = [1] * len(graph) if sizes is None else sizes
    document = {
        "agents": [{"id": str(node), "size": int(size)} for node, size in enumerate(sizes)],
        "graph": {"edges": [[str(a), str(b)] for a, b in graph.edges]},
        "problem": problem,
    }
    return assemble(document | sections, Path())


def paper(letter, overrides=None):
    return dli.load(EXAMPLES / f"paper-{letter}.yaml", overrides)


def given(values):
    return {"kind": "assemble", "values": values}


def affine(random, size, skew=0.0, least=0.3, bound=1.0):
    """A map whose symmetric part has its eigenvalues between `least` and 2."""
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    matrix = basis * np.linspace(least, 2, size) @ basis.T
    turn = random.normal(size=(size, size)) / np.sqrt(size)
    matrix = (matrix + matrix.T) / 2 + skew * (turn - turn.T)
    offset, start = random.normal(size=(2, size))
    box = {"lower": -bound, "upper": bound}
    return {"kind": "affine", "matrix": matrix, "offset": offset, "start": start, **box}


def laplacian(graph):
    adjacency = nx.to_numpy_array(graph, nodelist=range(len(graph)))
    return np.diag(adjacency.sum(axis=1)) - adjacency


def dense(graph, sizes, alpha):
    """W ⊗ I and P, on all replicas stacked."""
    owners = np.repeat(np.arange(len(graph)), sizes)
    mixing = np.kron(np.eye(len(graph)) - alpha * laplacian(graph), np.eye(len(owners)))
    return mixing, np.diag(np.concatenate([owners == agent for agent in range(len(graph))]) * 1.0)


def whole_group(scenario):
    settings = plan(scenario).settings
    return Group(scenario, settings, scenario.topology, range(len(scenario.ids))), settings


def take_step(group, settings, step):
    group.begin(step)
    for _ in range(settings.rounds):
        group.advance()
    return group.finish()


def advance_together(groups, peers, step):
    """One round of groups that are wired by hand: `peers[g]` numbers those beside group g."""
    sent = {}
    for number, group in enumerate(groups):
        for rows, peer in zip(group.layout.sends, peers[number], strict=True):
            payload = group.method.payload(rows)
            sent[number, peer] = payload._replace(values=payload.values.copy())
    for number, group in enumerate(groups):
        payloads = [sent[peer, number] for peer in peers[number]]
        for place, payload in enumerate(payloads):
            group.method.check(place, step, payload)
        group.advance(payloads)


def split(scenario, settings, parts, topology=None):
    topology = topology or scenario.topology
    peers = [
        [n for n, other in enumerate(parts) if other != part and topology.border(part, other)]
        for part in parts
    ]
    groups = [
        Group(scenario, settings, topology, part, [parts[n] for n in near])
        for part, near in zip(parts, peers, strict=True)
    ]
    return groups, peers
