"""What to do about missing agents and broken links: wait, go on without them, or fail. No I/O."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

from dli.errors import listing
from dli.graphs.graph import Edge
from dli.graphs.topology import Topology
from dli.runtime.timeouts import Timeouts
from dli.scenario import Scenario
from orchestrator.membership import Member, Membership


class Loss(NamedTuple):
    """Missing agents, or the edges of a stream that is down."""

    agents: tuple[int, ...]
    edges: frozenset[Edge]
    description: str
    waited_seconds: float
    limit_seconds: float


@dataclass(frozen=True)
class Decision:
    """One of: the topology to run on, the losses to wait for, or why the run fails."""

    topology: Topology | None = None
    awaited: tuple[Loss, ...] = ()
    failure: str = ""


class FailurePolicy:
    def __init__(
        self, scenario: Scenario, membership: Membership, timeouts: Timeouts, join_seconds: float
    ) -> None:
        self._scenario = scenario
        self._membership = membership
        self._timeouts = timeouts
        self._join_seconds = join_seconds
        # How long each stream has been down while both ends were connected, by their incarnations.
        # A group that dials the orchestrator again does not start this clock again.
        self._down_seconds: dict[tuple[int, int], float] = {}
        self._down: dict[tuple[int, int], tuple[Member, Member]] = {}
        self._judged_at = 0.0

    def judge(self, current: Topology, behind: Collection[int]) -> Decision:
        """`current` is what the run last went on with. What it lacks is not waited for again.

        Agents are `behind` from when they are left out until they are in a committed step.
        """
        self._time_links()
        losses = [*self._missing(current), *self._broken()]
        optional = [loss for loss in losses if self._is_optional(loss)]
        away = [agent for loss in optional for agent in loss.agents]
        # No one waits for an optional agent, unless it is needed to pass messages on.
        if away and len(self._scenario.topology.without(away, ()).survivors.parts()) == 1:
            losses = [loss for loss in losses if loss not in optional]
            optional = [loss._replace(waited_seconds=math.inf) for loss in optional]
            losses += optional
        waits = self._scenario.spec.runtime.on_loss == "wait" and len(optional) < len(losses)
        fresh = [loss for loss in losses if waits or not _left_out(loss, current)]
        overdue = [loss for loss in fresh if loss.waited_seconds > loss.limit_seconds]
        gave_up = "; ".join(f"{o.description} for {o.limit_seconds:g} s" for o in overdue[:4])
        if waits and any(loss not in optional for loss in overdue):
            return Decision(failure=f"gave up waiting: {gave_up}")
        if len(overdue) < len(fresh):
            return Decision(awaited=tuple(fresh))
        if not losses:
            return Decision(self._scenario.topology)
        down = frozenset(edge for loss in losses for edge in loss.edges)

        def without(absent: frozenset[int]) -> Topology:
            return current.without(absent, filter(absent.isdisjoint, down), behind)

        survivors = without(current.absent | set(self._membership.missing()))
        if len(survivors.present) < 2:
            return Decision(
                failure=f"gave up waiting: {gave_up}, and fewer than two agents are left"
            )
        if len(parts := survivors.survivors.parts()) > 1:
            named = listing(f"{{{listing(survivors.survivors.names(part))}}}" for part in parts)
            return Decision(
                failure=f"gave up waiting: {gave_up}, and the rest is disconnected: {named}"
            )
        return Decision(self._with_returners(survivors, without))

    def _is_optional(self, loss: Loss) -> bool:
        return bool(loss.agents) and set(loss.agents).isdisjoint(self._scenario.problem.founders)

    def _missing(self, current: Topology) -> list[Loss]:
        membership, timeouts = self._membership, self._timeouts
        groups: dict[tuple[Member | None, bool, bool], list[int]] = {}
        for agent in membership.missing():
            kind = agent in current.absent, agent in self._scenario.problem.founders
            groups.setdefault((membership.latest.get(agent), *kind), []).append(agent)
        losses = []
        for (last, *_), agents in groups.items():
            names = listing(map(repr, self._scenario.graph.names(agents)))
            subject = f"agent {names} has" if len(agents) == 1 else f"agents {names} have"
            if last:
                text, since, limit = "been lost", last.heard_at, timeouts.timeout_seconds
            else:
                text, since, limit = "not joined", 0.0, self._join_seconds
            waited = timeouts.now - since
            losses.append(Loss(tuple(agents), frozenset(), f"{subject} {text}", waited, limit))
        return losses

    def _time_links(self) -> None:
        membership, now = self._membership, self._timeouts.now
        down = {
            (a.hello.incarnation, b.hello.incarnation): (a, b) for a, b in membership.unlinked()
        }
        for key in down.keys() & self._down.keys():
            self._down_seconds[key] += now - self._judged_at
        lost = filter(None, map(membership.latest.get, membership.missing()))
        away = {member.hello.incarnation for member in lost}
        paused = [key for key in self._down_seconds if away.intersection(key)]
        self._down_seconds = {key: self._down_seconds.get(key, 0.0) for key in (*paused, *down)}
        self._down, self._judged_at = down, now

    def _broken(self) -> list[Loss]:
        losses = []
        for key, (a, b) in self._down.items():
            arcs = self._scenario.graph.arcs_between(a.agents, b.agents)
            edges = frozenset((min(arc), max(arc)) for arc in arcs)
            fault = a.status.faults.get(b.hello.incarnation) or "no answer"
            text = f"{a.name} has had no link to {b.name} at {b.hello.address} ({fault})"
            losses.append(
                Loss((), edges, text, self._down_seconds[key], self._timeouts.timeout_seconds)
            )
        return losses

    def _with_returners(
        self, topology: Topology, without: Callable[[frozenset[int]], Topology]
    ) -> Topology:
        """Take back absent groups that are connected again, once their links have had time."""
        for member in self._membership.members.values():
            if topology.absent.isdisjoint(member.agents):
                continue
            settled = self._timeouts.now - member.joined_at > self._timeouts.silence_seconds
            if settled or not any(member in pair for pair in self._down.values()):
                larger = without(topology.absent - set(member.agents))
                if len(larger.survivors.parts()) == 1:
                    return self._with_returners(larger, without)
        return topology


def _left_out(loss: Loss, topology: Topology) -> bool:
    return topology.absent.issuperset(loss.agents) and all(
        edge in topology.cut or not topology.absent.isdisjoint(edge) for edge in loss.edges
    )
