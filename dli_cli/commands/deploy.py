"""`dli deploy`."""

from pathlib import Path
from typing import Annotated

import typer

from dli_cli.bundled import bundled
from dli_cli.commands.options import Overrides, ScenarioFile, Workers, load_scenario

command = typer.Typer(
    help="Write the files that run a scenario under Compose, Kubernetes or Slurm, or on hosts.",
    no_args_is_help=True,
)

Bundle = Annotated[
    Path,
    typer.Option(
        "--out",
        metavar="DIR",
        help="The output folder. Nothing is overwritten.",
        show_default=False,
    ),
]
Requirements = Annotated[
    Path | None,
    typer.Option(
        "--requirements", metavar="FILE", help="A pip file of what a Python problem imports."
    ),
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Leave out mutual TLS, on a network that you trust.")
]


@command.command()
def compose(
    path: ScenarioFile,
    out: Bundle,
    overrides: Overrides = None,
    workers: Workers = None,
    tls: Annotated[bool, typer.Option("--tls", help="Mutual TLS on every gRPC stream.")] = False,
    requirements: Requirements = None,
) -> None:
    """Write a Compose stack: one container per agent, with Prometheus and Grafana."""
    from dli_cli.deploy.compose import ComposeLayout, write_compose

    scenario = load_scenario(path, overrides)
    # At the top of dli's own checkout, an example as it stands needs no copy of anything.
    in_place = path.resolve().parent == bundled(
        "examples"
    ).resolve() == out.resolve() / "examples" and not (overrides or requirements)
    layout = ComposeLayout.of_checkout(path.resolve().name) if in_place else None
    lines = write_compose(
        scenario, out, workers=workers, tls=tls, requirements=requirements, layout=layout
    )
    print(*lines, sep="\n")


@command.command()
def kubernetes(
    path: ScenarioFile,
    out: Bundle,
    overrides: Overrides = None,
    workers: Workers = None,
    image: Annotated[
        str | None,
        typer.Option(
            "--image",
            metavar="NAME[:TAG]",
            help="The name that you will push the image under. Default tag: a digest of its files.",
        ),
    ] = None,
    insecure: Insecure = False,
    requirements: Requirements = None,
) -> None:
    """Write Kubernetes manifests and an image's files, with mutual TLS."""
    from dli_cli.deploy.kubernetes import write_kubernetes

    scenario = load_scenario(path, overrides)
    lines = write_kubernetes(
        scenario, out, workers=workers, tls=not insecure, requirements=requirements, image=image
    )
    print(*lines, sep="\n")


@command.command()
def hosts(
    path: ScenarioFile,
    out: Bundle,
    overrides: Overrides = None,
    orchestrator: Annotated[
        str | None,
        typer.Option(
            "--orchestrator", metavar="HOST:PORT", help="Where the agents reach the orchestrator."
        ),
    ] = None,
    insecure: Insecure = False,
) -> None:
    """Write one folder per host, from the agents' addresses, with keys and systemd units."""
    from dli_cli.deploy.hosts import write_hosts

    scenario = load_scenario(path, overrides)
    print(*write_hosts(scenario, out, orchestrator=orchestrator, tls=not insecure), sep="\n")


@command.command()
def slurm(
    path: ScenarioFile,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="DIR", help="A folder that all nodes share. Default: NAME-slurm."
        ),
    ] = None,
    overrides: Overrides = None,
    workers: Workers = None,
) -> None:
    """Write a Slurm batch script whose tasks meet through a shared folder, with mutual TLS."""
    from dli_cli.deploy.slurm import write_slurm

    print(*write_slurm(load_scenario(path, overrides), out, workers=workers), sep="\n")
