"""The charts of the user's own system draw the run's numbers, in the user's words."""

import networkx as nx
import numpy as np
import pytest

import dli
from dli.sets import Box

WISHES = np.array([[3.0, 1.0], [4.0, 0.5], [2.0, 0.0]])


def by_name(figure):
    return {trace.name: np.array(trace.y, float) for trace in figure.data}


def test_each_limit_is_drawn_stacked_by_agent_with_its_price(tmp_path):
    problem = dli.coupled(
        lambda i, x: np.sum((x - WISHES[i]) ** 2), sets=Box(0, 5), sizes=2, at_most=6
    )
    labels = {"total": "load <kW>", "slot": "30min"}
    dli.simulate(dli.build(nx.path_graph("abc"), problem, labels=labels), out=tmp_path)
    charts = dli.load_run(tmp_path).charts()
    drawn = by_name(charts["limits"])
    assert np.array([drawn[name] for name in "abc"]) == pytest.approx(WISHES - [1, 0], abs=1e-5)
    assert set(drawn["limit"]) == {6}
    assert charts["limits"].layout.yaxis.title.text == "load &lt;kW&gt;"
    assert list(charts["prices"].data[0].y) == pytest.approx([2, 0], abs=1e-5)


def test_a_closed_loop_draws_what_the_plant_was_given_and_all_that_was_measured(tmp_path):
    given = []

    def respond(step, blocks, state):
        given.append(np.concatenate(blocks))
        return [[wish + step, 10 * step] for wish in WISHES[:, 0]], state

    problem = dli.coupled(
        lambda i, x, measured: (x - measured[0]) ** 2, sets=Box(0, 9), at_most=12, fallback=0
    )
    sections = {"plant": dli.plant(respond), "control": {"steps": 5, "iterations": "auto"}}
    labels = {"measured": ["wish", "clock"]}
    dli.simulate(dli.build(nx.path_graph("abc"), problem, labels=labels, **sections), out=tmp_path)
    charts = dli.load_run(tmp_path).charts()
    assert by_name(charts["applied"])["b"][:5] == pytest.approx(np.array(given)[:, 1])
    assert set(by_name(charts["load"])["limit"]) == {12}
    [clock] = [each for each in charts.values() if each.layout.yaxis.title.text == "clock"]
    assert list(clock.data[0].y) == [0, 10, 20, 30, 40]
