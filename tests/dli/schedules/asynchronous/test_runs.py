"""Whole simulated runs: the answer, the plan, the network and the replay."""

import subprocess
import sys
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy import optimize

import dli
from benchmarks.faulty_world import FaultyWorld
from dli.record.totals import Row
from dli.schedules.replay import replay
from tests.scenarios import document, scenario, scenario_file

ASYNCHRONOUS = {"runtime__barrier": "none", "control__period": "50ms"}
ROUGH = {"delay": "10ms", "jitter": "10ms", "loss": "30%"}


@pytest.mark.parametrize("directed", [False, True])
def test_the_dispatch_comes_through_loss_jitter_and_a_partition(directed):
    """On a ring of 8. `make bench ARGS=rough` has the ring of 20."""
    random = np.random.default_rng(0)
    a, b, most = random.uniform([0.02, 2, 40], [0.08, 4, 90], (8, 3)).T
    demand = 0.6 * most.sum()

    def supply(price):
        return np.clip((price - b) / (2 * a), 0, most)

    def prox(i, v, t):
        return np.clip((v - t * b[i]) / (1 + 2 * t * a[i]), 0, most[i])

    best = supply(optimize.brentq(lambda p: supply(p).sum() - demand, 0, 100, xtol=1e-14))
    outages = [{"between": edge, "from": "1s", "until": "3s"} for edge in ([0, 1], [4, 5])]
    run = dli.simulate(
        dli.build(
            {"kind": "ring", "directed": directed},
            dli.coupled(prox=prox, equal_to=demand),
            agents={"count": 8},
            network=ROUGH | {"outages": outages},
            runtime={"barrier": "none", "timeout": 1},
            control={"period": "50ms", "steps": 2000},
        )
    )
    assert run.status == "converged"
    assert run.steps["block_age_seconds"].max() > 2
    assert np.linalg.norm(run.u - best) < 1e-6 * np.linalg.norm(best)


def test_the_automatic_step_is_safe_for_the_stated_delay_and_the_usual_one_is_not():
    # Each agent reacts mostly to the others, which is what a delay turns into an oscillation.
    matrix = np.full((4, 4), 1.0) + 0.2 * np.eye(4)
    problem = {"kind": "affine", "matrix": matrix.tolist(), "offset": [1, 2, 3, 4]}
    keys = {"sizes": (1,) * 4, "graph": "complete", "problem": problem}
    usual = dli.plan(scenario(**keys, control={"eta": "auto"}, assembly={"method": "flood"})).eta
    keys |= {"network": {"delay": "300ms"}, "runtime": {"barrier": "none"}}

    def run(eta, steps):
        return dli.simulate(scenario(**keys, control={"eta": eta, "period": 0.05, "steps": steps}))

    bold, safe = run(usual, 200), run("auto", 200)
    assert "diverges" in bold.summary["reason"]
    assert np.all(np.diff(safe.steps["objective"][50:]) < 0)
    assert safe.steps["block_age_seconds"].max() <= 0.05 * (safe.plan["lag_steps"] + 1)
    said = [
        next(s["certified"] for s in each.plan["statements"] if s["topic"] == "convergence")
        for each in (bold, safe)
    ]
    assert said == [False, True]


def test_a_seed_gives_one_run_and_another_seed_another():
    def run(seed):
        keys = {"network": ROUGH | {"seed": seed}, "control__steps": 20}
        return dli.simulate(scenario(**ASYNCHRONOUS, **keys)).trajectory.tobytes()

    assert run(1) == run(1) != run(2)


def test_a_replay_finds_the_first_step_that_differs_and_a_journal_that_is_cut(tmp_path, spawn):
    path = scenario_file(tmp_path, **ASYNCHRONOUS, network=ROUGH, control__steps=20)
    run = dli.simulate(path, out=tmp_path / "run")
    same = spawn("replay", "run", "--json").summary()
    assert (same["identical"], same["replayed"], same["u"]) == (True, 60, run.u.tolist())

    offset = document()["problem"]["offset"]
    other = dli.load(path, {"problem.offset": [*offset[:3], offset[3] + 1e-12]})
    assert replay(run.folder, other).difference == {"agent": "c", "step": 0}

    journal = run.folder / "journal.bin"
    journal.write_bytes(journal.read_bytes()[:-5])
    assert "incomplete: the journal holds 59 steps of 60" in spawn("replay", "run").wait(1).stdout


def test_a_run_under_a_barrier_is_replayed_too(tmp_path):
    run = dli.simulate(scenario_file(tmp_path), out=tmp_path / "run")
    assert replay(run.folder).identical
    np.savez(run.folder / "final.npz", u=run.u + 1e-15)
    assert replay(run.folder).identical is False


def test_the_new_keys_are_saved_and_read_again(tmp_path):
    network = ROUGH | {"outages": [{"between": ["a", "b"], "From": "2s"}]}
    stated = scenario(**ASYNCHRONOUS, graph="ring", graph__directed=True, network=network)
    again = dli.load(stated.save(tmp_path))
    assert (again.network, again.graph) == (stated.network, stated.graph)
    assert again.fingerprint == stated.fingerprint != scenario(graph="ring").fingerprint


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        (ASYNCHRONOUS | {"assembly__method": "chebyshev"}, r"spectral radius of \|A_sys\|.* 1\.18"),
        ({"runtime__barrier": "none"}, "control.period: is missing"),
        (ASYNCHRONOUS | {"runtime__timeout": "60ms"}, "at least two periods"),
        (ASYNCHRONOUS | {"assembly__replicas": 1}, "begins as the problem's start"),
        ({"network__loss": 1}, "network.loss: should be less than 1"),
        ({"network__outages": [{"between": ["a", "c"]}]}, "are not neighbours"),
        ({"network__outages": [{"between": ["a", "b"], "from": 2, "until": 1}]}, "be later"),
        ({"network__outages": [{"between": ["a", "b"], "start": 2}]}, "unknown key"),
        ({"graph__directed": True}, "gives its edges no direction"),
        (
            {"graph__kind": None, "graph__directed": True, "graph__edges": ["ab", "bc", "cb"]},
            "no path leads from 'b' to 'a'",
        ),
        ({"graph": "ring", "graph__directed": True, "assembly__method": "dli"}, "both ways"),
        ({"graph": "ring", "graph__directed": True, "runtime__on_loss": "continue"}, "`wait`"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(keys, fault):
    if edges := keys.get("graph__edges"):
        keys = keys | {"graph__edges": list(map(list, edges))}
    with pytest.raises(dli.InputError, match=fault):
        scenario(**keys)


def test_the_radius_in_the_refusal_is_that_of_the_papers_graph():
    plan = dli.plan("examples/paper-a.yaml")
    laplacian = nx.laplacian_matrix(plan.scenario.graph.to_networkx()).toarray()
    steps = [np.eye(4) - plan.alpha * laplacian - np.diag(own) for own in np.eye(4)]
    radius = max(np.abs(np.linalg.eigvals(np.abs(step))).max() for step in steps)
    assert radius == pytest.approx(1.18, abs=0.005)


def test_under_a_barrier_blocks_go_round_a_directed_ring_one_way():
    values = {"kind": "assemble", "values": [1.0, 2.0, 3.0, 4.0]}
    ring = nx.cycle_graph(4, nx.DiGraph)
    one = dli.simulate(dli.build(ring, values, assembly={"rounds": 1}))
    assert one.replicas.tolist() == [[1, 0, 0, 4], [1, 2, 0, 0], [0, 2, 3, 0], [0, 0, 3, 4]]
    enough = dli.simulate(dli.build(ring, values))
    assert (enough.plan["rounds"], enough.summary["error_final"]) == (3, 0)


def test_under_a_barrier_a_loss_costs_a_resend_and_an_outage_stops_everyone():
    def run(**network):
        keys = {"runtime": {"barrier": "step", "timeout": 5}, "control__steps": 400}
        network = {"delay": "10ms", "orchestrator": {"delay": 0}} | network
        return dli.simulate(scenario((1, 1), **keys, assembly={"rounds": 1}, network=network))

    clean, lossy = run(), run(loss=0.2)
    assert lossy.u.tolist() == clean.u.tolist()
    # The later of two frames, each sent again after 20 ms until it gets through.
    resends = sum(1 - (1 - 0.2**k) ** 2 for k in range(1, 30))
    lost = lossy.summary["seconds"] - clean.summary["seconds"]
    assert lost == pytest.approx(400 * 0.02 * resends, rel=0.2)

    cut = {"between": ["a", "b"], "from": 1}
    waited = run(outages=[cut | {"until": 4}]).summary["seconds"] - clean.summary["seconds"]
    assert waited == pytest.approx(3, abs=0.03)
    assert "'a' has had no link to 'b' (an outage) for 5 s" in run(outages=[cut]).summary["reason"]


def test_without_delays_a_plant_on_its_own_clock_gives_the_bits_of_a_barrier(tmp_path):
    def respond(step, blocks, levels):
        levels = 0.5 * levels + np.concatenate(blocks) + 0.01 * step
        return levels, levels

    def stated(**runtime):
        return dli.build(
            {"kind": "path"},
            dli.problem(lambda i, u, measured: measured - 2 + 0.1 * u.sum()),
            agents=["a", "b"],
            plant=dli.plant(respond, np.zeros(2)),
            assembly={"method": "flood"},
            control={"steps": 30, "eta": 0.1, "period": 0.1},
            runtime=runtime,
        )

    free, barrier = dli.simulate(stated(barrier="none"), out=tmp_path), dli.simulate(stated())
    assert free.trajectory.tobytes() == barrier.trajectory.tobytes()
    assert free.measured["b"].tobytes() == barrier.measured["b"].tobytes()
    assert replay(tmp_path, stated(barrier="none")).identical


def test_the_projections_solver_is_loaded_in_step_0_which_has_no_deadline():
    code = """
import sys, dli
problem = dli.coupled(prox=lambda i, v, t: v / (1 + t), at_most=10)
clock = {"runtime": {"barrier": "none"}, "control": {"period": 1, "steps": 1}}
scenario = dli.build({"kind": "path"}, problem, agents=["a", "b"], **clock)
assert "scipy.optimize" not in sys.modules
dli.simulate(scenario)
assert "scipy.optimize" in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_charts_show_the_age_of_the_oldest_block():
    network = {"outages": [{"between": ["a", "b"], "from": 0.49, "until": 0.99}]}
    charts = dli.simulate(scenario(**ASYNCHRONOUS, network=network, control__steps=30)).charts()
    assert "latency" not in charts
    assert max(charts["age"].data[0].y) == pytest.approx(0.55)


def test_the_charts_count_an_agent_that_overran_and_one_that_never_came_back():
    stated = scenario(**ASYNCHRONOUS, control__steps=30)
    world = FaultyWorld(stated)
    world.slow[0, 10] = 0.125
    world.at(1.21, world.crash, 2, 1000.0)
    columns = np.array(list(world.run().table.values()), float).T
    run = replace(dli.simulate(stated), steps=dict(zip(Row._fields, columns, strict=True)))
    assert np.flatnonzero(run.charts()["deadlines"].data[0].y).tolist() == [11, 12, *range(25, 30)]


def asynchronous_pair(problem):
    control, runtime = {"period": 0.1, "steps": 500, "eta": 1}, {"barrier": "none"}
    return dli.build({"kind": "path"}, problem, agents=["a", "b"], control=control, runtime=runtime)


def test_values_that_grow_without_bound_fail_the_run_with_what_to_change():
    run = dli.simulate(asynchronous_pair(dli.problem(lambda i, u: 1e3 * u[i], start=1)))
    assert run.status == "failed"
    assert "went non-finite; lower control.eta" in run.summary["reason"]


def test_a_replay_names_a_step_that_fails_now_and_refuses_other_agents(tmp_path):
    def block_map(i, u, step):
        if broken and (i, step) == (1, 3):
            raise ArithmeticError("changed since")
        return 0.01 * u[i]

    broken, stated = False, asynchronous_pair(dli.problem(block_map, start=1))
    dli.simulate(stated, out=tmp_path)
    broken = True
    replayed = replay(tmp_path, stated)
    assert (replayed.identical, replayed.difference) == (False, {"agent": "b", "step": 3})
    assert "ArithmeticError: changed since" in replayed.reason
    with pytest.raises(dli.InputError, match="was not run with these agents"):
        replay(tmp_path, scenario(**ASYNCHRONOUS))
