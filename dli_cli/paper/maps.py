"""The paper's feeder, and the graph that it induces among the agents."""

from collections.abc import Collection

import numpy as np

from dli.charts import Chart, colour, figure, plain
from dli.charts.look import FAINT, INK, MUTED
from dli.charts.positions import positions
from dli.graphs.graph import Graph
from dli.scenario import Scenario
from dli.scenario.graphs import build_feeder


def feeder_map(scenario: Scenario) -> Chart:
    assert scenario.spec.feeder
    feeder = build_feeder(scenario.spec.feeder, scenario.agents, scenario.sources)
    return _map(feeder.network, feeder.agent_buses, "The feeder", "Agents stand on the blue buses.")


def graph_map(scenario: Scenario) -> Chart:
    buses = Graph(tuple(str(agent.bus) for agent in scenario.agents), scenario.graph.edges)
    note = f"Agents at most {scenario.spec.graph.hops} lines apart are neighbours."
    return _map(buses, range(len(buses)), "Communication graph", note)


def _map(graph: Graph, agents: Collection[int], title: str, note: str) -> Chart:
    places = positions(graph)
    path = np.full((len(graph.edges), 3, 2), np.nan)
    path[:, :2] = places[np.array(graph.edges)]
    has_agent = [node in agents for node in range(len(graph))]
    edges = {"x": path[..., 0].ravel(), "y": path[..., 1].ravel(), "mode": "lines"}
    nodes = {
        "x": places[:, 0],
        "y": places[:, 1],
        "mode": "markers+text",
        "text": [plain(name) for name in graph.ids],
        "textfont": {"color": ["white" if agent else INK for agent in has_agent]},
        "marker": {"size": 28, "color": [colour(0) if agent else FAINT for agent in has_agent]},
    }
    common = {"type": "scatter", "hoverinfo": "skip", "line": {"color": MUTED}}
    chart = figure([common | edges, common | nodes], title, note=note)
    hidden = {"visible": False}
    chart["layout"] |= {"xaxis": hidden, "yaxis": hidden, "showlegend": False}
    return chart
