import numpy as np

import dli
from orchestrator.barrier.machine import ATTEMPTS_PER_STEP
from tests.protocol.world import World
from tests.scenarios import scenario

VALUES = np.random.default_rng(0).normal(size=(4, 4))


def test_controllers_see_each_committed_step_once_whatever_dies():
    loaded = scenario(problem={"kind": "external"}, control={"steps": 4}, runtime__timeout=9)
    plan = dli.plan(loaded)
    expected = [
        dli.simulate(scenario(problem={"kind": "assemble", "values": VALUES}, control={"steps": k}))
        for k in range(1, 5)
    ]
    for seed in range(100):
        run = World(loaded, plan, seed=seed)
        run.deaths = {run.random.randrange(200) for _ in range(seed % 4)}
        for agent in run.agents:
            agent.controller = lambda owner, step: VALUES[step, loaded.partition.blocks[owner]]
        assert run.run().orchestrator.ending.status == "completed", seed
        for number, agent in enumerate(run.agents):
            steps = [step for step, _, _ in agent.delivered]
            assert steps == sorted(set(steps)), seed
            # The last step's delivery comes with the end of the run, which the world stops at.
            assert run.deaths or steps == [0, 1, 2], seed
            for step, replicas, bound in agent.delivered:
                assert replicas[0].tobytes() == expected[step].replicas[number].tobytes(), seed
                assert bound == expected[step].summary["error_bound"], seed


def test_faults_far_apart_do_not_add_up_while_a_step_waits_for_its_controllers():
    loaded = scenario(problem={"kind": "external"}, control={}, runtime__timeout=3)
    run = World(loaded, dli.plan(loaded))
    for _ in range(ATTEMPTS_PER_STEP + 2):
        run.wait(4)
        run.cut(run.agents[0].control)
    assert run.orchestrator.ending is None
    assert run.orchestrator.machine.checkpoint.attempt > ATTEMPTS_PER_STEP
