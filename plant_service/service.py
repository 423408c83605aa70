"""The plant's process: PlantService, its saved state, and its metrics."""

import asyncio
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import grpc

from dli.errors import InputError, PeerError, RunError
from dli.numerics.arrays import Vector
from dli.runtime import identity
from dli.runtime.address import Address
from dli.runtime.http_server import PageServer, monitoring_routes
from dli.runtime.main_thread import MainThread
from dli.runtime.snapshots import SnapshotFiles
from dli.scenario import Scenario
from dli.wire.transport import PLANT_FOLLOW, PLANT_STEP, Transport, caller_names, stream_method
from dli.wire.v1 import plant_pb2 as pb
from plant_service.follower import Follower
from plant_service.machine import History, PlantMachine
from plant_service.requests import decisions_in

if TYPE_CHECKING:
    from prometheus_client import Metric

Code = grpc.StatusCode


@dataclass(frozen=True)
class PlantOptions:
    """The flags of `dli plant`."""

    listen: str
    state: Path | None = None
    http: str | None = None
    tls: Path | None = None
    insecure: bool = False


class _Run:
    """One run's machine and saved state, and the calls that wait for its next step."""

    def __init__(self, scenario: Scenario, folder: Path, name: str) -> None:
        self.name = name
        self.files = SnapshotFiles(folder / f"plant.{name}.state", 2)
        saved = self.files.latest()
        self.machine = PlantMachine(scenario, saved and History.of(saved))
        self.acting = False
        # Why the run can go no further here, if so.
        self.fault = ""
        self.changed = asyncio.Event()

    def wake(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()


class PlantService:
    """Serves one run at a time, and a later run in its place. A step is saved before its answer."""

    def __init__(
        self, scenario: Scenario, folder: Path, main: MainThread, say: Callable[[str], None]
    ) -> None:
        self._scenario, self._folder, self._main, self._say = scenario, folder, main, say
        self._run: _Run | None = None
        self._follower = Follower(scenario, folder, main, say)
        self._compute_seconds = 0.0
        self._repeated_calls = 0

    @classmethod
    @asynccontextmanager
    async def listening(
        cls, scenario: Scenario, options: PlantOptions, main: MainThread, say: Callable[[str], None]
    ) -> AsyncIterator[Address]:
        """Serve the scenario's plant, whose code runs on `main`. Gives the address bound."""
        transport = Transport.of(options.tls, options.insecure, scenario)
        if transport.credentials and identity.PLANT not in transport.credentials.names:
            raise InputError("is not the plant's folder from `dli certs`", file=options.tls)
        async with AsyncExitStack() as stack:
            folder = options.state or Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="dli-"))
            )
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                fault = f"cannot be used as a folder ({error.strerror})"
                raise InputError(fault, file=folder, key="--state") from None
            service = cls(scenario, folder, main, say)
            if options.http:
                pages = PageServer(Address.parse(options.http, "--http"))
                pages.serve(monitoring_routes(service._collect))
                stack.callback(pages.stop)
            step = grpc.unary_unary_rpc_method_handler(
                service._step, pb.StepRequest.FromString, pb.StepResponse.SerializeToString
            )
            follower = service._follower
            stack.callback(follower.close)
            methods = {PLANT_STEP[1]: step, PLANT_FOLLOW[1]: stream_method(follower.accept)}
            address = Address.parse(options.listen, "--listen")
            yield await stack.enter_async_context(transport.listen(address, PLANT_STEP[0], methods))

    async def _step(self, request: Any, context: Any) -> pb.StepResponse:
        ids, index = self._scenario.ids, self._scenario.graph.index
        claimed = [each.agent for each in request.decisions]
        if fault := identity.false_claim(claimed, caller_names(context), ids):
            await context.abort(Code.PERMISSION_DENIED, fault)
        try:
            decisions = decisions_in(request, self._scenario, request.absent)
            answer = await self._answer(request, decisions)
        except PeerError as error:
            await context.abort(Code.INVALID_ARGUMENT, str(error))
        except (RunError, InputError) as error:
            await context.abort(Code.ABORTED, str(error))
        return pb.StepResponse(
            measurements=[
                pb.AgentValues(agent=name, values=answer[index[name]].tolist()) for name in claimed
            ]
        )

    async def _answer(self, request: Any, decisions: dict[int, Vector | None]) -> list[Vector]:
        run = await self._joined(request.run)
        if answer := run.machine.answer(request.step):
            self._repeated_calls += 1
            return answer
        if not run.acting:
            run.machine.offer(decisions, [self._scenario.graph.index[a] for a in request.absent])
            if run.machine.ready:
                run.acting = True
                job = partial(self._act, run, run.machine.decisions())
                self._main.submit(job, partial(self._acted, run))
        while not (answer := run.machine.answer(request.step)):
            if run.fault:
                raise RunError(run.fault)
            await run.changed.wait()
        return answer

    async def _joined(self, name: str) -> _Run:
        while self._run and self._run.name != name and self._run.acting:
            await self._run.changed.wait()
        if self._run and self._run.name != name:
            self._run.fault = "another run has taken it over"
            self._drop(self._run)
        if self._run is None:
            self._run = _Run(self._scenario, self._folder, name)
            self._say(f"serving run {name} from step {self._run.machine.history.steps:,}")
        return self._run

    def _drop(self, run: _Run) -> None:
        run.wake()
        run.files.close()
        self._run = None

    def _act(self, run: _Run, decisions: Vector) -> History:
        began = time.monotonic()
        history = run.machine.act(decisions)
        self._compute_seconds += time.monotonic() - began
        try:
            run.files.write(history.snapshot())
        except OSError as error:
            raise RunError(f"cannot save to {self._folder}: {error.strerror}") from None
        return history

    def _acted(self, run: _Run, outcome: History | BaseException) -> None:
        run.acting = False
        if isinstance(outcome, History):
            run.machine.acted(outcome)
            run.wake()
        else:
            # The calls that wait get the fault. A resumed run begins again from the saved state.
            run.fault = str(outcome) or type(outcome).__name__
            self._say(run.fault)
            self._drop(run)

    def _collect(self) -> Iterator["Metric"]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        run = self._run
        steps = run.machine.history.steps if run else self._follower.steps
        yield GaugeMetricFamily("dli_plant_step", "Steps that the plant has taken.", steps)
        yield CounterMetricFamily(
            "dli_plant_compute_seconds",
            "Time spent in the plant's code.",
            self._compute_seconds + self._follower.compute_seconds,
        )
        yield CounterMetricFamily(
            "dli_plant_repeated_calls",
            "Calls that were answered from an earlier step, without acting.",
            self._repeated_calls,
        )
