import pytest

from dli.errors import InputError
from dli.scenario.loading import assemble

SITES = ["north", "south", "east"]
BLOCKS = [{"id": "north", "size": 2}, "south"]


@pytest.fixture
def load(tmp_path):
    def loaded(text, agents, problem, **sections):
        (tmp_path / "a.csv").write_text(text)
        document = {"agents": agents, "graph": {"kind": "path"}, "problem": problem, **sections}
        return assemble(document, tmp_path).problem

    return loaded


VALUES = {"kind": "assemble", "values": "a.csv"}


@pytest.mark.parametrize(
    ("agents", "text"),
    [
        (SITES, "north,south,east\n0.5,6,7\n"),
        (SITES, "north,0.5\nsouth,6\neast,7\n"),
        (SITES, "z,y,x\n0.5,6,7\n"),
        (BLOCKS, "north_p,north_q,South (kW)\n0.5,6,7\n"),
        (["1", "2", "3"], ",0,1,2\n0,0.5,6,7\n"),
        (["2", "0", "1"], "step,a,b,c\n0,0.5,6,7\n1,1,1,1\n2,1,1,1\n"),
        (["a", "a b", "b"], "A (kW),A B (kW),B (kW)\n0.5,6,7\n"),
        (["a", "b", "c"], "a,b,c\nphase C,phase A,phase B\n0.5,6,7\n"),
        (["a", "b", "c"], "Feeder A site a,Feeder A site b,Feeder B site c\n0.5,6,7\n"),
    ],
)
def test_names_in_the_agents_order_or_of_no_agent_are_fine(load, agents, text):
    assert load(text, agents, VALUES).start.tolist() == [0.5, 6, 7]


@pytest.mark.parametrize(
    ("agents", "text", "message"),
    [
        (SITES, "south,north,east\n1,2,3\n", "line 1: the column 'south' .* north, south, east"),
        (SITES, "Title\n\ntime;NORTH;EAST;SOUTH\n06:00;1;2;3\n", "line 3: the column 'EAST'"),
        (SITES, "east,sooth,north\nkW,kW,kW\n1,2,3\n", "line 1: the column 'east'"),
        (SITES, "north,1\neast,3\nsouth,2\n", "line 2: the row 'east' stands where .* 'south'"),
        (SITES, "1,north\n3,east\n2,south\n", "line 2: the row 'east'"),
        (["a", "b"], "a,b\n1,low\n2,high\n", "the column 'b' holds text"),
        ({"count": 3}, "bus,value\n2.0,0.5\n0.0,1\n1.0,1\n", "line 2: the row '2.0'"),
        (BLOCKS, "south,north,north.1\n1,2,3\n", "the column 'south'"),
        (BLOCKS, "p_north,p_south,q_north\n1,2,3\n", "the column 'p_south'"),
        ({"count": 3}, "id,value\n2,0.5\n0,1\n1,1\n", "line 2: the row '2'"),
        ({"count": 3}, "2,0,1\n0.5,0.6,0.7\n", "line 1: .* names or data"),
        (["7", "3", "9"], "3,7,9\n1,2,3\n", "line 1: .* names or data"),
        (["7", "3", "9"], "time,3,7,9\n06:00,1,2,3\n", "line 1: .* names or data"),
    ],
)
def test_names_in_another_order_are_refused(load, agents, text, message):
    with pytest.raises(InputError, match=f"problem.values: .*a.csv: .*{message}"):
        load(text, agents, VALUES)


def test_a_table_that_is_too_narrow_says_which_column_was_skipped(load):
    with pytest.raises(InputError, match=r"3 are needed.*; column 2 holds text"):
        load("north,south,east\n1,low,3\n", SITES, VALUES)


def test_small_integers_are_data_even_if_they_are_the_ids(load):
    assert load("2,0,1\n3,4,5\n", {"count": 3}, VALUES).start.tolist() == [2, 0, 1]


def test_below_a_header_a_row_of_the_ids_is_data(load):
    assert load("agent0,agent1\n1,0\n0.5,0.5\n", {"count": 2}, VALUES).start.tolist() == [1, 0]


def test_a_matrix_may_not_have_both_axes_in_another_order(load):
    with pytest.raises(InputError, match="the column 'b'"):
        load(",b,a\nb,1,0\na,0,2\n", ["a", "b"], {"kind": "affine", "matrix": "a.csv"})


def test_buses_keep_the_feeders_order_and_agents_their_own(load):
    def voltage(text, key):
        problem = {"kind": "voltage", "v_max": 0, "penalty": 1, "baseline": 1, "sensitivity": 1}
        feeder = {"lines": [["2", "10"]]}
        return load(text, ["10", "2"], {**problem, key: "a.csv"}, feeder=feeder).model

    assert voltage("bus2,bus10\n1.5,2.5\n", "baseline").excess.tolist() == [[1.5, 2.5]]
    table = ",at10,at2\nbus2,1,2\nbus10,3,4\n"
    assert voltage(table, "sensitivity").sensitivity.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="the column 'bus10'"):
        voltage("bus10,bus2\n1.5,2.5\n", "baseline")
    with pytest.raises(InputError, match="the row 'bus10'"):
        voltage("bus10,3,4\nbus2,1,2\n", "sensitivity")
