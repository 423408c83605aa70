import base64
import json
import subprocess
import sys
import urllib.error
import urllib.request

import numpy as np
import pytest

import dli
from dli.record.totals import Totals
from orchestrator.live import Live, history, server
from orchestrator.run_status import RunStatus
from tests.orchestrator.live.driven import Driven
from tests.processes import EXAMPLES, fetch
from tests.scenarios import scenario


def answer(live, path):
    return json.loads(live.routes()[path]().body, object_hook=unpack)


def unpack(value):
    return np.frombuffer(base64.b64decode(value["bdata"])).tolist() if "bdata" in value else value


def series(live, chart, number=0):
    trace = answer(live, "/view")["charts"][chart]["data"][number]
    return dict(zip(trace["x"], trace["y"], strict=True))


def test_serving_imports_no_heavy_library():
    program = f"""
import sys, dli, numpy as np
from dli.record.ledger import Ledger
from dli.record.reports import Report, Vectors
from orchestrator.live import Live
from orchestrator.run_status import RunStatus
from dli.solvers.stepping import Norm
scenario = dli.load({str(EXAMPLES / "paper-b.yaml")!r})
ledger = Ledger(scenario, dli.plan(scenario))
live = Live(ledger, RunStatus)
vectors = Vectors(np.arange(4), np.ones(4), np.ones(4), np.eye(4))
live.record(ledger.enter([Report(np.arange(4), np.ones((4, len(Norm))), vectors)], 0.1))
assert all(route().body for route in live.routes().values())
print([name for name in ("plotly", "networkx", "scipy", "jinja2") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


def test_before_the_first_step_it_shows_who_is_missing():
    run = Driven(scenario())
    run.run_status = RunStatus(connected=frozenset({0}), awaited=frozenset({1, 2}))
    view, status = answer(run.live, "/view"), answer(run.live, "/status")
    assert (view["headline"], list(view["charts"])) == ("gathering", ["graph"])
    assert view["alerts"] == [["missing agents", "b, c"]]
    assert (status["format"], status["steps"], status["error"], status["u"]) == (1, 0, None, None)


def test_agents_that_leave_a_finished_run_are_not_missing():
    run = Driven(scenario())
    run.step(4)
    run.stand(phase="completed", connected=frozenset())
    view = answer(run.live, "/view")
    assert (view["headline"], view["ended"], view["alerts"]) == ("completed", True, [])


def test_scalar_telemetry_shows_the_bound_alone():
    run = Driven(scenario(runtime__telemetry="scalars"))
    run.step(3)
    charts, status = answer(run.live, "/view")["charts"], answer(run.live, "/status")
    assert [trace["name"] for trace in charts["error"]["data"]] == ["bound"]
    assert "decisions" not in charts
    assert status["error_bound"] == run.rows[-1].error_bound > 0
    assert {status["error"], status["u"], *(agent["error"] for agent in status["agents"])} == {None}


def test_faults_are_named_and_marked():
    run = Driven(scenario((1, 1, 1, 1), "complete", control__steps=9))
    run.step(3)
    whole = run.scenario.topology
    run.ledger.totals.recoveries += 1
    run.ledger.adopt(whole.without({3}, {(0, 1)}))
    run.step(2)
    view = answer(run.live, "/view")
    assert view["alerts"] == [["without agent", "d"], ["without edge", "a – b"]]
    assert view["headline"] == "degraded"
    shapes = view["charts"]["error"]["layout"]["shapes"]
    marks = [(shape["name"], shape["x0"], shape["x1"]) for shape in shapes]
    assert marks == [("degraded", 2.5, 4), ("recovery", 3, 3)]


def test_a_paced_run_shows_its_latency_without_the_pause():
    run = Driven(scenario(control__period="20ms"))
    run.step(2)
    assert series(run.live, "latency", 0) == {0: 0.02, 1: 0.02}
    assert series(run.live, "latency", 1) == pytest.approx({0: 0.006, 1: 0.006})


@pytest.mark.parametrize(
    ("steps", "shown"), [("forever", [66, 67, 68, 69]), (500, [15, 31, 47, 63, 69])]
)
def test_history_is_bounded_and_ends_at_the_latest_step(monkeypatch, steps, shown):
    monkeypatch.setattr(history, "SHOWN", 4)
    run = Driven(scenario(control__steps=steps))
    run.step(70)
    assert series(run.live, "error") == {step: run.rows[step].error for step in shown}


def test_a_resumed_run_shows_its_committed_steps_only(tmp_path):
    earlier = dli.simulate(scenario(control__steps=6), out=tmp_path / "run")
    ledger = Driven(scenario(control__steps=6)).ledger
    ledger.totals = Totals(steps=4)
    live = Live(ledger, RunStatus, earlier.folder)
    assert series(live, "error") == dict(enumerate(earlier.steps["error"][:4]))


def test_watchers_share_one_answer(monkeypatch):
    monkeypatch.setattr(server, "FRESH_SECONDS", 3600)
    run = Driven(scenario())
    assert answer(run.live, "/status")["steps"] == 0
    run.step()
    assert answer(run.live, "/status")["steps"] == 0
    monkeypatch.setattr(server, "FRESH_SECONDS", 0)
    assert answer(run.live, "/status")["steps"] == 1


def test_it_only_reads():
    with Driven(scenario()) as run:
        assert "<title>dli</title>" in fetch(run.server.address, "/")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError, match="501"):
            direct.open(urllib.request.Request(f"{run.url}status", method="POST"))
