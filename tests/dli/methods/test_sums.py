"""`assembly.method: sum`, its masks, and shared limits between neighbours."""

import random

import networkx as nx
import numpy as np
import pytest

import dli
from benchmarks import problems
from dli.methods import routes
from dli.methods.base import Payload
from dli.methods.terms import Terms
from dli.sets import Box
from tests.cluster.checks import assert_simulators_bits
from tests.cluster.test_coupled import decisions, world_of
from tests.dli.solvers.interior.cases import planted
from tests.dli.solvers.splitting.cases import programme
from tests.processes import EXAMPLES
from tests.protocol.world import World

SUM = {"assembly": {"method": "sum"}}
MASKED = {"assembly": {"method": "sum", "masked": True}, "runtime": {"telemetry": "scalars"}}


def test_the_plan_picks_the_sum_and_every_agent_still_ends_with_the_vector(tmp_path):
    case = problems.dispatch()
    scenario = case.scenario()
    run, flooded = dli.simulate(scenario), dli.simulate(case.scenario(assembly={"method": "flood"}))
    assert (dli.plan(scenario).method, run.status) == ("sum", "converged")
    assert (run.replicas == run.u).all()
    assert run.replicas.shape == flooded.replicas.shape
    assert run.summary["bytes_sent"] < flooded.summary["bytes_sent"] / 10
    cut_short = dli.simulate(case.scenario(control={"steps": 3}))
    assert (cut_short.replicas == cut_short.u).all()
    assert dli.simulate(case.scenario(**SUM)).replicas is None


def test_the_plan_floods_where_that_is_faster():
    def method(**network):
        scenario = problems.dispatch().scenario(network=network, runtime={"barrier": "step"})
        return dli.plan(scenario).method

    assert (method(delay="20ms"), method(delay="1ms", bandwidth="100kbit/s")) == ("flood", "sum")


def test_an_edges_bytes_do_not_grow_with_the_agents_and_the_plan_bounds_them():
    def per_step(cars):
        scenario = problems.vehicles(cars=cars).scenario(**SUM, control={"steps": 4})
        most = dli.simulate(scenario).edges["bytes_sent"].max() / 4
        assert most <= dli.plan(scenario).step_cost.bytes_per_edge
        return most

    assert per_step(200) == pytest.approx(per_step(10), rel=0.2)


@pytest.mark.parametrize("seed", range(20))
def test_terms_of_any_sparsity_come_back_from_their_bytes(seed):
    draw = np.random.default_rng(seed)
    size = 10 ** draw.integers(4)
    parts = [Terms.of(draw.normal(size=size) * (draw.random(size) < p)) for p in (0, 0.01, 0.5, 1)]
    data = b"".join(map(routes._encoded, parts))
    for sent, got in zip(parts, routes._read(Payload(np.empty(0), data)), strict=True):
        assert np.array_equal(sent, got)
    with pytest.raises(dli.errors.PeerError):
        routes._read(Payload(np.empty(0), data[:-1]))


@pytest.mark.parametrize("sections", [SUM, MASKED], ids=["plain", "masked"])
@pytest.mark.parametrize("solver", ["splitting", "interior"])
@pytest.mark.parametrize("seed", range(3))
def test_any_placement_and_any_deaths_give_the_same_bits(sections, solver, seed):
    problem = planted(seed, "quadratic").problem()
    control = {"solver": solver, "steps": 14}
    scenario = dli.build(nx.path_graph(3), problem, control=control, **sections)
    calm = World(scenario, dli.plan(scenario), None, seed).run()
    world = World(scenario, dli.plan(scenario), [None, ((0, 2), (1,)), ((0, 1), (2,))][seed], seed)
    world.deaths = {random.Random(seed + at).randrange(150) for at in range(3)}
    assert world.run().orchestrator.machine.ledger.totals.recoveries
    assert not world.protocol_faults
    assert decisions(world, world.agents).tobytes() == decisions(calm, calm.agents).tobytes()
    residuals = [row.residual for row in world.orchestrator.rows]
    assert residuals == dli.simulate(scenario).steps["residual"].tolist()


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("form", ["prox", "model"])
def test_the_tree_is_rebuilt_without_a_lost_agent_whose_usage_is_held(masked, form):
    stated = programme(1, "plain")
    runtime = {"on_loss": "continue", "timeout": 2, "telemetry": "scalars" if masked else "full"}
    scenario = stated.scenario(form, assembly={"method": "sum", "masked": masked}, runtime=runtime)
    world = World(scenario, dli.plan(scenario), None, 0)
    world.run(until=lambda: world.steps == 9)
    lost, *present = world.agents
    held = lost.load(world.steps).next_blocks
    world.kept_down.add(lost)
    lost.die()
    assert world.run().orchestrator.ending.status == "converged"
    u = decisions(world, present)[len(held) :]
    assert u == pytest.approx(stated.central(fixed=enumerate(held))[1][len(held) :], abs=1e-5)
    if not masked:
        assert world.orchestrator.machine.ledger.u[: len(held)].tolist() == held.tolist()


def test_masks_change_no_answer_and_the_record_has_nothing_of_one_agent():
    stated = programme(2, "badly scaled")
    plain, masked = world_of(stated, **SUM).run(), world_of(stated, **MASKED).run()
    assert decisions(masked, masked.agents) == pytest.approx(
        decisions(plain, plain.agents), rel=1e-9
    )
    for column in ("objective", "delta_u"):
        ours, theirs = ([getattr(r, column) for r in w.orchestrator.rows] for w in (masked, plain))
        assert ours[:5] == pytest.approx(theirs[:5], rel=1e-9)
    count = len(stated.q)
    state = masked.agents[count - 1].load(masked.steps)
    assert state.progress.costs.tolist() == [0]
    assert not masked.agents[0].load(masked.steps).replicas.size


@pytest.mark.parametrize("sections", [SUM, MASKED], ids=["plain", "masked"])
def test_only_masked_frames_are_uncorrelated_with_the_neighbours_data(sections, monkeypatch):
    size, frames = 4096, []
    data = np.random.default_rng(0).normal(size=(3, size))
    original = routes.TreeRoute._sent

    def overheard(self, sender, receiver):
        terms = original(self, sender, receiver)
        if sender == 0 and len(terms.values) >= size:
            frames.append(terms.values)
        return terms

    monkeypatch.setattr(routes.TreeRoute, "_sent", overheard)
    problem = dli.consensus(prox=lambda i, v, t: (v + t * data[i]) / (1 + t), size=size)
    for _ in range(2):
        dli.simulate(dli.build(nx.path_graph(3), problem, control={"steps": 2}, **sections))

    def correlation(values):
        if sections is MASKED:
            values = values.view(np.int64)[1::2].astype(float)
        windows = np.lib.stride_tricks.sliding_window_view(values, size)[:64]
        return max(abs(np.corrcoef(window, data[0])[0, 1]) for window in windows)

    best = max(correlation(each) for each in frames if len(each) >= 2 * size)
    assert best < 0.09 if sections is MASKED else best > 0.99
    # The second run has the same terms, and none of the first one's masks.
    assert (frames[0].tobytes() != frames[len(frames) // 2].tobytes()) == (sections is MASKED)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"assembly": {"masked": True}}, "assembly.masked: needs `method: sum`"),
        ({"assembly": MASKED["assembly"]}, "telemetry: scalars"),
        ({**MASKED, "control": {"iterations": 5}}, "cannot go with control.iterations"),
        ({**SUM, "runtime": {"barrier": "none"}, "control": {"period": 1}}, "needs a barrier"),
        ({"assembly": {"method": "sum", "rounds": 1}}, "take 2 rounds"),
        ({"assembly": {"reach": 1}}, "the limit involves agents '0' and '2', which are not"),
    ],
)
def test_what_cannot_work_is_refused(sections, message):
    with pytest.raises(dli.InputError, match=message):
        dli.build(nx.path_graph(3), dli.coupled(lambda i, x: x**2, at_most=1), **sections)


def chain(count, wish, **sections):
    """Each two neighbours together get at most 3."""
    pairs = np.eye(count - 1, count) + np.eye(count - 1, count, 1)
    problem = dli.coupled(wish, sets=Box(0, 5), usage=np.hsplit(pairs, count), at_most=3)
    return dli.build(nx.path_graph(count), problem, **sections)


def steady(i, x):
    return (1 + i % 2) * (x - 1 - i % 3) ** 2


def test_neighbours_alone_reach_the_central_answer_and_prices():
    near, whole = (
        dli.simulate(chain(8, steady, assembly={"reach": 1})),
        dli.simulate(chain(8, steady)),
    )
    assert (near.status, near.summary["settings"]["rounds"]) == ("converged", 1)
    assert near.u == pytest.approx(whole.u, abs=1e-5)
    assert near.prices == pytest.approx(whole.prices, abs=1e-4)
    longer = dli.simulate(chain(40, steady, assembly={"reach": 1}, control={"steps": 5}))
    per_step = [run.edges["bytes_sent"].max() / run.summary["steps"] for run in (near, longer)]
    assert per_step[0] == pytest.approx(per_step[1], rel=0.1)


def test_neighbours_give_the_same_bits_in_any_placement_and_follow_a_changing_cost():
    def changing(i, x, step):
        return (x - (1 if step < 10 else 4)) ** 2

    scenario = chain(4, changing, assembly={"reach": 1}, control={"steps": 80})
    world = World(scenario, dli.plan(scenario), ((0, 3), (1,), (2,)), 0)
    world.deaths = {100, 300}
    run = dli.simulate(scenario)
    assert decisions(world.run(), world.agents).tobytes() == run.u.tobytes()
    assert run.u == pytest.approx([1.5] * 4, abs=1e-3)


def test_real_processes_add_up_as_the_simulator_does(spawn, tmp_path):
    path = EXAMPLES / "dispatch.yaml"
    spawn("run", path, "--out", "plain").wait()
    real, simulated = assert_simulators_bits(tmp_path / "plain")
    assert real.summary["settings"]["method"] == "sum"
    assert real.summary["bytes_sent"] == pytest.approx(simulated.summary["bytes_sent"], rel=0.1)
    flags = ("assembly.method=sum", "assembly.masked=true", "runtime.telemetry=scalars")
    masked = spawn("run", path, "--out", "masked", "--json", *(f"--set={f}" for f in flags))
    summary = masked.summary()
    assert (summary["status"], summary["u"]) == ("converged", None)
    assert summary["objective"] == pytest.approx(real.summary["objective"], rel=1e-9)
