import shutil

import pytest

import dli
from dli.errors import InputError
from dli.graphs.links import Link, Transit
from tests.processes import EXAMPLES
from tests.scenarios import scenario

# Round trips in ms. The rows are not in the columns' order, and x to y differs from y to x.
MATRIX = "ms,x,y,z\nz,100,60,4\nx,2,18,100\ny,22,2,60\n"


@pytest.fixture
def placed(tmp_path):
    """The path a - b - c, with a and b at the sites x and y, and c wherever the test says."""

    def build(matrix=MATRIX, site="z", **network):
        (tmp_path / "rtt.csv").write_text(matrix)
        sites = {f"agents__{at}__site": name for at, name in enumerate(("x", "y", site))}
        return scenario(network={"matrix": str(tmp_path / "rtt.csv"), **network}, **sites).network

    return build


def delays_ms(links):
    return pytest.approx([1000 * link.delay_seconds for link in links])


def test_without_the_section_or_with_zeros_nothing_is_emulated():
    assert not scenario().network.emulated
    assert not scenario(network={"delay": "0ms", "jitter": 0}).network.emulated


def test_common_values_hold_for_every_edge_and_the_orchestrator():
    network = scenario(network={"delay": "20ms", "jitter": "1ms", "bandwidth": "8Mbit/s"}).network
    assert {*network.edges.values(), *network.control} == {Link(0.02, 0.001, 1e6)}


def test_a_single_edge_changes_what_it_names_in_either_order():
    edges = [{"between": ["c", "b"], "delay": "0ms", "bandwidth": "8kbit/s"}]
    network = scenario(network={"delay": "20ms", "jitter": "1ms", "edges": edges}).network
    assert network.edges == {(0, 1): Link(0.02, 0.001), (1, 2): Link(0, 0.001, 1000)}


def test_the_orchestrators_link_can_differ_alone():
    network = scenario(network={"orchestrator": {"delay": "5ms"}}).network
    assert network.emulated
    assert network.control == (Link(0.005),) * 3
    assert set(network.edges.values()) == {Link()}


def test_a_matrix_gives_half_the_mean_round_trip_with_the_orchestrator_at_the_first_site(placed):
    network = placed()
    assert delays_ms(network.edges.values()) == [10, 30]
    assert delays_ms(network.control) == [1, 10, 50]


def test_agents_at_one_site_get_the_diagonal_and_the_orchestrator_can_move(placed):
    network = placed(site="y", orchestrator={"site": "z"})
    assert delays_ms(network.edges.values()) == [10, 1]
    assert delays_ms(network.control) == [50, 30, 30]


def test_an_edge_wins_over_the_matrix_which_wins_over_the_common_delay(placed):
    network = placed(delay="1s", jitter="2ms", edges=[{"between": ["a", "b"], "delay": "7ms"}])
    assert delays_ms(network.edges.values()) == [7, 30]
    assert {link.jitter_seconds for link in network.edges.values()} == {0.002}


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        ({"site": "zz"}, "agents.2.site: rtt.csv has no site 'zz'; did you mean 'z'"),
        ({"orchestrator": {"site": "moon"}}, "network.orchestrator.site: .* no site 'moon'"),
        ({"matrix": MATRIX.replace("18", "-18")}, "network.matrix: .* negative"),
        ({"edges": [{"between": ["a", "c"]}]}, "edges.0.between: 'a' and 'c' are not neighbours"),
        ({"edges": [{"between": ["a", "q"]}]}, "edges.0.between.*unknown id 'q'"),
        ({"delay": "-1ms"}, "network.delay"),
        ({"bandwidth": "0Mbit/s"}, "network.bandwidth"),
    ],
)
def test_a_bad_link_is_refused_by_its_key(placed, given, fault):
    with pytest.raises(InputError, match=fault):
        placed(**given)


def test_jitter_is_seeded_bounded_and_never_reorders():
    def arrivals(seed, gap):
        transit = Transit(Link(0.01, 0.008), seed)
        return [transit.arrival(number * gap, 8) for number in range(200)]

    crowded = arrivals("one", 1e-4)
    assert crowded == sorted(crowded) == arrivals("one", 1e-4) != arrivals("two", 1e-4)
    delays = [arrival - number for number, arrival in enumerate(arrivals("one", 1))]
    assert 0.002 <= min(delays) < 0.003
    assert 0.017 < max(delays) <= 0.018


def test_messages_queue_for_the_bandwidth():
    transit = Transit(Link(0.5, 0, 1000), "")
    assert [transit.arrival(now, 2000) for now in (0, 1, 10)] == [2.5, 4.5, 12.5]


def test_the_regions_example_is_labelled_and_survives_saving(tmp_path):
    for file in EXAMPLES.glob("regions*"):
        assert "illustrative" in file.read_text()
        shutil.copy(file, tmp_path)
    regions = dli.load(tmp_path / "regions.yaml")
    assert dli.load(regions.save(tmp_path / "saved")).network == regions.network
    summary = dli.simulate(regions).summary
    assert summary["emulated"]
    assert summary["slowest_edge"] == ["tokyo", "mumbai"]
    # Neighbours across the slowest edge cannot do better than one crossing per round.
    assert summary["seconds_per_round"] > 0.063
