"""`dli plant`."""

import asyncio
import sys
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Annotated

import typer

from dli.errors import InputError
from dli_cli.commands.options import load_scenario
from dli_cli.commands.service_options import Http, Insecure, Overrides, ScenarioFile, Tls, flag


def command(
    path: ScenarioFile,
    listen: Annotated[
        str, flag("listen", "HOST:PORT", "Address to listen on for agents.")
    ] = "127.0.0.1:7003",
    state: Annotated[
        Path | None,
        flag("state", "DIR", "Folder for saved state. Without it, a restart fails the run."),
    ] = None,
    overrides: Overrides = None,
    http: Http = None,
    tls: Tls = None,
    insecure: Insecure = False,
    # From `dli run`. Standard input is then its lifeline.
    launched: Annotated[bool, typer.Option("--launched", hidden=True)] = False,
) -> None:
    """Serve a scenario's plant to its agents, run after run, until it is stopped."""
    from dli.runtime.main_thread import MainThread
    from dli_cli import signals
    from dli_cli.launch import event_loop
    from plant_service.service import PlantOptions, PlantService

    scenario = load_scenario(path, overrides)
    if not scenario.has_plant_process:
        raise InputError("is missing, so there is no plant to serve", file=path, key="plant.entry")
    scenario.check_plant()
    options, main = PlantOptions(listen, state, http, tls, insecure), MainThread()

    def say(text: str) -> None:
        if not launched:
            sys.stderr.write(f"plant: {text}\n")

    async def serve() -> None:
        stopped, loop = asyncio.Event(), asyncio.get_running_loop()
        async with AsyncExitStack() as stack:
            listening = PlantService.listening(scenario, options, main, say)
            address = await stack.enter_async_context(listening)
            stack.enter_context(signals.calling(stopped.set))
            if launched:
                loop.add_reader(0, stopped.set)
                stack.callback(loop.remove_reader, 0)
            say(f"listening for agents on {address}")
            await stopped.wait()

    event_loop.run(serve(), main, lambda _: 0)
