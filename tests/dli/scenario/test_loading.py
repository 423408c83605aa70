import networkx as nx
import numpy as np
import pytest

import dli
from dli.errors import InputError
from dli.runtime.memory_budget import require_memory, require_messages_fit
from dli.scenario.overrides import with_value
from tests.processes import EXAMPLES
from tests.scenarios import scenario, scenario_file

PAPER_B = EXAMPLES / "paper-b.yaml"


def generated(count, **graph):
    loaded = scenario(
        agents={"count": count},
        problem={"kind": "external"},
        **{f"graph__{k}": v for k, v in graph.items()},
    )
    return nx.Graph(loaded.graph.edges)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"kind": "ring"}, nx.cycle_graph(12)),
        ({"kind": "path"}, nx.path_graph(12)),
        ({"kind": "star"}, nx.star_graph(11)),
        ({"kind": "complete"}, nx.complete_graph(12)),
        ({"kind": "grid"}, nx.grid_2d_graph(3, 4)),
        ({"kind": "grid", "columns": 2}, nx.grid_2d_graph(6, 2)),
    ],
)
def test_generated_graphs_have_their_shape(keys, expected):
    assert nx.is_isomorphic(generated(12, **keys), expected)


def test_random_graphs_follow_their_seed():
    regular = generated(30, kind="random_regular", degree=3)
    assert {degree for _, degree in regular.degree} == {3}
    for kind in ("random_regular", "geometric"):
        first, again, other = (generated(30, kind=kind, seed=seed).edges for seed in (1, 1, 2))
        assert first == again != other


def test_the_hop_rule_gives_the_papers_graph_and_auto_the_least_that_connects():
    def buses(hops):
        graph = dli.load(PAPER_B, {"graph.hops": hops}).graph
        return [[int(name[3:]) for name in graph.names(edge)] for edge in graph.edges]

    assert buses(4) == [[3, 6], [3, 9], [3, 12], [6, 9], [6, 12]]
    assert buses("auto") == [[3, 6], [3, 9], [3, 12]]


def test_ids_stay_as_typed_and_numbers_are_numbers(tmp_path):
    (tmp_path / "s.yaml").write_text(
        "Agents: [{id: 01}, {ID: no}, {id: 1.10}, 1.1]\n"
        "graph: {edges: [[01, no], [no, 01], [no, 1.10], [1.10, 1.1]]}\n"
        "problem: {kind: Affine, matrix: 1e-3, upper: .inf}\n"
        "assembly: {method: CHEBYSHEV, rounds: 1e2, alpha: Auto}\n"
        "control: {eta: 1e-3, steps: Forever, period: 20 ms, substitute_own: no}\n"
        "network: {bandwidth: 8Mbit/s}\n"
    )
    loaded = dli.load(tmp_path / "s.yaml")
    assert (loaded.name, loaded.ids) == ("s", ("01", "no", "1.10", "1.1"))
    assert loaded.graph.edges == ((0, 1), (1, 2), (2, 3))
    assert (loaded.problem.matrix == 0.001).all()
    settings = dli.plan(loaded).settings
    assert (settings.method, settings.rounds, settings.steps) == ("chebyshev", 100, None)
    assert (settings.eta, settings.substitute_own, loaded.spec.control.period) == (
        0.001,
        False,
        0.02,
    )
    assert loaded.network.edges[0, 1].bytes_per_second == 1e6


def test_an_array_reads_the_same_inline_and_from_files(tmp_path):
    matrix = np.arange(16.0).reshape(4, 4)
    np.save(tmp_path / "m.npy", matrix)
    np.savetxt(tmp_path / "m.csv", matrix, delimiter=",")
    (tmp_path / "v.csv").write_text("1,5\n7,5\n3,5\n4,5\n")
    prints = []
    for source in (matrix.tolist(), "m.npy", "m.csv"):
        loaded = dli.load(scenario_file(tmp_path, problem__matrix=source, problem__offset="v.csv"))
        assert (loaded.problem.matrix == matrix).all()
        assert loaded.problem.offset.tolist() == [1.5, 7.5, 3.5, 4.5]
        prints.append(loaded.fingerprint)
    assert prints[0] == prints[1] == prints[2]


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"graph": {"edges": [["a", "b"]]}}, "graph.edges", "in 2 parts: {a, b}, {c}; add an edge"),
        (
            {"graph": {"edges": [["a", "bb"]]}},
            "graph.edges.0",
            "unknown id 'bb'; did you mean 'b'?",
        ),
        ({"graph": {"edges": [["a", "a"]]}}, "graph.edges", "joined to itself"),
        ({"graph": {"edges": ["a"]}}, "graph.edges.0", "should be a pair"),
        ({"graph": {}}, "graph", "exactly one of"),
        ({"graph.kind": "rng"}, "graph.kind", "did you mean 'ring'?"),
        ({"graph.degree": 2}, "graph.degree", "belongs to `kind: random_regular`"),
        ({"graph": {"kind": "random_regular", "degree": 1}}, "graph.degree", "one of the two even"),
        ({"graph.kind": "hops"}, "graph.kind", "needs `feeder`"),
        ({"agents.1.id": "a"}, "agents.1", "the id 'a' is repeated"),
        ({"agents.1.id": "x\ny"}, "agents.1.id", "printable characters"),
        ({"agents.1.sise": 1}, "agents.1.sise", "did you mean 'size'?"),
        ({"agents.1.size": 0}, "agents.1.size", "greater than or equal to 1, not 0"),
        ({"agents.1": {"size": 1}}, "agents.1.id", "is missing"),
        ({"agents": ["a"]}, "agents", "at least two agents"),
        ({"agents": None}, "agents", "is missing"),
        ({"agents": {"count": 10**9}}, "agents.count", "less than or equal to 10000"),
        ({"agents.0.size": 10**12}, "agents", "over the limit of 30,000,000"),
        ({"agents.0.size": 10**6}, "problem.matrix", "the limit is"),
        ({"problem.matrix": [[1, 2], [3, 4]]}, "problem.matrix", "has 2 by 2 values, where 4 by 4"),
        ({"problem.matrix": [[1, 2], [3]]}, "problem.matrix", "rows differ in length"),
        ({"problem.matrix": "gone.csv"}, "problem.matrix", "there is no file"),
        ({"problem.matrix": None}, "problem.matrix", "is missing"),
        ({"problem.offset": [1, 2, "x", 4]}, "problem.offset", "'x' is not a number"),
        ({"problem.offset": "0,5"}, "problem.offset", "'0,5' is not a number"),
        ({"problem.offset": [1, 2, "nan", 4]}, "problem.offset", "value 3 is nan"),
        ({"problem.lower": 2}, "problem.lower", "must not exceed upper"),
        ({"problem.kind": "afine"}, "problem.kind", "did you mean 'affine'?"),
        ({"problem.ofset": 1}, "problem.ofset", "did you mean 'offset'?"),
        ({"assembly.alpha": 0.9}, "assembly.alpha", "0 < α < 0.333333"),
        ({"assembly.rounds": "2.5"}, "assembly.rounds", "a whole number or be 'auto', not '2.5'"),
        ({"control.eta": "nan"}, "control.eta", "not 'nan'"),
        ({"runtime.timeout": "soon"}, "runtime.timeout", "like 20ms"),
        ({"runtime.timeout": 0}, "runtime.timeout", "longer than zero"),
        ({"runtime.barrier": "never"}, "runtime.barrier", "'round', 'step' or 'none'"),
        ({"contrl": {}}, "contrl", "did you mean 'control'?"),
        ({"version": 2, "new": 1}, "version", "upgrade dli"),
        ({"Version": 2}, "version", "upgrade dli"),
        ({"problem.offset": "~nobody-here.csv"}, "problem.offset", "there is no file"),
        ({"agents.7.id": "z"}, "agents.7", "no such place"),
    ],
)
def test_bad_input_names_the_file_the_key_and_the_way_out(tmp_path, changes, key, words):
    path = scenario_file(tmp_path)
    with pytest.raises(InputError) as caught:
        dli.plan(dli.load(path, changes))
    assert str(caught.value).startswith(f"{path}: {key}: ")
    assert words in caught.value.message


def test_a_size_that_the_problem_contradicts_is_refused():
    with pytest.raises(
        InputError, match=r"agents\.0\.size: is 1, but the problem gives 'bus3' a block of 6"
    ):
        dli.load(EXAMPLES / "paper-c.yaml", {"agents.0.size": 1})


def test_a_run_too_large_for_memory_is_refused():
    large = scenario(agents={"count": 5000, "size": 1000}, problem={"kind": "external"})
    with pytest.raises(InputError, match=r"need about 1,200\.\d GB of memory"):
        require_memory(large, 5000)


def test_a_group_whose_frame_or_report_is_over_the_limit_is_refused():
    large = scenario(
        agents={"count": 100, "size": 40_000}, graph="complete", problem={"kind": "external"}
    )
    require_messages_fit(large, [range(at, at + 5) for at in range(0, 100, 5)])
    with pytest.raises(InputError, match="a frame of 1,600 MB, and the limit is 268 MB"):
        require_messages_fit(large, [range(50), range(50, 100)])
    wide = scenario(agents={"count": 2, "size": 10**7}, problem={"kind": "external"})
    with pytest.raises(InputError, match="a report of 322 MB"):
        require_messages_fit(wide, [range(2)])


@pytest.mark.parametrize(
    ("text", "speed"), [("8Mbps", 1e6), ("8MBps", 8e6), ("8 kB/s", 8e3), ("8", 8)]
)
def test_bandwidth_tells_bits_from_bytes(text, speed):
    assert scenario(network__bandwidth=text).network.control[0].bytes_per_second == speed


def test_an_override_prefers_the_key_as_typed():
    assert with_value({"K": 1, "k": 2}, "k", 9) == {"K": 1, "k": 9}
    assert with_value({"K": 1}, "k", 9) == {"K": 9}


@pytest.mark.parametrize("lines", ["1.0,2.0\n2.0,3.0\n", "1,2.0\n2,3.0\n", "1,2\n2,3\n"])
@pytest.mark.parametrize("buses", [None, ["1", "2", "3"]])
def test_bus_ids_may_be_written_as_floats(tmp_path, lines, buses):
    (tmp_path / "lines.csv").write_text(lines)
    path = scenario_file(
        tmp_path,
        agents=[{"id": "a", "bus": "3"}, {"id": "b", "bus": "1.0" if buses else "1"}],
        feeder={"lines": "lines.csv", "buses": buses},
        problem={
            "kind": "voltage",
            "v_max": 0,
            "penalty": 1,
            "baseline": 1,
            "sensitivity": [[0, 1], [0, 0], [1, 0]],
        },
    )
    assert dli.load(path).problem.model.sensitivity.shape == (3, 2)


def test_names_take_joiners_but_no_terminal_escapes(tmp_path):
    ids = ["Site\u00a0A", "\u0646\u06cc\u0645\u200c\u0641\u0627\u0635\u0644\u0647"]
    loaded = scenario((1, 1), agents=ids, name=ids[0])
    assert (loaded.name, *loaded.ids) == (ids[0], *ids)
    for name in ("a\x1b[2J", "a\nb", "a\u202eb"):
        with pytest.raises(InputError, match=r"name: .*printable"):
            scenario(name=name)
    saved = dli.load(scenario_file(tmp_path, name="a\x1b[2J.yaml")).save(tmp_path / "saved")
    assert dli.load(saved).name == "a\\x1b[2J"
