import networkx as nx
import numpy as np
import pandas as pd
import pytest

import dli
from tests.scenarios import scenario_file

SITES = ["north", "south", "east"]
LOAD = pd.Series([1.0, 2.0, 3.0], SITES)
MATRIX = pd.DataFrame(np.diag([1.0, 2.0, 3.0]), SITES, SITES)
MASKED = np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0])
FLOOD = {"assembly": {"method": "flood"}, "control": {"steps": 1, "eta": 1}}


def build(problem, **keywords):
    return dli.build(nx.path_graph(SITES), problem, **FLOOD, **keywords)


@pytest.mark.parametrize(
    "values",
    [LOAD, LOAD.reset_index(drop=True), LOAD.to_frame(), LOAD.to_frame().T, [LOAD], MASKED.data],
)
def test_labels_in_the_agents_order_are_fine(values):
    run = dli.simulate(build({"kind": "assemble", "values": values}))
    assert run.u.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "problem",
    [
        {"kind": "assemble", "values": LOAD.sort_index()},
        {"kind": "assemble", "values": LOAD.sort_index().to_frame()},
        {"kind": "assemble", "values": [LOAD, LOAD.sort_index()]},
        {"kind": "affine", "matrix": MATRIX.sort_index(axis=0)},
        {"kind": "affine", "matrix": MATRIX.sort_index(axis=1)},
        {"kind": "affine", "matrix": MATRIX, "upper": LOAD.sort_index()},
        dli.problem(max, start=LOAD.sort_index()),
        dli.problem(max, sizes=LOAD.sort_index()),
        dli.problem(max, sets=LOAD.map(dli.sets.Ball).sort_index()),
    ],
)
def test_labels_in_another_order_are_refused(problem):
    with pytest.raises(dli.InputError, match=r"'east' stands where .* north, south, east"):
        build(problem)


def test_the_labels_of_sizes_and_overrides_are_checked_too(tmp_path):
    with pytest.raises(dli.InputError, match="sizes: the label 'east'"):
        build(dli.problem(max), sizes=LOAD.astype(int).sort_index())
    offset = pd.Series({"b": 1.0, "a": 2.0})
    with pytest.raises(dli.InputError, match=r"problem\.offset: the label 'b'"):
        dli.load(scenario_file(tmp_path, (1, 1)), {"problem.offset": offset})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build({"kind": "assemble", "values": MASKED}), "values: holds masked values"),
        (lambda: dli.sets.Box(0, MASKED), "holds masked values"),
        (lambda: dli.problem(max, start=[MASKED]), "`start` holds masked values"),
        (lambda: dli.problem(max, ids=set(SITES)), "`ids` is a set"),
        (lambda: dli.problem(max, sets={"north": dli.sets.Box()}), "`sets` is a dict"),
        (lambda: build(dli.problem(max), sizes={0: 1, 1: 2, 2: 1}), "`sizes` is a dict"),
    ],
)
def test_what_a_plain_array_cannot_hold_is_refused(make, message):
    with pytest.raises(dli.InputError, match=message):
        make()


def test_a_function_may_not_return_a_masked_value():
    run = dli.simulate(build(dli.problem(lambda i, u: u[i] - MASKED[i])))
    assert run.status == "failed"
    assert "'south'" in run.summary["reason"]
    assert "returned masked values" in run.summary["reason"]
