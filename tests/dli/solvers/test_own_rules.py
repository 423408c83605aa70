"""Private state, `blocks`, `graph` and `assembly.reach`, as a user meets them."""

import re

import networkx as nx
import numpy as np
import pytest

import dli
from agent_service.state_store import StateStore
from dli.sets import Box, Projection
from tests.dli.methods.cases import take_step, whole_group

PATH = nx.path_graph(5)


def simulate(problem, steps=3, **assembly):
    control = {"steps": steps, "eta": 0.1}
    assembly = {"method": "flood"} | assembly
    return dli.simulate(dli.build(PATH, problem, assembly=assembly, control=control))


def test_blocks_cuts_the_view_by_each_agents_size():
    sizes = [2, 1, 3, 1, 2]
    rule = dli.problem(
        update=lambda i, block, u, blocks: block + blocks[i - 1].sum(),
        sizes=sizes,
        start=np.arange(9),
    )
    blocks = simulate(rule, steps=1).blocks
    assert {id_: block.tolist() for id_, block in blocks.items()} == {
        "0": [15, 16],
        "1": [3],
        "2": [5, 6, 7],
        "3": [18],
        "4": [13, 14],
    }


def test_a_parameter_named_blocks_in_the_place_of_u_still_gets_the_flat_vector():
    with pytest.warns(UserWarning, match="gets the flat vector"):
        run = simulate(dli.problem(lambda i, blocks: blocks[2 * i : 2 * i + 2] - 1, sizes=2), 1)
    assert run.u == pytest.approx(0.1)


def test_state_comes_back_from_disk_with_its_types_and_bits(tmp_path):
    first = {"n": 3, "x": 0.1, "on": True, "single": np.float32(0.1), "table": np.eye(2, dtype=int)}
    rule = dli.problem(update=lambda i, b, u, state: (b, state), state=lambda i: first)
    scenario = dli.build(PATH, rule)
    group, settings = whole_group(scenario)
    store = StateStore(tmp_path, scenario, tuple(range(5)))
    store.save(take_step(group, settings, 0)[0])
    for state in store.load(1).private:
        assert {k: type(v) for k, v in state.items()} == {k: type(v) for k, v in first.items()}
        assert all(np.array_equal(state[key], first[key]) for key in first)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (0.0, r"must return \(block, state\)"),
        ((0.0, [1]), "give a dict"),
        ((0.0, {"model": object()}), r"state\['model'\] .* only numpy arrays and numbers"),
        ((0.0, {1: 2}), "use text"),
        ((0.0, {"m": np.nan}), "holds NaN"),
    ],
)
def test_a_state_that_cannot_be_saved_fails_the_run_with_its_cause(returned, message):
    run = simulate(dli.problem(update=lambda i, b, u, state: returned, state=lambda i: {}))
    assert run.status == "failed"
    assert re.search(message, run.summary["reason"])


@pytest.mark.parametrize("reach", [1, 2, 3])
def test_a_block_arrives_exactly_as_far_as_the_reach(reach):
    def total_in_reach(i, block, u):
        return u[max(i - reach, 0) : i + reach + 1].sum()

    run = simulate(dli.problem(update=total_in_reach, start=np.arange(5)), 2, reach=reach)
    near = np.abs(np.subtract.outer(range(5), range(5))) <= reach
    assert run.u.tolist() == (near @ (near @ np.arange(5))).tolist()
    assert run.plan["rounds"] == reach
    assert np.array_equal(np.isnan(run.replicas), ~near)
    assert not run.steps["error"].any()


@pytest.mark.parametrize(
    "use",
    [
        lambda u, blocks: u.mean(),
        lambda u, blocks: max(0.0, u[4]),
        lambda u, blocks: float(blocks[4] > 0),
        lambda u, blocks: np.argmax(u),
        lambda u, blocks: np.clip(blocks[4], 0, 1),
        lambda u, blocks: np.where(u > 0, 1, 0).sum(),
    ],
)
def test_a_rule_that_uses_a_block_beyond_the_reach_fails_loudly(use):
    run = simulate(dli.problem(update=lambda i, block, u, blocks: use(u, blocks)), reach=1)
    assert run.status == "failed"
    assert "agent '0'" in run.summary["reason"]
    assert "beyond assembly.reach" in run.summary["reason"]


def test_reach_is_refused_for_diffusion():
    with pytest.raises(dli.InputError, match=r"assembly.reach: needs `method: flood`"):
        simulate(dli.problem(lambda i, u: u[i]), method="dli", reach=1)


@pytest.mark.parametrize("sets", [dli.sets.Box(), dli.sets.Ball(3)])
def test_the_agent_whose_function_raised_is_blamed(sets):
    run = simulate(dli.problem(lambda i, u: 1 / (i - 3), sets=sets))
    assert run.summary["reason"].startswith("agent '3' failed at step 0: ZeroDivisionError")


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        ({"kind": "external"}, "needs the whole vector"),
        ({"kind": "demand", "costs": [1, 2, 3, 4, 5], "demand": 2}, "needs the whole vector"),
    ],
)
def test_reach_is_refused_for_a_problem_that_needs_every_block(problem, reason):
    with pytest.raises(dli.InputError, match=f"assembly.reach: .*{reason}"):
        dli.build(PATH, problem, assembly={"method": "flood", "reach": 1})


def test_a_projection_that_raises_on_a_replica_names_the_agent_that_holds_it():
    def project(point):
        if 0 < point[0] < 0.5:
            raise ArithmeticError("too small")
        return point

    # After two rounds of diffusion, only the owner's neighbour holds a part of its value.
    sets = [Box(-9, 9)] * 4 + [Projection(project)]
    problem = dli.problem(lambda i, u: 0.0, sets=sets, start=[0, 0, 0, 0, 1])
    run = simulate(problem, method="dli", rounds=2, replicas=0)
    assert run.status == "failed"
    assert re.search(r"agent '3' .*ArithmeticError: too small", run.summary["reason"])
