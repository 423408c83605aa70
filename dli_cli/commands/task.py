"""`dli task`."""

from pathlib import Path
from typing import Annotated

import typer

from dli_cli.commands.service_options import Http
from dli_cli.terminal.summary import conclude


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A folder from `dli deploy slurm`.")
    ],
    host: Annotated[
        str,
        typer.Option(
            "--host",
            metavar="NAME",
            envvar="DLI_HOST",
            help="The name that other nodes use. %h is this node's host name, as in %h-ib.",
        ),
    ] = "%h",
    http: Http = None,
) -> None:
    """Run one task of a job under srun or mpiexec. A run that is in the folder is resumed.

    Rank 0 is the orchestrator, and each other rank hosts a group of agents.
    """
    from dli_cli.launch import task
    from dli_cli.launch.job_folder import JobFolder

    job = JobFolder(folder)
    groups = job.groups()
    rank, name = task.own_rank(len(groups) + 1), task.own_host(host)
    if rank:
        raise typer.Exit(task.host_group(job, rank, groups[rank - 1], name))
    conclude(task.coordinate(job, len(groups), name, http), as_json=False)
