import dataclasses
import html

import numpy as np
import pytest
from plotly.graph_objects import Figure

import dli
from dli.charts import plain, run_figures
from dli.charts.decisions import Followed
from dli.charts.network import NetworkChart
from dli.charts.positions import positions
from dli.charts.runs import labels, own_charts, shared_charts
from dli.charts.thinning import thin
from dli.graphs.graph import Graph
from dli.numerics.formatting import duration, volume
from tests.browser import HOSTILE_NAMES
from tests.processes import EXAMPLES
from tests.scenarios import scenario


def ring(size):
    return Graph.of([f"n{i}" for i in range(size)], [(i, (i + 1) % size) for i in range(size)])


def traces(chart):
    return {trace.get("name"): trace for trace in chart["data"]}


def test_paper_b_is_drawn_as_it_was_recorded():
    run = dli.simulate(EXAMPLES / "paper-b.yaml")
    figures = run.charts()
    assert {"graph", "error", "latency", "decisions", "objective", "violation"} <= set(figures)
    error, bound = figures["error"].data
    assert figures["error"].layout.yaxis.type == "log"
    np.testing.assert_array_equal(error.y[1:], run.steps["error"][1:])
    np.testing.assert_array_equal(bound.y[1:], run.steps["error_bound"][1:])
    ends = {trace.name: trace.y[-1] for trace in figures["decisions"].data}
    published = {"bus3": -0.226, "bus6": -0.108, "bus9": -0.274, "bus12": -0.130}
    assert ends == pytest.approx(published, abs=5e-4)
    assert figures["latency"].layout.title.text == "Step latency (simulated)"


def test_runs_are_laid_over_each_other_in_figures_that_plotly_accepts():
    runs = [
        dli.simulate(scenario((9, 9, 1), assembly__method=method, network__delay="5ms"))
        for method in ("dli", "flood")
    ]
    charts = shared_charts(runs) | own_charts(runs)
    for chart in charts.values():
        Figure(chart)
    assert set(run_figures(runs)) == set(charts) >= {"error-time", "vector", "graph-2", "time-2"}
    assert list(traces(charts["latency"])) == ["dli", "flood"]
    assert "flood (always 0)" in traces(charts["error"])
    assert charts["time-1"]["layout"]["title"]["text"] == "Time per agent (forecast)"
    sent = traces(charts["error-traffic"])["dli"]["x"]
    assert sent[-1] == runs[0].summary["bytes_sent"]


def test_every_run_gets_a_label_of_its_own():
    few, many = (dli.simulate(scenario(assembly__rounds=rounds)) for rounds in (2, 5))
    assert labels([few, many]) == ["T = 2", "T = 5"]
    assert labels([few, few]) == ["scenario (1)", "scenario (2)"]


def test_an_error_that_is_always_zero_gets_a_linear_axis():
    chart = shared_charts([dli.simulate(scenario(assembly__method="flood"))])["error"]
    assert "type" not in chart["layout"]["yaxis"]
    assert traces(chart)["error"]["y"].tolist() == [0] * 4


def test_degraded_stretches_are_shaded():
    run = dli.simulate(scenario(control__steps=8))
    absent, cut = np.array([[0, 1, 1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0, 1, 1]], float)
    run = dataclasses.replace(run, steps=run.steps | {"absent_agents": absent, "cut_edges": cut})
    shapes = shared_charts([run])["error"]["layout"]["shapes"]
    assert [(shape["x0"], shape["x1"]) for shape in shapes] == [(0.5, 2.5), (5.5, 7)]


@pytest.mark.parametrize("length", [0, 100, 101, 9973])
def test_thinning_keeps_the_ends_and_every_lone_spike(length):
    values = np.random.default_rng(length).random(length)
    values[20:30] = np.nan
    spikes = np.arange(50, length, 500)
    values[spikes] = np.where(np.arange(len(spikes)) % 2, -9, 9)
    kept = thin(values, 100)
    assert len(kept) <= 100
    assert {*spikes, *range(length)[:1], *range(length)[-1:]} <= set(kept)
    assert (np.diff(kept) > 0).all()


@pytest.mark.parametrize("size", [3, 40, 600])
def test_a_ring_is_laid_out_as_a_circle(size):
    places = positions(ring(size))
    radii = np.linalg.norm(places - places.mean(axis=0), axis=1)
    assert radii.min() > 0.9 * radii.max()


@pytest.mark.parametrize("size", [2, 5, 30])
def test_no_two_agents_share_a_place(size):
    star = [(0, leaf) for leaf in range(1, size)]
    complete = [(a, b) for a in range(size) for b in range(a)]
    for edges in (star, complete):
        places = positions(Graph.of([str(i) for i in range(size)], edges))
        apart = np.linalg.norm(places[:, None] - places, axis=2) + 9 * np.eye(size)
        assert apart.min() > 0.05


def test_the_graph_shows_error_traffic_and_who_is_gone():
    graph = ring(4)
    errors, sent = np.array([1, 2, 3, np.nan]), np.array([600.0, 0, 300, 0])
    chart = NetworkChart(graph).draw(errors, sent, {"absent": [3]})
    Figure(chart)
    named = traces(chart)
    np.testing.assert_array_equal(named["agents"]["marker"]["color"], errors)
    light, heavy = (t for t in chart["data"] if t["mode"] == "lines" and "name" not in t)
    assert heavy["line"]["width"] == 2 * light["line"]["width"]
    np.testing.assert_array_equal(heavy["x"][:2], named["agents"]["x"][[0, 1]])
    assert np.isfinite(named["unused"]["x"]).sum() == 4
    assert named["absent"]["x"] == named["agents"]["x"][3]


def test_coordinates_are_named_after_their_owners():
    assert Followed.among(["a", "b", "c"], [2, 1, 2]).names == ("a[0]", "a[1]", "b", "c[0]", "c[1]")
    many = Followed.among(["a", "b"], [500, 500])
    assert (many.names[0], many.names[-1], many.coordinates[-1]) == ("a[0]", "b[499]", 999)


@pytest.mark.parametrize("name", HOSTILE_NAMES)
def test_a_name_holds_no_markup_and_decodes_to_itself(name):
    assert not set("<>%$") & set(plain(name))
    assert html.unescape(plain(name)) == name


def test_quantities_change_unit_where_they_round_up():
    assert [duration(s) for s in (0, 0.0009996, 0.25, 119, 120, 4e6)] == [
        *("0 µs", "1 ms", "250 ms", "119 s", "2 min", "1,111 h")
    ]
    assert [volume(b) for b in (0, 999, 999_600, 2.5e15)] == ["0 B", "999 B", "1 MB", "2,500 TB"]
