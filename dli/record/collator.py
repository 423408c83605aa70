"""From the entries of an asynchronous run to a report per step, and the journal. No I/O."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dli.certificate.plan import Plan
from dli.certificate.running import MARGIN
from dli.forecast.usage import Spent, Usage
from dli.numerics.arrays import Matrix, Vector
from dli.record.reports import Report, Vectors
from dli.record.totals import Totals
from dli.record.versions import Point, Versions
from dli.schedules.asynchronous.entries import Entry, encode, framed
from dli.schedules.asynchronous.schedule import Schedule, first_blocks, in_reach
from dli.solvers.stepping import GroupProgress, Norm

# The journal stops here, so that an endless run cannot fill the disk.
JOURNAL_BYTES = 2**30
# While the disk is full, this much of the journal waits in memory, and as much of the rows.
HELD_BYTES = 32 * 2**20
_BEHIND_SECONDS = 1.0
_GAPS_KEPT = _FAULTS_KEPT = 100
_PRUNED_EVERY = 8


@dataclass
class Timing:
    """How each agent has kept its deadlines. The lists are in agent order."""

    # The last step that is in the record, and the steps that it skipped.
    last: list[int]
    missed: list[int]
    # The most by which a step began late, and the oldest block that a step used.
    late_seconds: list[float]
    age_seconds: list[float]
    # The steps that the record lacks: agent, first_step, last_step.
    gaps: list[dict[str, Any]] = field(default_factory=list)
    journal_bytes: int = 0
    journal_entries: int = 0
    journal_full: bool = False
    # What went wrong with a disk: agent (None for the record's own disk), fault.
    disk_faults: list[dict[str, Any]] = field(default_factory=list)

    def note_disk_fault(self, agent: str | None, fault: str) -> None:
        known = {"agent": agent, "fault": fault}
        if known not in self.disk_faults and len(self.disk_faults) < _FAULTS_KEPT:
            self.disk_faults.append(known)


class Collated(NamedTuple):
    """One step of all agents that the record has."""

    report: Report
    error_bound: float | None
    measured: dict[int, Vector]
    block_age_seconds: float | None
    missed_deadlines: int
    # Whether every agent took the step, and none used a stale block.
    regular: bool


class Collator:
    """Row k has every agent's step k. An agent that skipped it keeps its block and its replica.

    A row waits for an agent's entry for `wait_seconds`, and then counts that agent as absent.
    An entry that comes after its row still goes into the journal.
    """

    def __init__(self, plan: Plan, usage: Usage) -> None:
        self._scenario = scenario = plan.scenario
        self._usage = usage
        count = len(scenario.ids)
        self.schedule = Schedule(plan.settings, scenario.spec.control.period)
        self.timing = Timing([-1] * count, [0] * count, [0.0] * count, [0.0] * count)
        self.versions = Versions(first_blocks(scenario), plan.settings.telemetry == "full")
        # Each agent's newest entry, which may be ahead of the rows.
        self.newest: list[Entry | None] = [None] * count
        # The agents that the last row lacks.
        self.absent: list[int] = []
        self._missed = [0] * count
        self._heard = np.array([in_reach(scenario, a, plan.reach) for a in range(count)])
        self._held = np.zeros((count, count), np.int64)
        self._progress: list[GroupProgress | None] = [None] * count
        self._measured: dict[int, Vector] = {}
        self._queues: list[deque[Entry]] = [deque() for _ in range(count)]
        self._waiting_since: dict[int, float] = {}
        self._received_at = -math.inf
        # The journal's end, from where the disk does not have it yet.
        self.unwritten = bytearray()
        # The first step that a full disk has kept out of the record's files, if there is one.
        self.unwritten_from: int | None = None

    @property
    def newest_step(self) -> int:
        """The latest step that any agent is known to have taken."""
        return max([*self.timing.last, *(entry.step for entry in self.newest if entry)])

    def behind(self, now: float) -> list[int]:
        """The agents that have reported no step for a while, though others have."""
        return sorted(
            a for a, since in self._waiting_since.items() if now - since > _BEHIND_SECONDS
        )

    def latest_timing(self) -> tuple[dict[str, float], dict[str, int]]:
        """By id, and ahead of the rows: the oldest block of the last step, and missed deadlines."""
        ids = self._scenario.ids
        ages = {ids[entry.agent]: self.oldest_age(entry) for entry in self.newest if entry}
        return ages, self._by_id(self._missed)

    def oldest_age(self, entry: Entry) -> float:
        ages = self.schedule.ages(entry.step, entry.versions)
        return float(ages.max(initial=0.0, where=self._heard[entry.agent]))

    def receive(self, entry: Entry, totals: Totals, now: float) -> None:
        """An agent's entries come in order. One that came before is ignored."""
        newest = self.newest[entry.agent]
        if entry.step <= (newest.step if newest else self.timing.last[entry.agent]):
            return
        quiet = max(self.schedule.wait_seconds / 3, 1.5 * self.schedule.period_seconds)
        if now - self._received_at > quiet:
            # All were silent, so the fault was ours, and each gets its time anew.
            self._waiting_since.clear()
        self._received_at, self.newest[entry.agent] = now, entry
        self._missed[entry.agent] += entry.missed
        self._waiting_since.pop(entry.agent, None)
        if entry.step < totals.steps:
            self._book(entry, totals)
        else:
            self._queues[entry.agent].append(entry)

    def next_step(self, totals: Totals, now: float) -> Collated | None:
        """The step after those in `totals`, once its entries are in or are given up."""
        step = totals.steps
        lacking = [agent for agent, queue in enumerate(self._queues) if not queue]
        if lacking and not self._given_up(lacking, step, now):
            return None
        heads = [queue[0] for queue in self._queues if queue]
        known = [entry for entry in heads if entry.previous < step]
        entries = [self._queues[e.agent].popleft() for e in known if e.step == step]
        missed = sum(entry.step - entry.missed <= step < entry.step for entry in known)
        before = self.versions.latest.copy()
        for entry in entries:
            self._book(entry, totals)
        present = [entry.agent for entry in known]
        self.absent = sorted(set(range(len(before))).difference(present))
        age = max(map(self.oldest_age, entries), default=None)
        stale = self.schedule.stale(np.array(age or 0.0), any(e.adrift for e in entries))
        regular = len(entries) == len(before) and not stale
        bound, replicas = self._replicas(present, before)
        report = self._report(entries, present, before, replicas)
        measured = {agent: self._measured[agent] for agent in present if agent in self._measured}
        if step % _PRUNED_EVERY == 0:
            self.versions.prune(self._held, step)
        return Collated(report, bound, measured, age, missed, regular)

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What a checkpoint needs besides the totals. Agents send later entries again."""
        return asdict(self.timing), self.versions.arrays() | {"held": self._held}

    def restore(self, facts: dict[str, Any], arrays: Any) -> None:
        self.timing, self._held = Timing(**facts), arrays["held"].copy()
        self.unwritten.clear()
        self.versions.restore(arrays)
        self._missed = list(self.timing.missed)
        self.newest = [None] * len(self.newest)
        self._queues = [deque() for _ in self._queues]

    def summary(self) -> dict[str, Any]:
        timing = self.timing
        return {
            "exact": False,
            "period_seconds": self.schedule.period_seconds,
            "missed_deadlines": self._by_id(timing.missed),
            "late_seconds_max": self._by_id(timing.late_seconds),
            "block_age_seconds_max": self._by_id(timing.age_seconds),
            "record_gaps": timing.gaps,
            "disk_faults": timing.disk_faults,
            "unwritten_from": self.unwritten_from,
            "journal_entries": timing.journal_entries,
            "journal_full": timing.journal_full,
        }

    def _by_id(self, values: Sequence[Any]) -> dict[str, Any]:
        return dict(zip(self._scenario.ids, values, strict=True))

    def _given_up(self, lacking: Sequence[int], step: int, now: float) -> bool:
        newest = max((queue[-1].step for queue in self._queues if queue), default=-1)
        ended = newest + 1 == self.schedule.settings.steps
        if newest < 0:
            return False
        if ended or newest >= step + 2:
            for agent in lacking:
                self._waiting_since.setdefault(agent, now)
        # Only the time counts in which others were heard, unless those have finished.
        until = (now if ended else self._received_at) - self.schedule.wait_seconds
        return all(self._waiting_since.get(agent, math.inf) <= until for agent in lacking)

    def _book(self, entry: Entry, totals: Totals) -> None:
        timing, agent = self.timing, entry.agent
        name, last = self._scenario.ids[agent], timing.last[agent]
        if entry.previous > last:
            gap = {"agent": name, "first_step": last + 1, "last_step": entry.previous}
            timing.gaps = [*timing.gaps[1 - _GAPS_KEPT :], gap]
        elif entry.previous < last:
            totals.healed = sorted({*totals.healed, name})
        if entry.previous != last:
            totals.convergence.forget()
        timing.last[agent] = entry.step
        timing.missed[agent] += entry.missed
        timing.late_seconds[agent] = max(timing.late_seconds[agent], entry.late_seconds)
        timing.age_seconds[agent] = max(timing.age_seconds[agent], self.oldest_age(entry))
        self._usage.seconds[agent, Spent.COMPUTE] += entry.compute_seconds
        self._held[agent], self._progress[agent] = entry.versions, entry.progress
        self.versions.add(entry)
        if entry.measured is not None:
            self._measured[agent] = entry.measured
        # A replay computes the blocks, all but those of external controllers.
        block = entry.block if self._scenario.has_controllers else None
        data = framed(encode(entry._replace(block=block, progress=None)))
        timing.journal_full |= timing.journal_bytes + len(data) > JOURNAL_BYTES
        timing.journal_full |= self.unwritten_from is not None and len(self.unwritten) > HELD_BYTES
        if not timing.journal_full:
            timing.journal_bytes += len(data)
            timing.journal_entries += 1
            self.unwritten += data

    def _report(
        self,
        entries: Sequence[Entry],
        present: list[int],
        before: list[Point],
        replicas: Matrix | None,
    ) -> Report:
        norms = np.zeros((len(before), len(Norm)))
        for entry in entries:
            norms[entry.agent] = entry.norms
        members, vectors = np.array(present, np.int64), None
        if replicas is not None and present:
            blocks, next_blocks = _vector(before), _vector(self.versions.latest)
            vectors = Vectors(np.arange(len(blocks)), blocks, next_blocks, replicas)
        return Report(members, norms[members], vectors, progress=self._solver(present))

    def _replicas(
        self, present: Sequence[int], before: list[Point]
    ) -> tuple[float | None, Matrix | None]:
        """The bound on their error, and if they are shown their values, with NaN where unknown."""
        shown = self.schedule.settings.telemetry == "full"
        sizes, square, rows = self._scenario.partition.sizes, 0.0, []
        for agent in present:
            held, heard = self.versions.held(self._held[agent]), self._heard[agent].tolist()
            # An agent always has its own block, and is not asked for those beyond its reach.
            held = [p if near else now for p, now, near in zip(held, before, heard, strict=True)]
            for point, now in zip(held, before, strict=True):
                known = point is not None and point.stretch == now.stretch
                square += (now.travelled - point.travelled) ** 2 if point and known else math.nan
            if shown:
                blanks = (
                    Point(0, 0.0, 0, np.full(sizes[owner], np.nan))
                    for owner, p in enumerate(held)
                    if p is None
                )
                rows.append(_vector([point or next(blanks) for point in held]))
        bounded = present and not math.isnan(square)
        bound = math.sqrt(square) * MARGIN if bounded else None
        return bound, np.array(rows) if shown else None

    def _solver(self, present: Sequence[int]) -> GroupProgress | None:
        told = [each for each in map(self._progress.__getitem__, present) if each]
        if not present or len(told) < len(present):
            return None
        return GroupProgress(
            max(each.residual for each in told),
            min(each.scale for each in told),
            np.concatenate([each.costs for each in told]),
            told[0].prices,
            fell_back=any(each.fell_back for each in told),
            troubles=["".join(each.troubles) for each in told],
        )


def _vector(points: Sequence[Point]) -> Vector:
    return np.concatenate([point.values for point in points if point.values is not None])
