import pytest

from dli.errors import InputError
from dli.inputs import read_pairs

IDS = ["01", "no", "1.10"]


@pytest.mark.parametrize("known", [None, IDS])
@pytest.mark.parametrize(
    "content",
    [
        "01,no\nno,1.10",
        "01 no\nno   1.10\n",
        "# ring\n\n 01 ; no ;\r\n;;\r\nno;1.10\r\n",
        "Links of the north feeder\nFROM,TO\n01,no\nno,1.10\n",
        "Links, 2025\nNode 1,Node 2\n01,no\nno,1.10\n",
        "Ligações\nu\tv\n01\tno\nno\t1.10\n".encode("cp1252"),
        "line,to_bus,from_bus,km\n1,no,01,2.5\n2,1.10,no,\n",
        ",source,target\n0,01,no\n1,no,1.10\n",
        ",0,1\n0,01,no\n1,no,1.10\n",
    ],
)
def test_edges_as_people_save_them(saved, content, known):
    assert read_pairs(saved(content), known) == [("01", "no"), ("no", "1.10")]


def test_known_ids_reveal_a_header_in_any_language(saved):
    assert read_pairs(saved("origem,destino\n01,no\n"), IDS) == [("01", "no")]


@pytest.mark.parametrize(
    "first", [("node1", "node2"), ("u", "v"), ("source", "target"), ("North Sub Station", "b")]
)
def test_an_edge_that_looks_like_a_header_is_kept(saved, first):
    edges = [first, (first[1], "c")]
    path = saved("\n".join(map(",".join, edges)))
    assert read_pairs(path) == read_pairs(path, [*first, "c"]) == edges


def test_known_ids_settle_the_code_page(saved):
    path = saved("Łódź,Kraków\n".encode("cp1250"))
    assert read_pairs(path, ["Łódź", "Kraków"]) == [("Łódź", "Kraków")]
    with pytest.raises(InputError, match=r"line 1: .*UTF-8"):
        read_pairs(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("north,south\nsouth,eats\n", "line 2: 'eats' is no agent; did you mean 'east'"),
        ("nort,south\nsouth,east\n", "line 1: 'nort'"),
        ("nort,suoth\nsouth,east\n", "line 1: 'nort'"),
        ("7,8\nsouth,east\n", "line 1: '7'"),
        ("north\nsouth,east\n", "line 1: an id is missing"),
        ("north,south\n,east\n", "line 2: column 1 is empty"),
        ("north,south,0.5\n", "line 1: .*no weights"),
        ("from,to\n", "no edges"),
    ],
)
def test_a_fault_is_named_by_line(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_pairs(saved(content), ["north", "south", "east"])
