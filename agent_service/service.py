"""One group's process: its ports, its state folder, and the runs that it takes part in."""

import asyncio
import math
import socket
import tempfile
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from agent_service.actions import Exit
from agent_service.asynchronous.member import OTHER_RUN
from agent_service.asynchronous.session import AsynchronousSession
from agent_service.asynchronous.store import live_run
from agent_service.barrier.session import BarrierSession
from agent_service.controller_gateway import ControllerGateway
from agent_service.counters import Counters
from agent_service.device_client import DeviceClient
from agent_service.plant_client import PlantClient
from agent_service.session import Host, Session
from agent_service.state_store import StateStore
from dli.errors import InputError, suggestion
from dli.record.files import DONE
from dli.runtime import identity
from dli.runtime.address import PLANT_PORT, Address
from dli.runtime.http_server import PageServer, monitoring_routes
from dli.runtime.main_thread import MainThread
from dli.runtime.memory_budget import require_memory, require_messages_fit
from dli.scenario import Scenario
from dli.wire import OTHER_SCHEDULE
from dli.wire.stream import Stream
from dli.wire.transport import EXCHANGE, Names, Transport, stream_method

if TYPE_CHECKING:
    from prometheus_client import Metric


@dataclass(frozen=True)
class AgentOptions:
    """The flags of `dli agent`."""

    ids: Sequence[str]
    orchestrator: str
    listen: str | None = None
    advertise: str | None = None
    state: Path | None = None
    http: str | None = None
    tls: Path | None = None
    insecure: bool = False
    stay: bool = False
    join_timeout_seconds: float | None = None
    plant: str | None = None


class AgentService:
    """Make one with `opened`, then `serve`."""

    _host: Host
    _session: Session

    def __init__(
        self,
        scenario: Scenario,
        options: AgentOptions,
        say: Callable[[str], None],
        main: MainThread | None,
    ) -> None:
        self.scenario = scenario = scenario.with_likely_solver()
        self.members = _members(scenario, options.ids)
        require_messages_fit(scenario, [self.members])
        require_memory(scenario, len(self.members))
        self.transport = Transport.of(options.tls, options.insecure, scenario)
        credentials = self.transport.credentials
        if credentials and (
            fault := identity.false_claim(options.ids, credentials.names, scenario.ids)
        ):
            raise InputError(f"{fault}; give each process its own folder", file=options.tls)
        self.gateway = ControllerGateway(scenario, self.members, lambda: self._session)
        self._options = options
        self._say = say
        self._main = main
        self._orchestrator = Address.parse(options.orchestrator, "--orchestrator")
        self._counters = Counters()
        self._pages: PageServer | None = None
        self._devices: DeviceClient | None = None
        self._stopped = False
        self._asynchronous = scenario.asynchronous
        self._last_result: tuple[Path, int] | None = None

    @classmethod
    @asynccontextmanager
    async def opened(
        cls,
        scenario: Scenario,
        options: AgentOptions,
        say: Callable[[str], None],
        main: MainThread | None = None,
    ) -> AsyncIterator["AgentService"]:
        """Updates run on `main` if it is given, and otherwise on the loop."""
        service = cls(scenario, options, say, main)
        async with AsyncExitStack() as stack:
            await service._open(stack)
            yield service

    async def serve(self) -> Exit:
        """Take part in a run, or with `stay` in one after another, until `stop`."""
        told = None
        while True:
            exit_ = Exit("failed", "the agent itself failed")
            try:
                exit_ = await self._session.run()
            finally:
                self._host.store.close()
                if self._devices:
                    await self._devices.rest()
                again = exit_.reason in (OTHER_SCHEDULE, OTHER_RUN) and not self._stopped
                if not again:
                    self.gateway.close(exit_)
            if again:
                # The orchestrator's settings decide the schedule, as they do all else.
                self._asynchronous ^= exit_.reason == OTHER_SCHEDULE
                self._session = self._new_session()
                continue
            if not self._options.stay or exit_.status == "stopped":
                return exit_
            member = self._session.member
            # An orchestrator that has yet to exit tells of the same end again.
            if member.next_step is not None or told != (member.run, exit_):
                self._say(f"{exit_.status}: {exit_.reason}; waiting for the next run")
            told = member.run, exit_
            self._session = self._new_session()
            self.gateway.reopen()
            if self._stopped:
                self.stop()
            await asyncio.sleep(2.0 if exit_.status == "refused" else 0.3)

    def stop(self, at_once: bool = False) -> None:
        """Leave without ending the run, as a crash would. Shares of the limits go back first."""
        if self._devices and not at_once and (seconds := self._devices.leave()):
            asyncio.get_running_loop().call_later(seconds, self.stop)
            return
        # The session may have ended already, and then it is the next that must not begin.
        self._stopped = True
        self._session.stop(Exit("stopped", "stopped by a signal"))

    def _new_session(self) -> Session:
        return (AsynchronousSession if self._asynchronous else BarrierSession)(self._host)

    def _keep_result(self, exit_: Exit) -> str:
        # Without --state the folder is temporary.
        folder = self._options.state or (Path() if exit_.only_copy else None)
        try:
            result = self._host.store.conclude(exit_.steps, folder, for_good=exit_.status in DONE)
        except OSError as error:
            return f"cannot write the result to {folder}: {error.strerror}"
        if result and (result, exit_.steps) != self._last_result:
            self._last_result = result, exit_.steps
            self._say(f"the result is in {result}")
        return "has lost its saved state" if folder and exit_.steps and not result else ""

    async def _open(self, stack: AsyncExitStack) -> None:
        options = self._options
        if len(self.members) > 1:
            # Here rather than in the first round, whose time would include it.
            import_module("scipy.sparse")
        state = options.state or Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="dli-"))
        )
        join_timeout = options.join_timeout_seconds or self.scenario.join_timeout_seconds
        store = StateStore(state, self.scenario, self.members)
        if self.scenario.devices:
            stem = state / store.name
            self._devices = DeviceClient(self.scenario, self.members, stem, self._say)
        if plant := self._devices or self._plant_client(join_timeout):
            stack.push_async_callback(plant.close)
        self._host = Host(
            self.scenario,
            self.members,
            self._orchestrator,
            self.transport,
            store,
            self._counters,
            self._main,
            math.inf if options.stay else join_timeout,
            self._addresses,
            self._say,
            self.gateway.deliver,
            self.gateway.redeliver,
            self._keep_result,
            plant,
        )
        # A run that the orchestrator had made asynchronous goes on without it.
        self._asynchronous |= bool(live_run(state, self._host.store.name))
        self._session = self._new_session()
        if options.http:
            self._pages = PageServer(Address.parse(options.http, "--http"))
            self._pages.serve(monitoring_routes(self._collect))
            stack.callback(self._pages.stop)
        service, method = EXCHANGE
        listening = self.transport.listen(
            self._listen(), service, {method: stream_method(self._accept)}
        )
        self._bound = await stack.enter_async_context(listening)
        self._advertised = None
        if options.advertise:
            self._advertised = Address.parse(options.advertise, "--advertise", self._bound.port)
            if self._advertised.is_wildcard:
                raise InputError("must be an address that peers can dial", key="--advertise")

    def _plant_client(self, join_timeout_seconds: float) -> PlantClient | None:
        plant, given = self.scenario.plant, self._options.plant
        if plant is None:
            if given:
                raise InputError("is for a scenario with a `plant` only; remove it", key="--plant")
            return None
        text = given or plant.spec.address or "127.0.0.1"
        address = Address.parse(text, "--plant" if given else "plant.address", PLANT_PORT)
        return PlantClient(self.scenario, address, self.transport, join_timeout_seconds)

    def _listen(self) -> Address:
        if self._options.listen:
            return Address.parse(self._options.listen, "--listen")
        if not self._orchestrator.is_loopback:
            return Address("0.0.0.0", 0)
        return Address("::1" if ":" in self._orchestrator.host else "127.0.0.1", 0)

    async def _accept(self, stream: Stream, names: Names) -> None:
        await self._session.peers.accept(stream, names)

    async def _addresses(self) -> tuple[str, str]:
        """Worked out at each dial, since a host that was cut off may come back at a new address."""
        address = self._advertised or self._bound
        if address.is_wildcard:
            host = await asyncio.to_thread(_address_toward, self._orchestrator)
            address = Address(host, address.port)
        metrics = self._pages and self._pages.address
        if metrics and metrics.is_wildcard:
            metrics = Address(address.host, metrics.port)
        return str(address), str(metrics or "")

    def _collect(self) -> Iterable["Metric"]:
        from agent_service.metrics import collect

        answering = self._devices.answering if self._devices else []
        return collect(self._counters, self.scenario.ids, self.members, answering)


def _members(scenario: Scenario, ids: Sequence[str]) -> tuple[int, ...]:
    index = scenario.graph.index
    for name in ids:
        if name not in index:
            raise InputError(
                f"there is no agent {name!r}; {suggestion(name, index)}",
                file=scenario.path,
                key="--id",
            )
    return tuple(sorted({index[name] for name in ids}))


def _address_toward(orchestrator: Address) -> str:
    """Of this host's addresses, the one that its route to the orchestrator leaves from."""
    try:
        candidates = socket.getaddrinfo(*orchestrator, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        candidates = []
    for family, kind, _, _, place in candidates:
        try:
            with socket.socket(family, kind) as probe:
                probe.connect(place)  # chooses a route, and sends nothing
                return str(probe.getsockname()[0])
        except OSError:
            continue
    return socket.gethostname()
