"""`dli report`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    folders: Annotated[
        list[Path], typer.Argument(metavar="RUN", help="Run folders.", show_default=False)
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="FILE",
            help="Default: report.html in the run's folder, or for several runs in this one.",
        ),
    ] = None,
) -> None:
    """Write one HTML file with a run's charts, certificate and settings.

    Several runs are overlaid. The file needs no network, and each chart can be saved
    as SVG. It may replace an earlier report, and no other file.
    """
    from dli.charts.writing import write_report
    from dli.record.run import load_run

    path, replaced = write_report([load_run(folder) for folder in folders], out)
    print(f"{'replaced' if replaced else 'wrote'} {path}")
