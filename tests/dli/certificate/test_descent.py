from itertools import combinations

import numpy as np
import pytest

import dli
from dli.certificate.descent import Search
from dli.scenario.spec import CertificateSpec
from tests.dli.methods.cases import GRAPHS, affine, paper, scenario_of

PAPERS = {"epsilon": 0.005, "tau": 0.5, "kappa_s": 10.0}
SUBSETS = [names for count in range(4) for names in combinations(PAPERS, count)]
AGENTS, LIPSCHITZ = 4, 106.6882


def margins(a, eta, epsilon, tau, kappa_s):
    """c̃_u and c_s⁺, as the paper defines them."""
    c_u = 1 / eta - LIPSCHITZ / 2 - 1 / (2 * epsilon) - kappa_s / 2 * (1 + 1 / tau) * AGENTS
    c_e = epsilon / 2 * LIPSCHITZ**2 + kappa_s * tau / 2
    return c_u, kappa_s / 2 * (1 - a) / (1 + a) - c_e * (a / (1 - a)) ** 2


@pytest.mark.parametrize("a", [0, 1e-9, 0.05, 0.21])
@pytest.mark.parametrize("fixed", SUBSETS, ids="+".join)
def test_the_search_finds_positive_margins_whenever_any_exist(fixed, a):
    given = {name: PAPERS[name] for name in fixed}
    search = Search(AGENTS, LIPSCHITZ, LIPSCHITZ, CertificateSpec(**given))
    limit = 1 / (LIPSCHITZ / 2 + search.least_c_u_loss(a))

    found = search.descent(a, 0.999 * limit)
    assert given.items() <= vars(found).items()
    ours = margins(a, 0.999 * limit, found.epsilon, found.tau, found.kappa_s)
    assert (found.c_u_tilde, found.c_s_plus) == pytest.approx(ours)
    assert min(ours) > 0

    grid = [[given[name]] if name in given else np.geomspace(1e-4, 1e4, 70) for name in PAPERS]
    c_u, c_s = margins(a, 1.001 * limit, *np.meshgrid(*grid, sparse=True))
    assert not ((c_u > 0) & (c_s > 0)).any()
    assert not search.descent(a, 1.001 * limit).holds


@pytest.mark.parametrize("method", ["dli", "chebyshev", "flood"])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_lyapunov_value_falls_by_at_least_its_margins(name, method):
    random, graph = np.random.default_rng(list(name.encode())), GRAPHS[name]
    sizes = random.integers(1, 3, len(graph))
    problem = affine(random, sizes.sum(), least=-1)
    assembly = {"method": method, "replicas": random.normal(size=(len(graph), sizes.sum()))}
    plan = dli.plan(scenario_of(graph, problem, sizes, assembly=assembly))
    # At the very edge of what is certified.
    control = {"eta": 1.98 * plan.eta, "steps": 15, "substitute_own": bool(len(graph) % 2)}
    assembly["rounds"] = plan.rounds
    run = dli.simulate(scenario_of(graph, problem, sizes, assembly=assembly, control=control))
    descent, steps = run.plan["descent"], run.steps
    assert min(descent["c_u_tilde"], descent["c_s_plus"]) > 0
    due = descent["c_u_tilde"] * steps["delta_u"] ** 2 + descent["c_s_plus"] * steps["delta_s"] ** 2
    assert (np.diff(steps["lyapunov"]) <= -due[1:] + 1e-13).all()


def test_the_recorded_lyapunov_value_is_the_papers():
    run = dli.simulate(paper("b", {"certificate.kappa_s": 10, "control.steps": 5}))
    expected = run.summary["objective"] + 5 * np.linalg.norm(run.replicas - run.u) ** 2
    assert run.steps["lyapunov"][-1] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("nu", [0.01, 1, 30])
def test_the_fewest_rounds_for_absorption_follow_the_papers_formula(nu):
    plan = dli.plan(paper("b", {"certificate": PAPERS | {"nu": nu}}))
    ratio = (1 + 1 / nu) * AGENTS * plan.descent.C_e_tilde / plan.descent.c_u_tilde
    assert plan.descent.T_min_abs == np.log(1 + np.sqrt(ratio)) // np.log(1 / plan.sigma) + 1


@pytest.mark.parametrize("certificate", [{"tau": 1e30}, {"epsilon": 1e300, "kappa_s": 1e-300}])
def test_hopeless_parameters_are_reported_and_not_replaced(certificate):
    plan = dli.plan(paper("b", {"certificate": certificate}))
    assert certificate.items() <= vars(plan.descent).items()
    assert not plan.descent.holds
    assert "Leave the `certificate` parameters to the search" in plan.statements[-1].text
