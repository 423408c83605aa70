"""A group's own devices, in the place of a plant. It has the methods of `PlantClient`."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from agent_service.actions import Measure
from agent_service.device_port import Port
from dli.errors import RunError, blamed_on
from dli.numerics.arrays import Vector
from dli.problems.readings import LEAVING, NO_ANSWER, is_mark
from dli.runtime.snapshots import Snapshot, SnapshotFiles
from dli.scenario import Scenario
from dli.schedules.asynchronous.machine import AsynchronousGroup

# Under a barrier, a device has half a period to answer, or this long where there is no period.
_ANSWER_SECONDS = 1.0
# In the asynchronous mode, an answer counts for this many periods.
_FRESH_PERIODS = 3
# A stopping agent takes this many steps to hand its shares back, but no longer than these seconds.
_LEAVING_STEPS, _LEAVING_SECONDS = 5, 4.0
# A device has this long to take its fallback.
_REST_SECONDS = 3.0


class DeviceClient:
    """A device that is slow or dead gives `NO_ANSWER`, and its agent then frees no share."""

    def __init__(
        self, scenario: Scenario, members: Sequence[int], stem: Path, say: Callable[[str], None]
    ) -> None:
        assert scenario.devices
        with blamed_on(scenario.path):
            openers = list(map(scenario.devices.opener, members))
        self._ports = [Port(opener, say) for opener in openers]
        fallback, blocks = scenario.problem.fallback, scenario.problem.partition.blocks
        self._fallbacks = [None if fallback is None else fallback[blocks[a]] for a in members]
        self._period = scenario.spec.control.period
        # The last step that was begun under a barrier, so that no process writes it again.
        self._begun = SnapshotFiles(stem.with_name(f"{stem.name}.devices"), 1, durable=True)
        self._decided = asyncio.Event()
        self._in_use = self._leaving = False
        # For each member: whether its device gave the last step's measurements.
        self.answering = [False] * len(members)

    async def measure(self, asked: Measure, decisions: Sequence[Vector]) -> list[Vector]:
        """Under a barrier: write the decisions, unless that was done before, and read."""
        self._in_use, begun = True, self._begun.latest()
        repeated = begun and begun.facts == {"run": asked.run} and begun.number >= asked.step
        if begun and repeated and begun.number == asked.step and begun.arrays:
            return [each.copy() for each in begun.arrays.values()]
        if repeated:
            # Whether the device has the decision is not known.
            return [NO_ANSWER] * len(decisions)
        self._note(asked, [])
        # A member that has no decision for this step takes its fallback.
        due = [d if len(d) else f for d, f in zip(decisions, self._fallbacks, strict=True)]
        asking = zip(self._ports, due, strict=True)
        answers = [port.exchange(each) if port.is_free else None for port, each in asking]
        if pending := list(filter(None, answers)):
            await asyncio.wait(pending, timeout=self._period / 2 or _ANSWER_SECONDS)
        measured = self._marked([a.result() if a and a.done() else NO_ANSWER for a in answers])
        self._note(asked, measured)
        return measured

    async def follow(
        self, run: str, group: AsynchronousGroup, measured: Callable[[list[Vector], int], None]
    ) -> None:
        """In the asynchronous mode: write each new decision, and read again before each step."""
        self._in_use, period, count = True, group.schedule.period_seconds, len(self._ports)
        # For each member: the version that its device has, its last answer, and when that came.
        applied, latest, heard_at = [-1] * count, [NO_ANSWER] * count, [time.monotonic()] * count

        def tell() -> None:
            stale = time.monotonic() - _FRESH_PERIODS * period
            each = [m if at > stale else NO_ANSWER for m, at in zip(latest, heard_at, strict=True)]
            versions = [v for v, m in zip(applied, each, strict=True) if m is not NO_ANSWER]
            measured(self._marked(each), max(min(versions, default=0), 0))

        def answered(row: int, version: int, answer: "asyncio.Future[Vector]") -> None:
            if not answer.cancelled():
                latest[row], heard_at[row] = answer.result(), time.monotonic()
                applied[row] = -1 if latest[row] is NO_ANSWER else version
                tell()

        while True:
            self._decided.clear()
            for row, (version, decision) in enumerate(group.decisions()):
                if self._ports[row].is_free:
                    decision = self._fallbacks[row] if decision is None else decision
                    answer = self._ports[row].exchange(
                        None if version == applied[row] else decision
                    )
                    answer.add_done_callback(partial(answered, row, version))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._decided.wait(), 0.6 * period)
            tell()

    def decide(self) -> None:
        self._decided.set()

    def leave(self) -> float:
        """Begin to hand the shares back. Returns the seconds that this takes."""
        was_leaving, self._leaving = self._leaving, True
        if was_leaving or not self._in_use or self._fallbacks[0] is None:
            return 0.0
        return min(_LEAVING_STEPS * self._period, _LEAVING_SECONDS)

    async def rest(self) -> None:
        """At the end of a run: write the fallbacks."""
        if self._in_use:
            self._in_use = False
            resting = map(Port.rest, self._ports, self._fallbacks)
            await asyncio.wait(list(resting), timeout=_REST_SECONDS)

    async def close(self) -> None:
        await self.rest()
        self._begun.close()
        for port in self._ports:
            port.close()

    def _marked(self, measured: list[Vector]) -> list[Vector]:
        self.answering = [not is_mark(each, NO_ANSWER) for each in measured]
        leaving = np.logical_and(self.answering, self._leaving and self._fallbacks[0] is not None)
        return [LEAVING if leaves else each for leaves, each in zip(leaving, measured, strict=True)]

    def _note(self, asked: Measure, measured: list[Vector]) -> None:
        arrays = {str(row): each for row, each in enumerate(measured)}
        try:
            self._begun.write(Snapshot(asked.step, {"run": asked.run}, arrays))
        except OSError as error:
            raise RunError(f"cannot save the device's step: {error.strerror}") from None
