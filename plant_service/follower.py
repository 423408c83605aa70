"""The plant in the asynchronous mode: its own clock, and a stream with each group."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from weakref import WeakSet

import numpy as np

from dli.errors import PeerError
from dli.runtime import identity
from dli.runtime.main_thread import MainThread
from dli.runtime.snapshots import Snapshot, SnapshotFiles
from dli.scenario import Scenario
from dli.schedules.asynchronous.plant import AsynchronousPlant, Sample
from dli.wire.messages import parse
from dli.wire.stream import Stream
from dli.wire.transport import Names
from dli.wire.v1 import plant_pb2 as pb
from plant_service.requests import decisions_in


class _Run:
    """One run's plant and saved state, and the groups that follow it."""

    def __init__(self, scenario: Scenario, folder: Path, request: pb.FollowRequest) -> None:
        self.name, self.period_seconds = request.run, request.period_seconds
        steps = request.steps if request.HasField("steps") else None
        self.files = SnapshotFiles(folder / f"plant.{self.name}.clock", 2)
        self.plant = AsynchronousPlant(scenario, self.period_seconds, steps)
        if saved := self.files.latest():
            self.plant.restore(_sample_in(saved, scenario))
        self.streams: dict[Stream, list[int]] = {}
        # Whether the last state could not be saved.
        self.unsaved = False


class Follower:
    """Serves one run at a time. The plant stands still while no group is connected."""

    def __init__(
        self, scenario: Scenario, folder: Path, main: MainThread, say: Callable[[str], None]
    ) -> None:
        self._scenario, self._folder, self._main, self._say = scenario, folder, main, say
        self._run: _Run | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._acting = False
        # What these still send belongs to a run that has failed.
        self._refused: WeakSet[Stream] = WeakSet()
        self.compute_seconds = 0.0

    @property
    def steps(self) -> int:
        return self._run.plant.sample.steps if self._run else 0

    def close(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        if run := self._run:
            self._run = None
            for stream in run.streams:
                stream.abort("")

    async def accept(self, stream: Stream, names: Names) -> None:
        try:
            await stream.run(partial(self._receive, stream, names))
        finally:
            run = self._run
            if run and run.streams.pop(stream, None) and not run.streams:
                run.plant.pause()

    def _receive(self, stream: Stream, names: Names, data: bytes) -> None:
        if stream in self._refused:
            return
        try:
            request = parse(pb.FollowRequest, data)
            claimed = [each.agent for each in request.decisions]
            if fault := identity.false_claim(claimed, names, self._scenario.ids):
                raise PeerError(fault)
            decisions = decisions_in(request, self._scenario)
            if not 0 < request.period_seconds < math.inf:
                raise PeerError("a call needs the run's period")
        except PeerError as error:
            self._refuse(stream, f"the plant failed: {error}")
            return
        run = self._joined(request)
        if request.version and not (run.plant.sample.steps or run.streams):
            run.streams[stream] = []
            lost = "it has lost its state; give `dli plant` a --state folder that lasts"
            self._fail(run, f"the plant failed: {lost}")
            return
        for agent, values in decisions.items():
            run.plant.decide(agent, request.version, values, time.monotonic())
        if stream not in run.streams:
            run.streams[stream] = list(decisions)
            self._tell(run, stream)
        self._set_alarm(run)

    def _joined(self, request: pb.FollowRequest) -> _Run:
        if self._run and self._run.name != request.run:
            self._fail(self._run, "the plant failed: another run has taken it over")
        if self._run is None:
            self._run = _Run(self._scenario, self._folder, request)
            self._say(f"serving run {request.run} from step {self.steps:,}, asynchronously")
        return self._run

    def _fail(self, run: _Run, fault: str) -> None:
        """Tell the run's groups, and forget it. If it is resumed, its saved state is read."""
        self._say(fault)
        while run.streams:
            self._refuse(run.streams.popitem()[0], fault)
        if run is self._run:
            self._run = None

    def _refuse(self, stream: Stream, fault: str) -> None:
        self._refused.add(stream)
        stream.send(pb.FollowResponse(fault=fault).SerializeToString())
        stream.close()

    def _set_alarm(self, run: _Run) -> None:
        if self._acting or not run.streams or run is not self._run:
            return
        if self._alarm:
            self._alarm.cancel()
        now, loop = time.monotonic(), asyncio.get_running_loop()
        if (due_at := run.plant.due_at(now)) is None:
            self._alarm = loop.call_later(run.period_seconds / 2, self._acted, run, None)
        else:
            self._alarm = loop.call_later(max(due_at - now, 0), self._begin, run)

    def _begin(self, run: _Run) -> None:
        if run.streams and run is self._run:
            self._acting = True
            self._main.submit(partial(self._act, run), partial(self._acted, run))

    def _act(self, run: _Run) -> Sample:
        began = time.monotonic()
        sample = run.plant.act()
        self.compute_seconds += time.monotonic() - began
        try:
            run.files.write(_snapshot_of(sample))
            run.unsaved = False
        except OSError as error:
            if not run.unsaved:
                self._say(f"cannot save to {self._folder}: {error.strerror}; going on without")
            run.unsaved = True
        return sample

    def _acted(self, run: _Run, outcome: Sample | BaseException | None) -> None:
        self._acting = False
        if isinstance(outcome, Sample):
            run.plant.acted(outcome, time.monotonic())
        elif outcome:
            self._fail(run, str(outcome) or type(outcome).__name__)
        for stream in run.streams:
            self._tell(run, stream)
        if self._run:
            self._set_alarm(self._run)

    def _tell(self, run: _Run, stream: Stream) -> None:
        response, measured = pb.FollowResponse(), run.plant.sample.measurements
        for agent in run.streams[stream] if measured else ():
            response.measurements.add(
                agent=self._scenario.ids[agent], values=measured[agent].tolist()
            )
        if measured:
            response.version = run.plant.sample.applied(run.streams[stream])
            stream.send(response.SerializeToString())


def _snapshot_of(sample: Sample) -> Snapshot:
    arrays = {
        "decisions": np.concatenate(sample.decisions),
        "measurements": np.concatenate(sample.measurements),
    }
    facts = {"sizes": list(map(len, sample.measurements))}
    return Snapshot(sample.steps, facts, {"state": np.frombuffer(sample.state, np.uint8), **arrays})


def _sample_in(snapshot: Snapshot, scenario: Scenario) -> Sample:
    arrays = snapshot.arrays
    decisions = [arrays["decisions"][span] for span in scenario.problem.partition.blocks]
    measurements = np.split(arrays["measurements"], np.cumsum(snapshot.facts["sizes"])[:-1])
    return Sample(snapshot.number, arrays["state"].tobytes(), decisions, measurements)
