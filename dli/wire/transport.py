"""gRPC servers and channels, with the options that long-lived streams need."""

import asyncio
import errno
import os
import socket
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from dli import limits
from dli.errors import InputError
from dli.runtime import open_files
from dli.runtime.address import Address
from dli.runtime.identity import PLANT
from dli.scenario import Scenario
from dli.wire.stream import Stream

if TYPE_CHECKING:
    from dli.wire.tls import Credentials

# gRPC's own resolver skips the system's, which alone knows names such as raspberrypi.local.
# gRPC reads this when it is first used.
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")

# A ping and its answer can each wait behind two frames or reports, but behind no more than the
# buffers of gRPC and TCP hold.
_MESSAGES_AHEAD, _BUFFERED_BYTES = 4, 32 * 2**20
_AIRPLAY_PORTS = (5000, 7000)
# A plant may be anyone's server. By default, gRPC's servers hang up on a client that pings more
# often than every five minutes, or with no call open.
_PLANT_PINGS = {"keepalive_time_ms": 6 * 60_000, "keepalive_permit_without_calls": 0}

JOIN = ("dli.v1.OrchestratorService", "Join")
EXCHANGE = ("dli.v1.PeerService", "Exchange")
PLANT_STEP = ("dli.v1.PlantService", "Step")
PLANT_FOLLOW = ("dli.v1.PlantService", "Follow")

# The names in the caller's certificate; None without TLS.
Names: TypeAlias = frozenset[str] | None
Acceptor: TypeAlias = Callable[[Stream, Names], Awaitable[None]]


@dataclass(frozen=True)
class Transport:
    """How one process listens and dials."""

    credentials: "Credentials | None" = None
    # Allows listening beyond loopback without credentials.
    insecure: bool = False
    # A link that goes silent is given up after about a third of this.
    timeout_seconds: float = 30.0
    # No frame or report of the run is larger.
    message_bytes: int = 0

    @classmethod
    def of(cls, tls: Path | None, insecure: bool, scenario: Scenario) -> "Transport":
        """From the flags `--tls` and `--insecure`."""
        credentials = None
        if tls is not None:
            from dli.wire.tls import Credentials

            credentials = Credentials.load(tls)
        all_replicas_bytes = 8 * len(scenario.ids) * scenario.partition.dimension
        return cls(credentials, insecure, scenario.spec.runtime.timeout, all_replicas_bytes)

    @property
    def _ping_seconds(self) -> float:
        return min(max(self.timeout_seconds / 6, 1.0), 3600.0)

    def _options(self, to_plant: bool = False) -> list[tuple[str, int | str]]:
        ping_ms = round(1000 * self._ping_seconds)
        # The slowest link that we allow carries a mebibyte in a third of the timeout.
        queued_bytes = min(_MESSAGES_AHEAD * self.message_bytes, _BUFFERED_BYTES)
        queued_ms = round(2 * ping_ms * queued_bytes / 2**20)
        options = {
            "max_receive_message_length": 2 * limits.FRAME_BYTES,
            # Otherwise two servers share a port in silence.
            "so_reuseport": 0,
            # Docker sets http_proxy in containers, which would capture our channels.
            "enable_http_proxy": 0,
            "keepalive_time_ms": ping_ms,
            # On Linux this is also TCP's limit for data that is not acknowledged. That finds a
            # dead link however much is queued, and never cuts a slow one.
            "keepalive_timeout_ms": ping_ms,
            "keepalive_permit_without_calls": 1,
            "http2.ping_timeout_ms": ping_ms + queued_ms,
            "http2.max_pings_without_data": 0,
            "http2.max_ping_strikes": 0,
            # In truth, the time allowed for connecting.
            "min_reconnect_backoff_ms": 5000,
            "use_local_subchannel_pool": 1,
            # A stream is never replayed, so nothing needs to be kept for that.
            "enable_retries": 0,
            "service_config_disable_resolution": 1,
        }
        if to_plant:
            options |= _PLANT_PINGS
        return [(f"grpc.{name}", value) for name, value in options.items()]

    def check(self, address: Address, flag: str = "--listen") -> None:
        """Raise InputError if listening there is not allowed or would fail. Uses no gRPC."""
        if not (self.credentials or self.insecure or address.is_loopback):
            raise InputError(
                f"{address} is beyond loopback, where anyone who reaches it could write blocks; "
                "add --tls DIR (see `dli certs`), or --insecure on a network that you trust",
                key=flag,
            )
        # gRPC gives no reason for a failure, and calls a name bound if one of its addresses is.
        if fault := _bind_fault(address):
            raise _cannot_listen(address, fault, flag)

    @asynccontextmanager
    async def listen(
        self, address: Address, service: str, methods: dict[str, Any], flag: str = "--listen"
    ) -> AsyncIterator[Address]:
        """Serve `methods`, with health checking and reflection. Gives the address bound."""
        self.check(address, flag)
        open_files.raise_limit()
        server = grpc.aio.server(options=self._options())
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, methods)])
        checks = health.aio.HealthServicer()
        await checks.set(service, "SERVING")
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        names = (service, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(names, server)
        port = self._bind(server, address, flag)
        await server.start()
        try:
            yield Address(address.host, port)
        finally:
            # Lets the last answers out; the streams have been closed by now.
            await server.stop(0.5)

    def _bind(self, server: grpc.aio.Server, address: Address, flag: str) -> int:
        try:
            if self.credentials:
                return server.add_secure_port(str(address), self.credentials.for_server())
            return server.add_insecure_port(str(address))
        except RuntimeError:
            raise _cannot_listen(address, "it is in use", flag) from None

    @asynccontextmanager
    async def dial(
        self, address: Address, method: tuple[str, str], identity: str
    ) -> AsyncIterator[Stream]:
        """A stream on a channel of its own, so that no stale address or back-off outlives it."""
        channel = self.channel(address, identity)
        try:
            yield Stream(channel.stream_stream("/{}/{}".format(*method))())
        finally:
            await channel.close()

    def channel(self, address: Address, identity: str) -> grpc.aio.Channel:
        """Under TLS the other end must hold a certificate for `identity`, whatever its address."""
        target, options = f"dns:///{address}", self._options(identity == PLANT)
        if not self.credentials:
            return grpc.aio.insecure_channel(target, options)
        options.append(("grpc.ssl_target_name_override", identity))
        return grpc.aio.secure_channel(target, self.credentials.for_channel(), options)

    async def until_silent(self, address: Address, identity: str) -> None:
        """Returns once the server no longer takes a new connection. This stands in for pings."""
        with suppress(TimeoutError):
            while True:
                await asyncio.sleep(self._ping_seconds)
                async with self.channel(address, identity) as channel:
                    await asyncio.wait_for(channel.channel_ready(), self._ping_seconds)

    async def diagnose(self, address: Address, identity: str, reason: str) -> str | None:
        """After a dial that failed for `reason`: the fault in TLS, if that is what it was."""
        if reason.startswith(("connection refused", "the name", "the network", "no ")):
            return None
        from dli.wire.tls import diagnose

        return await asyncio.to_thread(diagnose, address, identity, self.credentials)


def stream_method(accept: Acceptor) -> Any:
    """A method whose every call is a `Stream` of raw bytes."""

    async def handle(_: object, context: Any) -> None:
        await accept(Stream(context), caller_names(context))

    return grpc.stream_stream_rpc_method_handler(handle)


def caller_names(context: Any) -> Names:
    if context.auth_context().get("transport_security_type") not in ([b"ssl"], [b"tls"]):
        return None
    return frozenset(name.decode(errors="replace") for name in context.peer_identities() or ())


def _cannot_listen(address: Address, fault: str, flag: str) -> InputError:
    if sys.platform == "darwin" and address.port in _AIRPLAY_PORTS and fault == "it is in use":
        fault += ", probably by the AirPlay Receiver of macOS"
    return InputError(f"cannot listen on {address}: {fault}; choose another address", key=flag)


def _bind_fault(address: Address) -> str | None:
    try:
        candidates = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return "the name does not resolve"
    faults = []
    for family, _, _, _, place in candidates:
        try:
            socket.create_server(place, family=family).close()
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                return "it is in use"
            faults.append(error)
    if len(faults) < len(candidates):
        return None
    return (
        "permission denied" if faults[0].errno == errno.EACCES else "it is not this host's address"
    )
