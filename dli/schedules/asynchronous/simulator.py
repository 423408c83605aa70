"""An asynchronous run on a virtual clock: the production state machines, and emulated links."""

import heapq
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

from dli.graphs.graph import Edge
from dli.graphs.links import Transit
from dli.record.ledger import Ledger
from dli.record.totals import Row
from dli.runtime.interrupts import Interrupts
from dli.schedules.asynchronous.flooding import Send
from dli.schedules.asynchronous.machine import Action, AsynchronousGroup, Compute
from dli.schedules.asynchronous.plant import AsynchronousPlant
from dli.schedules.asynchronous.schedule import Block, frame_bytes


def rows(ledger: Ledger, interrupts: Interrupts) -> Iterator[Row]:
    """Run until the ledger is finished. Signals are held from when a row is entered."""
    world = _World(ledger)
    while not ledger.finished and world.timeline.advance():
        while world.has_entries:
            interrupts.held = True
            if row := ledger.next_row(world.timeline.now):
                yield row
            else:
                interrupts.release()
                world.has_entries = False


class Timeline:
    """A virtual clock. Events of the same moment keep the order in which they were made."""

    def __init__(self) -> None:
        self.now = 0.0
        self.events: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = count()

    def at(self, seconds: float, event: Callable[..., object], *arguments: object) -> None:
        heapq.heappush(self.events, (max(seconds, self.now), next(self._order), event, arguments))

    def advance(self) -> bool:
        """Let the next event happen. False if there is none."""
        if not self.events:
            return False
        self.now, _, event, arguments = heapq.heappop(self.events)
        event(*arguments)
        return True


class _World:
    """Every agent's machine, and the frames between them. An update takes no virtual time.

    All chance comes from `network.seed`, so a scenario always gives the same run.
    """

    def __init__(self, ledger: Ledger) -> None:
        assert ledger.collator
        self.timeline = Timeline()
        # Whether the ledger has received an entry since it last had no row to give.
        self.has_entries = False
        self._ledger, self._schedule = ledger, ledger.collator.schedule
        self._scenario = scenario = ledger.scenario
        self._groups: dict[int, AsynchronousGroup] = {}
        self._alarms: dict[int, float | None] = {}
        network, arcs = scenario.network, ledger.usage.arcs
        self._links = {arc: network.edges[min(arc), max(arc)] for arc in arcs}
        self._transits = {
            (a, b): Transit(link, f"{network.seed} {a} to {b}")
            for (a, b), link in self._links.items()
        }
        self._numbers = {arc: number for number, arc in enumerate(arcs)}
        ledger.usage.round_trip_seconds[:] = [
            2 * link.delay_seconds if network.emulated else float("nan")
            for link in self._links.values()
        ]
        timing = self._schedule.period_seconds, self._schedule.settings.steps
        self._plant = scenario.plant and AsynchronousPlant(scenario, *timing)
        if self._plant:
            self.timeline.at(0.0, self._step_plant, self._plant)
        for agent, link in enumerate(network.control):
            # Each group begins when the orchestrator's Start arrives.
            transit = Transit(link, f"{network.seed} {agent} down")
            self.timeline.at(transit.arrival(0.0, 0), self._start, agent)

    def _start(self, agent: int) -> None:
        graph = self._scenario.graph
        group = AsynchronousGroup(self._scenario, self._schedule, [agent], self.timeline.now)
        self._groups[agent] = group
        if self._plant:
            self._measure(agent, self._plant)
        for other in graph.neighbours[agent]:
            if graph.carries(agent, other):
                self._carry_out(agent, group.on_link(other, True))

    def _carry_out(self, agent: int, actions: list[Action]) -> None:
        group, now = self._groups[agent], self.timeline.now
        for action in actions:
            if isinstance(action, Send):
                self._send((agent, action.peer), action.blocks)
            elif isinstance(action, Compute):
                self._carry_out(agent, group.updated(action.job(), now))
            else:
                self._ledger.receive(action.entries[0], now)
                self.has_entries = True
                if self._plant:
                    self._plant.decide(agent, *group.decisions()[0], now)
        if group.due_at != self._alarms.get(agent):
            self._alarms[agent] = due_at = group.due_at
            if due_at is not None:
                self.timeline.at(due_at, self._wake, agent)

    def _wake(self, agent: int) -> None:
        self._carry_out(agent, self._groups[agent].on_time(self.timeline.now))

    def _deliver(self, source: int, agent: int, blocks: list[Block]) -> None:
        if group := self._groups.get(agent):
            self._carry_out(agent, group.on_frame(source, blocks, self.timeline.now))

    def _ready(self, agent: int, peer: int) -> None:
        self._carry_out(agent, self._groups[agent].on_ready(peer))

    def _measure(self, agent: int, plant: AsynchronousPlant) -> None:
        measured, applied = plant.sample.measurements[agent], plant.sample.applied([agent])
        self._groups[agent].measure([measured], applied, self.timeline.now)
        self._carry_out(agent, [])

    def _step_plant(self, plant: AsynchronousPlant) -> None:
        self.timeline.at(plant.poll(self.timeline.now), self._step_plant, plant)
        for agent in self._groups:
            self._measure(agent, plant)

    def _send(self, arc: Edge, blocks: list[Block]) -> None:
        transit, link, size = self._transits[arc], self._links[arc], frame_bytes(blocks)
        self._ledger.usage.sent_bytes[self._numbers[arc]] += size
        arrival = transit.attempt(now := self.timeline.now, size)
        if arrival is not None and not (link.outages and link.is_out(now, arrival)):
            self.timeline.at(arrival, self._deliver, *arc, blocks)
        self.timeline.at(transit.free_at, self._ready, *arc)
