"""The diagrams in the manual are the tables in the code."""

import pytest

from agent_service import member as link
from agent_service.asynchronous import member as asynchronous_member
from agent_service.barrier import states as agent
from dli.runtime.state_table import StateTable
from dli.schedules.asynchronous import machine as group
from orchestrator import asynchronous as asynchronous_orchestrator
from orchestrator.barrier import states as orchestrator
from tests.manual import blocks


def diagram(states):
    lines = ["stateDiagram-v2", f"    [*] --> {next(iter(states.Phase)).name}"]
    for event, (sources, target) in states.TRANSITIONS.items():
        lines += [f"    {source.name} --> {target.name}: {event.value}" for source in sources]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    "states", [link, agent, orchestrator, asynchronous_member, group, asynchronous_orchestrator]
)
def test_the_manual_draws_every_transition(states):
    assert diagram(states) in [text for _, _, text in blocks("docs/protocol.md")], diagram(states)


def test_an_event_outside_the_table_is_refused():
    table = StateTable(agent.Phase.ROUNDS, agent.TRANSITIONS)
    with pytest.raises(AssertionError, match="STARTED cannot happen in the state ROUNDS"):
        table.on(agent.Event.STARTED)
