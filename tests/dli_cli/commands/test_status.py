import json
import os

import pytest

from dli.errors import InputError, RunError
from dli.runtime.http_server import Page
from dli_cli.commands.status import command
from orchestrator.live.client import fetch_status
from tests.orchestrator.live.driven import Driven
from tests.processes import fetch, free_address, wait_for
from tests.scenarios import scenario, scenario_file


@pytest.fixture(scope="module")
def run():
    with Driven(scenario(name="three")) as run:
        run.step(2)
        run.stand(connected=frozenset({0, 1}), awaited=frozenset({1, 2}), notes=("slow\x1b[2J",))
        yield run


def test_it_prints_who_is_missing_and_who_is_awaited(run, capsys):
    command(run.url)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[:6] == [
        "three: waiting",
        r"slow\x1b[2J",
        "missing agent c",
        "waiting for agent b",
        "steps 2 (4 planned)",
        "agents 2 of 3 (connected)",
    ]
    # The bound on the distance to the solution is still longer than u, so it is left out.
    assert lines[6].startswith(f"replica error {run.rows[-1].error:.4g} (certified ≤ ")


def test_json_is_what_the_orchestrator_serves(run, capsys):
    command(http=str(run.server.address), as_json=True)
    printed = json.loads(capsys.readouterr().out)
    assert printed == json.loads(fetch(run.server.address, "/status"))
    assert printed["u"] == run.ledger.u.tolist()


@pytest.mark.parametrize(
    "form", ["{}", ":{}", "0.0.0.0:{}", "127.0.0.1:{}", "HTTP://127.0.0.1:{}/status/?a#b"]
)
def test_forms_of_the_address(run, form):
    assert fetch_status(form.format(run.server.address.port)).name == "three"


@pytest.mark.parametrize("where", ["ftp://127.0.0.1:1", "127.0.0.1:99999", "a b", "http://"])
def test_a_bad_address_is_bad_input(where):
    with pytest.raises(InputError, match="ADDRESS"):
        fetch_status(where)


def test_it_says_when_nothing_answers():
    address = free_address()
    with pytest.raises(RunError, match=f"nothing answers at {address}.*`dli run` prints"):
        fetch_status(address)


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        (b"<html>", "not an orchestrator's page"),
        (b"[]", "not an orchestrator's page"),
        (b'{"format": 1}', "not an orchestrator's page"),
        (b'{"format": 2}', "upgrade dli"),
    ],
)
def test_it_says_when_something_else_answers(run, body, complaint):
    run.server.routes["/other/status"] = lambda: Page("text/plain", body)
    with pytest.raises(RunError, match=complaint):
        fetch_status(f"{run.url}other/")


def test_it_names_a_stopped_agent_of_a_real_run_and_asks_no_proxy(tmp_path, spawn):
    path = scenario_file(
        tmp_path, (1, 1), control__steps="forever", control__period="50ms", runtime__timeout="1h"
    )
    cluster = spawn("run", path, "--http", "127.0.0.1:0")
    url = cluster.says(r"http://\S+")[0]
    wait_for(lambda: fetch_status(url).steps, "a step")
    cluster.agent("b").suspend()
    wait_for(lambda: fetch_status(url).who_is("awaited") == ["b"], "b to be awaited")
    settings = {"DLI_HTTP": url, "http_proxy": f"http://{free_address()}", "no_proxy": ""}
    printed = spawn("status", env=os.environ | settings).wait().stdout
    assert "waiting for agent  b\n" in printed


def test_a_run_that_oscillates_says_what_to_change_while_it_runs(capsys):
    with Driven(scenario(control={"eta": 30, "steps": 100})) as run:
        run.step(40)
        command(run.url)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[1].startswith("warning u oscillates")
    assert lines[2].startswith("advice Lower control.eta from 30")
