"""The controller gateway as a gRPC service, for controllers in other languages."""

from contextlib import AbstractAsyncContextManager
from typing import Any

import grpc

from agent_service.controller_gateway import OutOfTurn, RunEnded
from agent_service.service import AgentService
from dli.errors import InputError, listing
from dli.record.files import DONE
from dli.runtime import identity
from dli.runtime.address import Address
from dli.wire.transport import Transport, caller_names
from dli.wire.v1 import controller_pb2 as pb

Code = grpc.StatusCode


def listen(service: AgentService, address: Address) -> AbstractAsyncContextManager[Address]:
    """In the clear on loopback. Beyond it, callers need the agent's own certificate."""
    sidecar = _Sidecar(service)
    methods: dict[str, Any] = {
        name: grpc.unary_unary_rpc_method_handler(
            handler, request.FromString, lambda response: response.SerializeToString()
        )
        for name, handler, request in (
            ("Describe", sidecar.describe, pb.DescribeRequest),
            ("Assemble", sidecar.assemble, pb.AssembleRequest),
            ("Finish", sidecar.finish, pb.FinishRequest),
        )
    }
    transport = Transport() if address.is_loopback else service.transport
    return transport.listen(address, "dli.v1.ControllerService", methods, "--controller")


class _Sidecar:
    def __init__(self, service: AgentService) -> None:
        self._scenario = service.scenario
        self._gateway = service.gateway
        self._own = {service.scenario.ids[agent]: agent for agent in service.members}

    async def describe(self, request: Any, context: Any) -> pb.DescribeResponse:
        await self._authorise(context)
        return pb.DescribeResponse(
            blocks=(
                pb.Block(
                    agent=name, offset=at.start, size=at.stop - at.start, writable=name in self._own
                )
                for name, at in zip(
                    self._scenario.ids, self._scenario.partition.blocks, strict=True
                )
            )
        )

    async def assemble(self, request: Any, context: Any) -> pb.AssembleResponse:
        await self._authorise(context)
        name = request.agent or (next(iter(self._own)) if len(self._own) == 1 else "")
        if name not in self._own:
            own = listing(map(repr, self._own))
            await context.abort(
                Code.PERMISSION_DENIED, f"this sidecar writes for {own}, not {name!r}"
            )
        step = request.step if request.HasField("step") else None
        try:
            replica = await self._gateway.assemble(self._own[name], request.block, step)
        except OutOfTurn as error:
            await context.abort(Code.FAILED_PRECONDITION, str(error))
        except InputError as error:
            await context.abort(Code.INVALID_ARGUMENT, str(error))
        except RunEnded as ended:
            well = ended.status in DONE
            await context.abort(Code.OUT_OF_RANGE if well else Code.ABORTED, str(ended))
        return pb.AssembleResponse(
            step=replica.step,
            replica=replica.values.tolist(),
            error_bound=replica.error_bound,
            age_seconds=None if replica.ages is None else replica.ages.tolist(),
            stale=None if replica.stale is None else replica.stale.tolist(),
        )

    async def finish(self, request: Any, context: Any) -> pb.FinishResponse:
        await self._authorise(context)
        self._gateway.finish()
        return pb.FinishResponse()

    async def _authorise(self, context: Any) -> None:
        if fault := identity.false_claim(self._own, caller_names(context), self._scenario.ids):
            await context.abort(Code.PERMISSION_DENIED, fault)
