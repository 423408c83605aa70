"""`dli agent`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dli_cli.commands.options import load_scenario
from dli_cli.commands.service_options import Http, Insecure, Overrides, ScenarioFile, Tls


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
    from agent_service.service import AgentOptions
    from dli_cli.launch.agent_process import host

    scenario = load_scenario(path, overrides)
    options = AgentOptions(
        ids, orchestrator, listen, advertise, state, http, tls, insecure, stay, launched
    )
    raise typer.Exit(host(scenario, options, controller, launched is not None))
