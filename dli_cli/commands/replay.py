"""`dli replay`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from dli_cli.commands.options import AsJson, load_scenario
from dli_cli.main import FAILED


def command(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")],
    scenario: Annotated[
        Path | None,
        typer.Option(
            "--scenario",
            metavar="FILE",
            help="Use this scenario's code and data. Default: the copy in the run's folder.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Recompute a run in one process, and check that every step is bitwise identical.

    Under `barrier: none`, each step gets the blocks and measurements that it had in the run. Your
    functions run in this process, so you can print from them or stop in a debugger. The exit
    status is 0 only if the whole run is identical.
    """
    from dli.record.files import FORMAT, to_json
    from dli.schedules.replay import replay

    with redirect_stdout(sys.stderr):
        result = replay(folder, load_scenario(scenario, ()) if scenario else None)
    if as_json:
        print(to_json({"format": FORMAT, **vars(result)}, indent=None))
    elif result.identical:
        print(f"identical: all {result.replayed:,} steps of the agents match bit for bit")
    else:
        verdict = "incomplete" if result.identical is None else "different"
        print(f"{verdict}: {result.reason} ({result.replayed:,} of {result.recorded:,} replayed)")
    if not result.identical:
        raise typer.Exit(FAILED)
