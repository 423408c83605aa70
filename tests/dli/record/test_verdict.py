import networkx as nx
import numpy as np
import pytest

import dli
from dli.charts.report import report_sections
from dli.record.wording import headline
from dli_cli.terminal.summary import conclude
from tests.scenarios import scenario, scenario_file

FLIPS = {"kind": "affine", "matrix": np.eye(2), "offset": -0.2, "lower": -1, "upper": 1}


def simulate(problem, telemetry="full", out=None, **control):
    sections = {"assembly": {"method": "flood"}, "runtime": {"telemetry": telemetry}}
    return dli.simulate(dli.build(nx.path_graph(2), problem, control=control, **sections), out=out)


def test_a_run_with_nothing_to_warn_of_says_only_how_it_ended():
    summary = dli.simulate(scenario()).summary
    assert (headline(summary), summary["reason"]) == ("completed after 4 steps", "took all 4 steps")
    assert (summary["tolerance_met"], summary["late_steps"]) == (None, 0)


@pytest.mark.parametrize("telemetry", ["full", "scalars"])
def test_a_missed_tolerance_and_an_oscillation_are_told_everywhere(telemetry, capsys):
    run = simulate(FLIPS, telemetry, eta=3, steps=200, tolerance=1e-6)
    conclude(run.summary, as_json=False)
    first_line = capsys.readouterr().out.splitlines()[0]
    assert (run.status, run.summary["tolerance_met"]) == ("completed", False)
    for text in (first_line, run.summary["reason"], report_sections([run])[0].text[0]):
        assert "the tolerance of 1e-06 was not met" in text
        assert "u oscillates (by 2.83 per step)" in text
    assert "Lower control.eta from 3" in run.summary["reason"]


@pytest.mark.parametrize(
    ("problem", "eta", "said"),
    [
        ({"kind": "affine", "matrix": np.eye(2), "offset": 1}, 2.1, "u diverges"),
        (FLIPS | {"matrix": [[0, 1], [-1, 0]], "offset": 0, "start": 1}, 0.2, "u oscillates"),
        (FLIPS, 1e-4, None),
        (FLIPS, 1.9, None),
        (FLIPS, 0.5, None),
        (dli.penalised(lambda i, u: 100 + (u[i] - 0.3) ** 2), 0.4, None),
        (dli.problem(lambda i, u, step: u[i] - (-1) ** step), 0.5, None),
    ],
)
def test_only_steps_that_fail_to_shrink_are_trouble(problem, eta, said):
    warnings = simulate(problem, eta=eta, steps=200).summary["warnings"]
    assert [warning.partition(" (")[0] for warning in warnings] == ([said] if said else [])


def test_the_advice_on_steps_is_enough():
    slow = simulate(FLIPS, eta=0.02, steps=100, tolerance=1e-6)
    [advice] = slow.summary["advice"]
    steps = int(advice.rstrip(".").rpartition(" ")[2])
    needed = simulate(FLIPS, eta=0.02, steps=2000, tolerance=1e-6).summary["steps"]
    assert steps == pytest.approx(needed, rel=0.05)


def test_an_infeasible_problem_says_that_its_constraint_is_broken():
    problem = dli.penalised(
        lambda i, u: u[i] ** 2, lambda u: 9 - u.sum(), 5, sets=dli.sets.Box(0, 1)
    )
    run = simulate(problem, eta=0.01, steps=100, tolerance=1e-6)
    assert run.status == "converged"
    assert headline(run.summary).endswith("but a constraint is violated by 7")


def quadratic(slope, centre=0.3, **stated):
    box = dli.sets.Box(-1, 1)
    return dli.penalised(lambda i, u: slope / 2 * (u[i] - centre) ** 2, sets=box, **stated)


@pytest.mark.parametrize(
    ("problem", "blamed"),
    [
        (quadratic(10, lipschitz=1, potential=True), "`lipschitz` = 1 is too small"),
        # This one flips between two points with the same Ψ.
        (quadratic(10, 0, start=1, lipschitz=1, potential=True), "`lipschitz` = 1 is too small"),
        (quadratic(10, lipschitz=1, monotonicity=1), "`lipschitz` = 1 is too small"),
        (quadratic(0.01, lipschitz=1, monotonicity=0.5), "`monotonicity` = 0.5 is too large"),
        (quadratic(1, lipschitz=4, potential=lambda u: u.sum()), "`potential` is not that of g"),
    ],
)
def test_a_certificate_that_the_run_disproves_is_withdrawn(problem, blamed, tmp_path):
    simulate(problem, out=tmp_path / "run", steps=20, tolerance=1e-4)
    run = dli.load_run(tmp_path / "run")
    assert "the certificate is withdrawn" in headline(run.summary)
    assert blamed in headline(run.summary)
    assert run.summary["solution_error_bound"] is None
    convergence = run.plan["statements"][-1]
    assert (convergence["certified"], convergence["text"][:9]) == (False, "Withdrawn")


def test_true_constants_stand_in_spite_of_the_noise_of_differences():
    problem = dli.penalised(
        lambda i, u: 1000 + (u[i] - 0.3) ** 2, lipschitz=2, monotonicity=2, potential=True
    )
    assert simulate(problem, steps=200).summary["warnings"] == []


def test_a_true_constant_stands_in_spite_of_the_noise_of_float32():
    for seed in range(8):
        goals = np.random.default_rng(seed).normal(size=2) + 1
        problem = dli.penalised(
            lambda i, u, goals=goals: np.float32(100 + (u[i] - goals[i]) ** 2),
            lambda u: u.sum(),
            penalty=1,
            lipschitz=6,
            potential=True,
        )
        assert "withdrawn" not in simulate(problem, steps=100).summary["reason"], seed


@pytest.mark.parametrize(("period", "late"), [("1s", 0), ("10ms", 4)])
def test_steps_that_overrun_the_period_are_counted(period, late):
    summary = dli.simulate(scenario(control__period=period, network__delay="20ms")).summary
    assert summary["late_steps"] == late
    assert ("4 of 4 steps overran the period of 10 ms" in headline(summary)) == bool(late)


def test_a_bound_is_rounded_up_wherever_it_is_shown(capsys):
    problem = {"kind": "assemble", "values": [1, 0]}
    sections = {"assembly": {"method": "chebyshev", "rounds": 3}, "control": {"steps": 1}}
    run = dli.simulate(dli.build(nx.path_graph(2), problem, **sections))
    assert 0.2 < run.summary["error_final"] < 0.2001
    conclude(run.summary, as_json=False)
    assert "replica error 0.2 at the end, certified ≤ 0.2001" in capsys.readouterr().out
    assert ["its certified bound", 0.2001] in report_sections([run])[0].tables[0].rows


@pytest.mark.parametrize("command", [["simulate"], ["run", "--workers=1"]])
def test_a_run_says_as_it_starts_that_flooding_needs_far_fewer_rounds(spawn, tmp_path, command):
    problem = {"kind": "assemble", "values": 1}
    path = scenario_file(tmp_path, (1,) * 5, problem=problem, assembly={}, control={"steps": 1})
    process = spawn(*command, path, "--json")
    rounds = process.summary()["settings"]["rounds"]
    assert f"picked {rounds:,} rounds of dli per step; 4 rounds of flooding" in process.stderr
