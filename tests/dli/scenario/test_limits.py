"""A scenario past a limit is refused in a process that has too little memory and time to run it."""

import resource

import pytest

from tests.scenarios import scenario_file


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.parametrize(
    ("agents", "graph", "words"),
    [
        ({"count": 10**9}, "ring", "less than or equal to 10000"),
        ({"count": 10**4}, "complete", "49,995,000 edges are over the limit of 2,000,000"),
        ({"count": 2, "size": 10**12}, "ring", "over the limit of 30,000,000"),
        ({"count": 1000, "size": 100}, "ring", "need about 4.9 GB of memory, and 1.1 GB"),
    ],
)
def test_a_scenario_past_a_limit_is_refused(spawn, tmp_path, agents, graph, words):
    problem = {"kind": "assemble", "values": 1}
    path = scenario_file(tmp_path, agents=agents, graph=graph, problem=problem)
    assert words in spawn("simulate", path, preexec_fn=capped).wait(2).stderr
