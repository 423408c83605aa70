"""An asynchronous run on a virtual clock: the production state machines, and emulated links."""

import heapq
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

from dli.graphs.graph import Edge
from dli.graphs.links import Transit
from dli.numerics.arrays import Vector
from dli.record.asynchronous_ledger import AsynchronousLedger
from dli.record.totals import Row
from dli.runtime.interrupts import Interrupts
from dli.schedules.asynchronous.flooding import Send
from dli.schedules.asynchronous.machine import Action, AsynchronousGroup, Compute, Stepped
from dli.schedules.asynchronous.plant import AsynchronousPlant, asynchronous_plant
from dli.schedules.asynchronous.schedule import Block, frame_bytes


class World:
    """Every agent's machine, and the frames between them. An update takes no virtual time.

    Events of the same moment keep the order in which they were made, and all chance comes from
    `network.seed`, so a scenario always gives the same run.
    """

    def __init__(self, ledger: AsynchronousLedger) -> None:
        self.ledger = ledger
        self.now = 0.0
        self.machines: dict[int, AsynchronousGroup] = {}
        self._scenario = scenario = ledger.scenario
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
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        self._alarms: dict[int, float | None] = {}
        self._news = False
        self._plant = scenario.plant and asynchronous_plant(
            scenario, ledger.schedule.period_seconds
        )
        if self._plant:
            self.at(0.0, self._step_plant, self._plant)
        for agent, link in enumerate(network.control):
            # Each clock starts when the orchestrator's word arrives.
            self.at(
                Transit(link, f"{network.seed} {agent} down").arrival(0.0, 0), self.start, agent
            )

    def at(self, seconds: float, event: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._events, (seconds, next(self._order), event, arguments))

    def rows(self, interrupts: Interrupts | None = None) -> Iterator[Row]:
        """Run until the ledger is finished. Signals are held from when a row is entered."""
        while self._events and not self.ledger.finished:
            self.now, _, event, arguments = heapq.heappop(self._events)
            event(*arguments)
            while self._news:
                if interrupts:
                    interrupts.held = True
                if row := self.ledger.next_row(self.now):
                    yield row
                elif interrupts:
                    interrupts.release()
                self._news = row is not None

    def start(self, agent: int, **restart: Any) -> None:
        graph = self._scenario.graph
        machine = AsynchronousGroup(
            self._scenario, self.ledger.schedule, [agent], self.clock(agent), **restart
        )
        self.machines[agent] = machine
        self._alarms.pop(agent, None)
        if self._plant:
            self.measure(agent, self._plant.sample.measurements[agent])
        for other in graph.neighbours[agent]:
            if graph.carries(agent, other):
                self.carry_out(agent, machine.on_link(other, True))

    def clock(self, agent: int) -> float:
        """What the agent's own clock reads."""
        return self.now

    def carry_out(self, agent: int, actions: list[Action]) -> None:
        machine = self.machines[agent]
        for action in actions:
            if isinstance(action, Send):
                self._send((agent, action.peer), action.blocks)
            elif isinstance(action, Compute):
                self.compute(agent, action)
            else:
                self.stepped(agent, action)
                if self._plant:
                    self._plant.decide(agent, *machine.decisions()[0], self.now)
        if machine.due_at != self._alarms.get(agent):
            self._alarms[agent] = due_at = machine.due_at
            if due_at is not None:
                self.at(self.time_of(agent, due_at), self.wake, agent)

    def time_of(self, agent: int, reading: float) -> float:
        """When the agent's clock will show this."""
        return max(reading, self.now)

    def wake(self, agent: int) -> None:
        self.carry_out(agent, self.machines[agent].on_time(self.clock(agent)))

    def compute(self, agent: int, action: Compute) -> None:
        self.carry_out(agent, self.machines[agent].updated(action.job(), self.clock(agent)))

    def stepped(self, agent: int, action: Stepped) -> None:
        for entry in action.entries:
            self.ledger.receive(entry, self.now)
        self._news = True

    def deliver(self, arc: Edge, blocks: list[Block]) -> None:
        source, agent = arc
        if machine := self.machines.get(agent):
            self.carry_out(agent, machine.on_frame(source, blocks, self.clock(agent)))

    def ready(self, arc: Edge) -> None:
        self.carry_out(arc[0], self.machines[arc[0]].on_ready(arc[1]))

    def measure(self, agent: int, values: Vector) -> None:
        self.machines[agent].measure([values], self.clock(agent))
        self.carry_out(agent, [])

    def _step_plant(self, plant: AsynchronousPlant) -> None:
        """After its last step, it goes on giving the same measurements."""
        due_at = self.now + self.ledger.schedule.period_seconds
        if plant.sample.steps != self.ledger.settings.steps:
            plant.acted(plant.act(), self.now)
            due_at = max(plant.due_at(self.now), self.now)
        for agent in list(self.machines):
            self.measure(agent, plant.sample.measurements[agent])
        self.at(due_at, self._step_plant, plant)

    def _send(self, arc: Edge, blocks: list[Block]) -> None:
        transit, link, size = self._transits[arc], self._links[arc], frame_bytes(blocks)
        self.ledger.usage.sent_bytes[self._numbers[arc]] += size
        arrival = transit.attempt(self.now, size)
        if arrival is not None and not (link.outages and link.is_out(self.now, arrival)):
            self.at(arrival, self.deliver, arc, blocks)
        self.at(transit.free_at, self.ready, arc)
