import json
import subprocess
import sys

import pytest

import dli
from tests.dli.methods.cases import EXAMPLES

PAPER_B = EXAMPLES / "paper-b.yaml"


def plan(*arguments, python=()):
    command = [sys.executable, *python, "-m", "dli_cli", "plan", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_json_is_the_plan_that_a_run_keeps_and_needs_no_heavy_library():
    done = plan(PAPER_B, "--json", python=("-X", "importtime"))
    printed = json.loads(done.stdout)
    assert printed == dli.simulate(PAPER_B).plan
    assert (printed["format"], printed["diameter"], round(printed["gain"], 2)) == (1, 2, 0.58)
    assert printed["rounds_needed"] == {"dli": 133, "chebyshev": 31, "flood": 2, "mixing": None}
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"scipy", "networkx", "plotly", "grpc"}


def test_the_text_leads_with_the_verdict_and_what_to_change_and_ends_with_the_symbols():
    done = plan(EXAMPLES / "paper-c.yaml", "--set", "network.delay=20ms", "--tolerance", "1e-3")
    verdict, change, doubts, certified, _, cost, symbols = (
        " ".join(section.split()) for section in done.stdout.split("\n\n")
    )
    assert done.returncode == 0
    assert verdict == "paper-c: the replica error is certified, but convergence is not"
    assert change.startswith("What to change convergence Watch delta_u")
    assert doubts.startswith("Not certified")
    assert "no potential" in doubts
    assert "q_T = 0.3547" in certified
    assert "whole run" in cost
    assert "with flood 2 234 B 100 ms" in cost
    assert "σ = 0.901227" in symbols


def test_a_flooded_run_that_stops_on_a_tolerance_shows_no_total_and_no_alpha():
    printed = plan(EXAMPLES / "dispatch.yaml").stdout
    assert printed.startswith("dispatch: convergence is certified\n")
    assert "until the tolerance of 1e-07 is met, at most 10,000" in printed
    assert [word for word in ("whole run", "α", "λ_max", "What to change") if word in printed] == []
    given = plan(EXAMPLES / "dispatch.yaml", "--set=assembly.alpha=0.1").stdout
    assert "assembly.alpha is ignored" in given


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--tolerance", "1"], "between 0 and 1"), (["--set", "assembly.alpha=0.3"], "0 < α < 0.25")],
)
def test_bad_input_gets_one_line(arguments, message):
    done = plan(PAPER_B, *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    [line] = done.stderr.splitlines()
    assert message in line


def test_a_notebook_shows_a_scenario_its_plan_and_its_run_in_one_line_each():
    scenario = dli.load(PAPER_B)
    assert repr(scenario).startswith("<Scenario 'paper-b': 4 agents, ")
    assert repr(dli.plan(scenario)).startswith("<Plan 'paper-b': dli, 10 rounds per step, ")
    assert repr(dli.simulate(scenario)).startswith("<Run 'paper-b': completed after 80 steps")
