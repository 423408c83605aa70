"""`dli orchestrator`."""

from pathlib import Path
from typing import Annotated

import typer

from dli_cli.commands.options import load_scenario
from dli_cli.commands.service_options import Http, Insecure, Overrides, ScenarioFile, Tls
from dli_cli.terminal.summary import conclude


def command(
    path: ScenarioFile,
    listen: Annotated[
        str,
        typer.Option(
            "--listen",
            metavar="HOST:PORT",
            envvar="DLI_LISTEN",
            help="Address to listen on for agents.",
        ),
    ] = "127.0.0.1:7000",
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="DIR",
            envvar="DLI_OUT",
            help="The run's folder; a run in it is resumed. Default: a new one under runs/.",
        ),
    ] = None,
    overrides: Overrides = None,
    http: Http = None,
    tls: Tls = None,
    insecure: Insecure = False,
    as_json: Annotated[
        bool,
        typer.Option("--json", envvar="DLI_JSON", help="Print the summary as one JSON object."),
    ] = False,
) -> None:
    """Run the orchestrator alone, for agents that are started elsewhere, in any order.

    With `--http` it also serves the live page at / and the agents' addresses at /targets.
    """
    from dli_cli.launch.orchestrator_process import OrchestratorProcess

    scenario = load_scenario(path, overrides)
    process = OrchestratorProcess(scenario, listen, out, http, tls, insecure, resume=True)
    conclude(process.run(), as_json, "restart the agents, and this command with --out")
