import pytest

import dli
from dli.runtime import identity
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator.actions import Send
from tests.protocol.world import Agent, World
from tests.scenarios import scenario


@pytest.fixture
def run():
    loaded = scenario(control__steps=40, control__period=0.5, runtime__timeout=9)
    world = World(loaded, dli.plan(loaded))
    return world.run(until=lambda: world.steps == 2)


def hello(run, /, **changes):
    fields = {
        "protocol": 1,
        "ids": ["a"],
        "fingerprint": run.scenario.fingerprint,
        "incarnation": 999,
        "address": "127.0.0.1:2",
    }
    return pb.Hello(**fields | changes)


def refusal(run, message, names=None):
    actions = list(run.orchestrator.machine.on_hello(999, message, names))
    [answer] = [action.message for action in actions if isinstance(action, Send)]
    assert run.run().orchestrator.machine.ledger.totals.recoveries == 0
    return answer.refusal.reason


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"protocol": 2}, "it speaks protocol 2 and the orchestrator 1"),
        ({"run": "older"}, "leftover from another run"),
        ({"ids": ["z"]}, "not distinct agents"),
        ({"ids": ["a", "a"]}, "not distinct agents"),
        ({"address": "nowhere"}, "HOST:PORT"),
        ({"fingerprint": {}}, "differs from the orchestrator's in the agents"),
    ],
)
def test_a_wrong_hello_is_turned_away_and_the_run_is_unharmed(run, changes, reason):
    assert reason in refusal(run, hello(run, **changes))


@pytest.mark.parametrize(
    ("other", "part"),
    [
        ({"sizes": (1, 2, 1)}, "blocks"),
        ({"graph": "ring"}, "graph"),
        ({"problem__offset": 0.5}, "problem"),
        ({"agents__2__id": "z"}, "agents"),
    ],
)
def test_another_scenario_is_turned_away_with_the_part_that_differs(run, other, part):
    assert f"in the {part};" in refusal(run, hello(run, fingerprint=scenario(**other).fingerprint))


def test_a_certificate_for_another_agent_is_turned_away(run):
    names = frozenset([identity.of_agent("b")])
    assert refusal(run, hello(run), names) == "the certificate is for 'b', not for 'a'"


def twin(run):
    agent = Agent(run, (1,))
    run.agents.append(agent)
    run.processes.append(agent)
    return agent


def test_a_second_process_with_a_live_id_is_turned_away(run):
    second = twin(run)
    run.run()
    assert second.exit.status == "refused"
    assert "'b' is already connected" in second.exit.reason
    assert run.orchestrator.machine.ledger.totals.recoveries == 0


def test_a_replacement_gets_in_once_the_old_connection_has_gone_silent(run):
    old, new = run.agents[1], twin(run)
    old.frozen, new.slots = True, old.slots
    run.run()
    run.agents = [run.agents[0], new, run.agents[2]]
    assert run.result()[1].tobytes() == dli.simulate(run.scenario).replicas.tobytes()


def test_a_report_of_the_wrong_shape_fails_the_run_with_its_sender(run):
    machine = run.orchestrator.machine
    report = pb.Report(attempt=1, step=run.steps, norms=b"\0" * 8)
    list(machine.on_message(run.agents[2].control.number, pb.JoinRequest(report=report)))
    assert machine.shutdown.ending == (
        "failed",
        "agent 'c' sent a report with 8 bytes where 40 are due",
    )
