import pytest

from dli.errors import InputError
from dli.inputs import read_array, read_columns, read_labelled_matrix

UNITS = {name: {"p.u.": 1, "%": 0.01} for name in ("load", "generation")}


@pytest.mark.parametrize(
    "content",
    [
        "a,b,ms\n0,1.5,a\n2,0,b\n",
        "a,b,\n2,0,b\n0,1.5,a\n",
        "A;site;B\n0;a;1,5\n2;b;0\n",
        "ms,a,b,note\na,0,1.5,checked\nb,2,0,\n",
        "ms,a,b\na,0,1.5,checked\nb,2,0\n",
        "Round trips\n\ncountry,site,a,,b\nSpain,a,0,,1.5\nSpain,b,2,,0\n",
    ],
)
def test_the_names_may_be_in_any_column_and_remarks_are_skipped(saved, content):
    names, values = read_labelled_matrix(saved(content))
    assert names == ["a", "b"]
    assert values.tolist() == [[0, 1.5], [2, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("note,a,b,ms\nok,0,x,a\nok,2,0,b\n", "line 2: column 3 holds 'x'"),
        ("backup,site,a,b\nb,a,0,1\na,b,2,0\n", "line 1: there is no row for 'site'"),
        ("a,b,c\n0,5,7\n5,0,9\n7,9,0\n", "line 1: .*same names"),
        ("ms,a,b\na,0,1,5\nb,2,0\n", "line 2: the row has 4 cells"),
    ],
)
def test_a_doubtful_table_of_times_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_labelled_matrix(saved(content))


@pytest.mark.parametrize(
    "content",
    [
        "load,generation\n0.6,0\n0.8,1\n",
        "Generation;time;LOAD;note\n0;06:00;0,6;dawn\n1;12:00;0,8;\n",
        "A day in 2016\n\ntime,load,,generation\n,p.u.,,p.u.\n06:00,0.6,,0\n12:00,0.8,,1\n",
        "time,load,generation\nh,p.u.,-\n6,0.6,0\n12,0.8,1\n",
        "day,load,generation\n,,[-]\n1 Mar 2025,0.6,0\n2 Mar 2025,0.8,1\n",
        "time,load,generation\n,-,-\n06:00,0.6,0\n12:00,0.8,1\n",
        "load,generation\n-,-\n0.6,0\n0.8,1\n",
        "generation,load\n[%],(P.U.)\n0,0.6\n100,0.8\n",
        "hour,load,generation\n6,0.6,0\n12,0.8,1\n",
        '"load" "generation"\n"1" 0.6 0\n"2" 0.8 1\n',
    ],
)
def test_columns_are_found_by_their_headings(saved, content):
    assert read_columns(saved(content), UNITS).tolist() == [[0.6, 0], [0.8, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("load,sun\n1,1\n", "headed load and generation, not 'load', 'sun'"),
        ("load,generation,load\n1,1,2\n", "line 1: .*second column"),
        ("load,generation\n1,1\n-,-\n", "line 3: column 1 holds '-'"),
        ("time,load,generation\n06:00,-,-\n12:00,1,1\n", "line 2: column 2 holds '-'"),
        ("day,load,generation\nMonday,-,-\nTuesday,1,1\n", "line 2: column 2 holds '-'"),
        ("load,generation\nkW,-\n1,1\n", "line 2: load cannot be in 'kW'; use p.u. or %"),
        ("load,generation\n", "line 1: no row of numbers"),
        ("load,generation\n1,1\n1,inf\n", "line 3: generation is infinite"),
        ("load,generation\n0,6,1\n", "line 2: the row has 3 cells"),
        ("time,load,generation\n06:00,low,none\n12:00,1,1\n", "line 2: column 2 holds 'low'"),
        ("load,generation,price\n1,30\n", "line 2: the row has 2 cells"),
        ("time,load,generation\n06:00,1,1\nTotal,1,1\n", "line 3: 'Total' sums up"),
    ],
)
def test_a_fault_in_named_columns_says_where(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_columns(saved(content), UNITS)


def test_a_total_is_no_step_but_may_be_an_agent(saved):
    with pytest.raises(InputError, match="line 3: 'Sum' sums up"):
        read_array(saved("step,a,b\n0,1,2\nSum,1,2\n"))
    assert read_array(saved("part,1\ntotal,2\n")).tolist() == [[1], [2]]
