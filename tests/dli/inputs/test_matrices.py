import io
import math

import numpy as np
import pytest

from dli.errors import InputError
from dli.inputs import read_array, read_labelled_matrix


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n0.25,1000",
        "1,5;-2\r\n0,25;1000\r\n",
        "1.5;-2\n0.25;1e3\n",
        "1,5\t-2\n0,25\t1000\n".encode("utf-16"),
        '"1,5",-2\n"0,25",1000\n',
        "  1.5   -2\n  0.25  1000\n",
        "1.5|-2\n0.25|1000\n",
        "sep=:\n1.5:-2\n0.25:1000\n",
        "1,5;-2\n0,25;1.000,0\n",
        '1.5,-2\n0.25,"1,000.00"\n',
        "1,5;-2\n0,25;1\u202f000\n",
        " 1.5 ,\t\u22122,\n\n,,\n0.25\u00a0, +1000,\n\n",
        ",,\n,1.5,-2\n,0.25,1000\n",
        "Coupling; north feeder\n\nx1,x2\nkW,kW\n1.5,-2\n0.25,1000\n",
        "Exported on March 3, 2025\n1.5,-2\n0.25,1000\n",
        "2025-03-03,\n1.5,-2\n0.25,1000\n",
        "Tensão;Potência\n1,5;\u20132\n0,25;1000\n".encode("cp1252"),
        '"two\nlines",b\n1.5,-2\n0.25,1000\n',
        "# 2 by 2\n1.5 -2\n# next\n0.25 1000\n",
        ",0,1\n0,1.5,-2\n1,0.25,1000\n",
        ",a,b\n7,1.5,-2\n9,0.25,1000\n",
        ",10,20\nnorth,1.5,-2\nsouth,0.25,1000\n",
        "Step,a,b\n0,1.5,-2\n1,0.25,1000\n",
        "north,1.5,-2\nsouth,0.25,1000\n",
        "when,a,b\n2025-01-01 00:00,1.5,-2\n2025-01-01 00:15,0.25,1000\n",
        '"V1" "V2"\n"1" 1.5 -2\n"2" 0.25 1000\n',
        "a,b\nkW,-\n1.5,-2\n0.25,1000\n",
        "a,b\nkW,\n1.5,-2\n0.25,1000\n",
        "a,b\n,kW\n1.5,-2\n0.25,1000\n",
        "a;b\n[-];1/s\n1,5;-2\n0,25;1000\n",
        "step,a,b\n-,€,\u2013\n0,1.5,-2\n1,0.25,1000\n",
        "step,a,b\n,kW,\n0,1.5,-2\n1,0.25,1000\n",
        "hour,a,b\n,kW,kW\n6,1.5,-2\n12,0.25,1000\n",
        "date,a,b,note\n,,kW,\n1 Mar 2025,1.5,-2,\n2 Mar 2025,0.25,1000,meter 2 was late\n",
        "a,b,remark\n1.5,-2,checked\n0.25,1000,\n",
        "a,b,Notes\n1.5,-2,\n0.25,1000,\n",
        "a,source,b\n1.5,meter,-2\n0.25,n/a,1000\n",
        '1.5,-2\n0.25,1000,"high, but right"\n',
        "date,time,a,b\n2025-03-01,06:00,1.5,-2\n2025-03-01,07:00,0.25,1000\n",
        "bus,a,b\n1.0,1.5,-2\n2.0,0.25,1000\n",
    ],
)
def test_a_matrix_as_people_save_it(saved, content):
    assert read_array(saved(content)).tolist() == [[1.5, -2], [0.25, 1000]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("5", [[5]]),
        ('Report\n""\noffset\n5\n', [[5]]),
        ("Offsets, in kW\n0.5\n-1\n", [[0.5], [-1]]),
        ("offset\n0,5\n-1\n2\n", [[0.5], [-1], [2]]),
        ("0,05\n1,5\n", [[0.05], [1.5]]),
        ("sep=;\n0,5\n1,5\n", [[0.5], [1.5]]),
        (",0\n0,0.5\n1,-1.0\n", [[0.5], [-1]]),
        ("1,0\n0,1\n", [[1, 0], [0, 1]]),
        ("0,1,2\n1,0,1\n", [[0, 1, 2], [1, 0, 1]]),
        ("1,234;2\n", [[1.234, 2]]),
        ("step,gain\n0.5,1\n", [[0.5, 1]]),
        ("-Inf,inf,.inf,\u221e\n", [[-math.inf, math.inf, math.inf, math.inf]]),
        ("inf\n1\n", [[math.inf], [1]]),
        ("2.260,310\n", [[2.26, 310]]),
        ("2.260;310;0.5\n", [[2.26, 310, 0.5]]),
        ("2.260;3100\n", [[2.26, 3100]]),
        ("1.125\n2\n", [[1.125], [2]]),
    ],
)
def test_columns_rows_and_lookalikes(saved, content, expected):
    assert read_array(saved(content)).tolist() == expected


@pytest.mark.parametrize(
    "date",
    [
        *("1 Mar 2025", "01-Mar-25", "1. März 2025", "01MAR2025", "1-Mar", "1st May 2025 06:00"),
        *("Mar 1, 2025", "2025-Mar-01", "2025-03", "2025.03.01", "1/3/25", "6:00 AM"),
        "00:00-00:15",
    ],
)
def test_a_date_labels_its_row(saved, date):
    assert read_array(saved(f"when;a\n{date};1\n{date};2\n")).tolist() == [[1], [2]]


def test_a_vectors_length_settles_what_its_commas_are(saved):
    path = saved("2,5\n1,5\n")
    assert read_array(path, vector_length=2).tolist() == [[2.5], [1.5]]
    assert read_array(path).tolist() == [[2, 5], [1, 5]]
    assert read_array(saved("0,7\n1,9\n"), vector_length=2).shape == (2, 2)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_what_numpy_writes_comes_back_to_the_bit(tmp_path, delimiter):
    values = np.random.default_rng(0).normal(size=(30, 7)) * 10.0 ** np.arange(-90, 120, 30)
    np.savetxt(tmp_path / "m.txt", values, delimiter=delimiter, header="1 2 3")
    assert np.array_equal(read_array(tmp_path / "m.txt"), values)


@pytest.mark.parametrize("slip", ["O.5", "1O", "l.5", "1..2", "1.2.3", "5 kW", "NaN", "#N/A", "-"])
@pytest.mark.parametrize("layout", ["{}\n1\n2\n", "{},1\n2,3\n", "1,{}\n2,3\n", "a,{}\nb,3\n"])
def test_a_slip_in_the_first_row_does_not_make_it_a_header(saved, layout, slip):
    with pytest.raises(InputError, match="line 1: "):
        read_array(saved(layout.format(slip)))


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("1,2,3\n\n4,,6\n", 3, "column 2 is empty"),
        ("1,2,\n4,5,6\n", 1, "column 3 is empty"),
        (",2\n3,4\n", 1, "column 1 is empty"),
        (",0.5\n0.5,4\n", 1, "column 1 is empty"),
        ("a,b\n,1\n1,4\n", 2, "column 1 is empty"),
        (",b,a\na,1,2\nb,3,4\n", 1, "another order"),
        ("offset\nabout 0.5\n1\n", 2, "'about 0.5'"),
        ("a,b\n1,\n2,\n", 2, "column 2 is empty"),
        ('1\n""\n2\n', 2, "empty"),
        ("1,2\n3,4,5\n6,7\n", 2, "3 cells, but line 1 has 2"),
        ("1,2\n3\n", 2, "1 cell, but line 1 has 2"),
        ("1,2\n3,nan\n", 2, "'nan'"),
        ("1,2\n3,1e999\n", 2, "'1e999'"),
        ("1,2\n3,1_0\n", 2, "'1_0'"),
        ("1,2\na,b\n3,4\n", 2, "'a'"),
        ("x,2\n3,4\n", 1, "'x'"),
        ("north,,\nsouth,1,2\n", 1, "no numbers"),
        (",a,b\nBus 1,,\nsouth,1,2\n", 2, "no numbers"),
        ("1,5;2\n1.234;3\n", 2, "decimal mark"),
        ("1,234\t2\n", 1, "may be 1234 or 1.234"),
        ("0,1,2\n0.5,1.0,2.0\n", 1, "column numbers"),
        ('1,2\n"3,4\n5,6\n', 2, "quote"),
        ("a,b\n", 1, "no row of numbers"),
        ("date;a;b\n2025-03-01;1.200;310\n2025-03-02;2.260;350\n", 2, "may be 1200 or 1.20;"),
        ("7;-1.125\n", 1, "may be -1125 or -1.1250"),
        ("load\n980\n1.015\n", 3, "may be 1015"),
        ("0\t2.260\n", 1, "may be 2260"),
        ("a,b\n-,-\n1,2\n", 2, "'-'"),
        (",a,b\nnorth,-,-\nsouth,1,2\n", 2, "'-'"),
        ("day,a,b\n1 Mar 2025,low,-\n2 Mar 2025,1,2\n", 2, "'low'"),
        ("a,note,b\n1,ok,2\n3,ok,x\n", 3, "column 3 holds 'x'"),
        ("a,b\n1,5 kvar\n2,6 kvar\n", 2, "'5 kvar'"),
    ],
)
def test_a_fault_is_named_by_line(saved, content, line, cause):
    with pytest.raises(InputError) as refusal:
        read_array(saved(content))
    assert refusal.value.key == f"line {line}"
    assert cause in refusal.value.message


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "array",
    [
        np.array(2.5),
        np.array([1, np.inf], ">f4"),
        np.array([True, False]),
        np.asfortranarray(np.arange(6).reshape(2, 3)),
    ],
)
def test_npy_keeps_its_shape(saved, array):
    values = read_array(saved(npy(array), "a.NPY"))
    assert values.dtype == np.float64
    assert np.array_equal(values, array)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (npy(np.array([{}])), "object"),
        (npy(np.array([1j])), "complex"),
        (npy(np.array([[0, 1], [np.nan, 1]])), r"\[1, 0\] is NaN"),
        (npy(np.ones(3))[:-1], "24 bytes but the file has 23"),
        (npy(np.ones(0)), "shape"),
        (b"1,2\n", "not a .npy file"),
    ],
    ids=range(6),
)
def test_npy_must_be_whole_and_real(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_array(saved(content, "a.npy"))


@pytest.mark.parametrize(
    "content",
    [
        ",01,no\n01,0,1.5\nno,2,0\n",
        "MS,01,NO\n01,0,1.5\nno,2,0\n",
        "Round trips\n\nms;01;no;\nno;2;0;\n01;0;1,5;\n",
        "01\tno\n01\t0\t1.5\nno\t2\t0\n",
    ],
)
def test_labelled_rows_take_the_order_of_the_columns(saved, content):
    names, values = read_labelled_matrix(saved(content))
    assert names == ["01", "no"]
    assert values.tolist() == [[0, 1.5], [2, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",a,b\na,0,1\nc,1,0\n", "line 3: 'c' is not among the columns"),
        (",a,b\na,0,1\n", "line 1: there is no row for 'b'"),
        (",a,b\na,0,1\na,1,0\n", "line 3: there is a second row"),
        (",a,b\na,0,\nb,1,0\n", "line 2: column 3 is empty"),
        ("0,1.5\n2,0\n", "line 1: .*same names"),
    ],
)
def test_labels_must_match(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_labelled_matrix(saved(content))
