"""`dli agent`."""

from pathlib import Path
from typing import Annotated

import typer

from dli_cli.commands.options import load_scenario
from dli_cli.commands.service_options import Http, Insecure, Overrides, ScenarioFile, Tls, flag


def command(
    path: ScenarioFile,
    ids: Annotated[list[str], flag("id", "ID", "The agent to run. Repeat it to host a group.")],
    orchestrator: Annotated[
        str, flag("orchestrator", "HOST:PORT", "The orchestrator's address.")
    ] = "127.0.0.1:7000",
    listen: Annotated[
        str | None,
        flag(
            "listen",
            "HOST:PORT",
            "Address for peers. Default: any port, on loopback if the orchestrator is.",
        ),
    ] = None,
    advertise: Annotated[
        str | None,
        flag(
            "advertise",
            "HOST[:PORT]",
            "Address that peers connect to. Default: the address that faces the orchestrator.",
        ),
    ] = None,
    state: Annotated[
        Path | None,
        flag(
            "state",
            "DIR",
            "Folder for saved state and the result. Without it, a restart loses the state.",
        ),
    ] = None,
    overrides: Overrides = None,
    http: Http = None,
    tls: Tls = None,
    insecure: Insecure = False,
    stay: Annotated[
        bool, flag("stay", None, "Keep running between runs, as a sweep needs.")
    ] = False,
    controller: Annotated[
        str | None,
        flag(
            "controller",
            "HOST:PORT",
            "Address for an external controller. Default: any loopback port.",
        ),
    ] = None,
    plant: Annotated[
        str | None,
        flag("plant", "HOST:PORT", "Where the plant listens. Default: the scenario's address."),
    ] = None,
    # From `dli run`: how long to wait for it. Standard input is then its lifeline.
    launched: Annotated[float | None, typer.Option("--launched", hidden=True)] = None,
) -> None:
    """Run one agent, or a group of them in one process.

    It joins the orchestrator, which sends the run's settings, and talks to its neighbours directly.
    """
    from agent_service.service import AgentOptions
    from dli_cli.launch.agent_process import host

    scenario = load_scenario(path, overrides)
    options = AgentOptions(
        ids, orchestrator, listen, advertise, state, http, tls, insecure, stay, launched, plant
    )
    raise typer.Exit(host(scenario, options, controller, launched is not None))
