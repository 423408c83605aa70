import pytest

from dli.graphs.placement import pack
from tests.scenarios import scenario


def graph(kind, count):
    return scenario(agents={"count": count}, graph=kind, problem={"kind": "external"}).graph


def cut(graph, groups):
    worker = {agent: number for number, group in enumerate(groups) for agent in group}
    return sum(worker[a] != worker[b] for a, b in graph.edges)


@pytest.mark.parametrize("kind", ["ring", "star", "grid", "random_regular", "complete"])
@pytest.mark.parametrize("workers", [1, 2, 3, 7, 19, 20, 50])
def test_every_agent_is_in_one_group_and_the_groups_are_even(kind, workers):
    groups = pack(graph(kind, 20), workers)
    assert sorted(agent for group in groups for agent in group) == list(range(20))
    assert len(groups) == min(workers, 20)
    assert max(map(len, groups)) - min(map(len, groups)) <= 1


def test_few_edges_are_cut():
    ring, grid, tangle = graph("ring", 64), graph("grid", 64), graph("random_regular", 200)
    assert cut(ring, pack(ring, 2)) == 2
    assert cut(ring, pack(ring, 4)) == 4
    assert cut(grid, pack(grid, 2)) <= 14
    assert cut(tangle, pack(tangle, 2)) < cut(tangle, [range(100), range(100, 200)]) / 2
