"""`dli agent`."""

import asyncio
import sys
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dli.errors import InputError, RunError, listing
from dli_cli.main import FAILED, INTERRUPTED
from dli_cli.options import load_scenario
from dli_cli.service_options import Http, Insecure, Overrides, ScenarioFile, Tls

if TYPE_CHECKING:
    from agent_service.actions import Exit
    from agent_service.service import Options
    from dli.scenario import Scenario


def _flag(name: str, metavar: str | None, help: str) -> Any:
    return typer.Option(f"--{name}", metavar=metavar, envvar=f"DLI_{name.upper()}", help=help)


def command(
    path: ScenarioFile,
    ids: Annotated[list[str], _flag("id", "ID", "The agent to run. Repeat it to host a group.")],
    orchestrator: Annotated[
        str, _flag("orchestrator", "HOST:PORT", "Where it listens.")
    ] = "127.0.0.1:7000",
    listen: Annotated[
        str | None,
        _flag(
            "listen",
            "HOST:PORT",
            "For peers. Default: any port, on loopback if the orchestrator is.",
        ),
    ] = None,
    advertise: Annotated[
        str | None,
        _flag(
            "advertise",
            "HOST[:PORT]",
            "What peers dial. Default: the address that faces the orchestrator.",
        ),
    ] = None,
    state: Annotated[
        Path | None,
        _flag("state", "DIR", "For saved state and the result. Without it, a restart is cold."),
    ] = None,
    overrides: Overrides = None,
    http: Http = None,
    tls: Tls = None,
    insecure: Insecure = False,
    stay: Annotated[bool, _flag("stay", None, "Stay up from run to run, as for a sweep.")] = False,
    controller: Annotated[
        str | None,
        _flag(
            "controller",
            "HOST:PORT",
            "For an external problem's controller. Default: any port on loopback.",
        ),
    ] = None,
    # From `dli run`: how long to wait for it. Standard input is then its lifeline.
    launched: Annotated[float | None, typer.Option("--launched", hidden=True)] = None,
) -> None:
    """Run one agent, or a group of them in one process.

    It joins the orchestrator, which sends the run's settings, and talks to its neighbours directly.
    """
    from agent_service.service import Options
    from dli_cli import loop

    scenario = load_scenario(path, overrides)
    if controller and not scenario.problem.is_external:
        raise InputError("is for `problem: {kind: external}` only; remove it", key="--controller")
    options = Options(
        ids, orchestrator, listen, advertise, state, http, tls, insecure, stay, launched
    )
    exit_ = loop.run(_serve(scenario, options, controller))
    name = listing(ids, 3)
    if exit_.status == "refused":
        raise InputError(f"{name} cannot join the orchestrator at {orchestrator}: {exit_.reason}")
    if exit_.status == "failed":
        # Under `dli run`, the orchestrator says it once for all.
        raise typer.Exit(FAILED) if launched else RunError(f"{name}: {exit_.reason}")
    if exit_.status in ("interrupted", "stopped"):
        raise typer.Exit(INTERRUPTED)
    if not launched:
        print(f"{name}: {exit_.status} after {exit_.steps:,} steps", file=sys.stderr)


async def _serve(scenario: "Scenario", options: "Options", controller: str | None) -> "Exit":
    from agent_service.service import AgentService
    from dli.address import Address
    from dli_cli import loop

    launched = options.join_timeout_seconds is not None

    def say(text: str) -> None:
        print(f"{listing(options.ids, 3)}: {text}", file=sys.stderr, flush=True)

    async with AsyncExitStack() as stack:
        opening = AgentService.opened(scenario, options, (lambda _: None) if launched else say)
        service = await stack.enter_async_context(opening)
        loop.on_signals(service.stop)
        if launched:
            asyncio.get_running_loop().add_reader(sys.stdin, service.stop)
            stack.callback(asyncio.get_running_loop().remove_reader, sys.stdin)
        if scenario.problem.is_external:
            from agent_service import sidecar

            address = Address.parse(controller or "127.0.0.1:0", "--controller")
            address = await stack.enter_async_context(sidecar.listen(service, address))
            say(f"listening for its controller on {address}")
        return await service.serve()
