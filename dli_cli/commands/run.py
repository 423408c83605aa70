"""`dli run`."""

from pathlib import Path
from typing import Annotated

import typer

from dli.errors import InputError
from dli_cli.commands.options import AsJson, Overrides, RunFolder, Workers
from dli_cli.terminal.summary import conclude


def command(
    path: Annotated[
        Path | None, typer.Argument(metavar="SCENARIO", help="A scenario file.")
    ] = None,
    overrides: Overrides = None,
    out: RunFolder = None,
    workers: Workers = None,
    resume: Annotated[
        Path | None, typer.Option("--resume", metavar="DIR", help="Resume the run in this folder.")
    ] = None,
    http: Annotated[
        str | None,
        typer.Option(
            "--http",
            metavar="HOST:PORT",
            help="Address of the live page and metrics. Default: 127.0.0.1:7080, or any free port.",
        ),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(
            "--listen",
            metavar="HOST:PORT",
            help="The orchestrator's address, on loopback. Default: any free port.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run a scenario on this machine: an orchestrator and one process per agent, over gRPC.

    An agent that dies is started again. After Ctrl-C, `--resume` finishes the run. Without
    `--workers`, agents that far outnumber the cores share processes, unless a network is emulated.
    """
    from dli.record.run import describe_run
    from dli_cli.launch.cluster import run_cluster

    if resume:
        description = describe_run(resume)
        if description["mode"] == "network" and "workers" not in description:
            raise InputError(
                "its agents keep their state elsewhere; start them again, and `dli orchestrator` "
                "with this folder as --out",
                file=resume,
            )
        placement = description.get("workers")
        if out or workers not in (None, placement):
            raise InputError("a resumed run keeps its folder and workers; drop --out and --workers")
        path, out, workers = path or resume / "scenario.yaml", resume, placement
    if path is None:
        raise InputError("name a SCENARIO (`dli init` writes one), or use --resume DIR")
    summary = run_cluster(
        path,
        overrides or (),
        out=out,
        workers=workers,
        http=http or "auto",
        listen=listen,
        resume=bool(resume),
        may_pack=not resume,
    )
    conclude(summary, as_json, "dli run --resume")
