"""`dli certs`."""

from pathlib import Path
from typing import Annotated

import typer

from dli.errors import listing
from dli_cli.commands.options import Overrides, ScenarioFile, Workers, load_scenario


def command(
    path: ScenarioFile,
    out: Annotated[
        Path,
        typer.Option(
            "--out",
            metavar="DIR",
            help="The output folder. Nothing is overwritten.",
            show_default=False,
        ),
    ],
    overrides: Overrides = None,
    workers: Workers = None,
    days: Annotated[
        int,
        typer.Option(
            "--days", metavar="N", min=1, max=36500, help="How long the certificates are valid."
        ),
    ] = 365,
    authority: Annotated[
        Path | None,
        typer.Option(
            "--authority",
            metavar="DIR",
            help="Issue from this earlier authority/ folder, so that old and new work together.",
        ),
    ] = None,
) -> None:
    """Create a certificate authority, and a certificate for each process.

    Give each process its own folder with `--tls`. Keep `authority/` private.
    """
    from dli_cli.deploy.certificates import issue
    from dli_cli.deploy.members import place

    scenario = load_scenario(path, overrides)
    members = place(scenario, workers)
    groups, folders = [member.agents for member in members], [member.name for member in members]
    issued = issue(scenario, groups, out, folders=folders, days=days, authority=authority)
    print(f"{issued.orchestrator}: for the orchestrator")
    if issued.plant:
        print(f"{issued.plant}: for the plant")
    for folder, group in zip(issued.groups, groups, strict=True):
        print(f"{folder}: for {listing((repr(scenario.ids[a]) for a in group), len(group))}")
    print(f"valid until {issued.expires:%Y-%m-%d}; start each process with --tls and its folder")
    print(f"{issued.authority} can issue any certificate: keep it private")
