"""A group's calls to the plant: its own decisions out, and its own measurements back."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any

import grpc
import numpy as np

from agent_service.actions import Measure
from agent_service.peers import redial_pauses
from dli.errors import PeerError, RunError
from dli.numerics.arrays import Vector
from dli.runtime import identity
from dli.runtime.address import Address
from dli.scenario import Scenario
from dli.schedules.asynchronous.machine import AsynchronousGroup
from dli.wire.messages import parse
from dli.wire.stream import Stream, explain
from dli.wire.transport import PLANT_FOLLOW, PLANT_STEP, Transport
from dli.wire.v1 import plant_pb2 as pb

# What a call ends with when the plant is down, or stops while the call is open.
_DOWN = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)


class PlantClient:
    """Calls again while the plant is down, which is safe because it acts once per step."""

    def __init__(
        self, scenario: Scenario, address: Address, transport: Transport, join_seconds: float
    ) -> None:
        self._scenario, self._address, self._transport = scenario, address, transport
        self._channel: grpc.aio.Channel | None = None
        self._join_seconds = join_seconds
        self._fingerprint = scenario.fingerprint["problem"] if scenario.has_plant_process else ""
        self._stream: Stream | None = None
        self._request: Callable[[], pb.FollowRequest] | None = None
        self._sizes: list[int] | None = None
        # Kept from one attempt to the next, so that other faults do not prolong the wait.
        self._down_since: tuple[str, float] | None = None

    async def measure(self, asked: Measure, decisions: Sequence[Vector]) -> list[Vector]:
        """The members' measurements. Raises RunError."""
        graph = self._scenario.graph
        names = graph.names(asked.group.layout.members)
        request = pb.StepRequest(
            run=asked.run,
            step=asked.step,
            decisions=_named(names, decisions),
            absent=graph.names(sorted(asked.group.layout.topology.absent)),
            fingerprint=self._fingerprint,
        )
        pauses = redial_pauses()
        while True:
            try:
                response = await self._call(request)
            except grpc.aio.AioRpcError as error:
                await self._require_down_briefly(error, asked)
                await asyncio.sleep(next(pauses))
            else:
                self._down_since = None
                return self._checked(response, names, asked.step)

    async def follow(
        self, run: str, group: AsynchronousGroup, measured: Callable[[list[Vector], int], None]
    ) -> None:
        """Keep an asynchronous run's stream open, on which `decide` sends. Ends with a RunError."""
        names, pauses = self._scenario.graph.names(group.members), redial_pauses()
        timeout_seconds = group.schedule.wait_seconds

        def request() -> pb.FollowRequest:
            versions, decisions = zip(*group.decisions(), strict=True)
            return pb.FollowRequest(
                run=run,
                decisions=_named(names, decisions),
                fingerprint=self._fingerprint,
                version=max(versions),
                period_seconds=group.schedule.period_seconds,
                steps=group.schedule.settings.steps,
            )

        heard_at, self._request, self._sizes = time.monotonic(), request, None

        def receive(data: bytes) -> None:
            nonlocal heard_at
            response, heard_at = parse(pb.FollowResponse, data), time.monotonic()
            if response.fault:
                raise RunError(response.fault)
            measured(self._checked(response, names, request().version), response.version)

        while True:
            async with self._transport.dial(self._address, PLANT_FOLLOW, identity.PLANT) as stream:
                self._stream = stream
                self.decide()
                running = asyncio.ensure_future(stream.run(receive))
                try:
                    while not running.done():
                        await asyncio.wait([running], timeout=timeout_seconds / 10)
                        most = self._join_seconds if self._sizes is None else timeout_seconds
                        if overdue := time.monotonic() - heard_at > most:
                            stream.abort("it is silent")
                    reason = running.result()
                except PeerError as error:
                    raise _failure(request().version, f"it sent {error}") from None
                finally:
                    running.cancel()
            if overdue or reason == "something else listens there":
                wanted = "/".join(PLANT_FOLLOW)
                cause = f"no answer to {wanted} from {self._address} ({reason})"
                raise _failure(request().version, cause)
            await asyncio.sleep(next(pauses))

    def decide(self) -> None:
        """Send the plant that `follow` follows the latest decisions."""
        if self._stream and self._request:
            self._stream.send(self._request().SerializeToString())

    async def close(self) -> None:
        channel, self._channel = self._channel, None
        if channel:
            await channel.close()

    async def _call(self, request: pb.StepRequest) -> Any:
        self._channel = self._channel or self._transport.channel(self._address, identity.PLANT)
        method = self._channel.unary_unary(
            "/{}/{}".format(*PLANT_STEP),
            pb.StepRequest.SerializeToString,
            pb.StepResponse.FromString,
        )
        call = asyncio.ensure_future(method(request))
        silence = asyncio.ensure_future(self._transport.until_silent(self._address, identity.PLANT))
        try:
            await asyncio.wait([call, silence], return_when=asyncio.FIRST_COMPLETED)
            if not call.done():
                nothing = grpc.aio.Metadata()
                raise grpc.aio.AioRpcError(_DOWN[0], nothing, nothing, "the link went silent")
            return call.result()
        finally:
            call.cancel()
            silence.cancel()

    async def _require_down_briefly(self, error: grpc.aio.AioRpcError, asked: Measure) -> None:
        reason = explain(error)
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            raise _failure(asked.step, f"{self._address} does not serve {PLANT_STEP[0]}")
        if error.code() not in _DOWN:
            raise _failure(asked.step, error.details() or error.code().name)
        # A new channel has no back-off, and looks the name up again.
        await self.close()
        if fault := await self._transport.diagnose(self._address, identity.PLANT, reason):
            raise _failure(asked.step, f"cannot call {self._address}: {fault}")
        if not self._down_since or self._down_since[0] != asked.run:
            self._down_since = asked.run, time.monotonic()
        most = self._join_seconds if self._sizes is None else asked.timeout_seconds
        if time.monotonic() - self._down_since[1] > most:
            self._down_since = None
            raise _failure(asked.step, f"no answer from {self._address} for {most:g} s ({reason})")

    def _checked(self, response: Any, names: Sequence[str], step: int) -> list[Vector]:
        given = {each.agent: np.array(each.values) for each in response.measurements}
        for at, name in enumerate(names):
            if name not in given:
                raise _failure(step, f"it gave no measurements for {name!r}")
            if self._scenario.problem.fallback is None and not np.isfinite(given[name]).all():
                raise _failure(step, f"a measurement of {name!r} is not finite")
            if step and self._sizes and len(given[name]) != self._sizes[at]:
                count = f"{len(given[name])} values, and earlier {self._sizes[at]}"
                raise _failure(step, f"agent {name!r} measures {count}")
        self._sizes = [len(given[name]) for name in names]
        return [given[name] for name in names]


def _named(names: Sequence[str], decisions: Sequence[Vector | None]) -> list[pb.AgentValues]:
    return [
        pb.AgentValues(agent=name, values=() if values is None else values.tolist())
        for name, values in zip(names, decisions, strict=True)
    ]


def _failure(step: int, cause: str) -> RunError:
    opening = f"the plant failed at step {step}: "
    return RunError(opening + cause.removeprefix(opening))
