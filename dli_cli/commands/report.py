"""`dli report`."""

from pathlib import Path
from typing import Annotated

import typer

from dli.errors import InputError

_NAME = "report.html"


def command(
    folders: Annotated[
        list[Path], typer.Argument(metavar="RUN", help="Run folders.", show_default=False)
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="FILE",
            help=f"Default: {_NAME} in the run's folder, or for several runs in this one.",
        ),
    ] = None,
) -> None:
    """Write one HTML file with a run's charts, certificate and settings.

    Several runs are overlaid. The file needs no network, and each chart can be saved
    as SVG. It may replace an earlier report, and no other file.
    """
    from dli.charts import write_page
    from dli.charts.report import report_sections, report_title
    from dli.record.run import load_run

    runs = [load_run(folder) for folder in folders]
    try:
        title, sections = report_title(runs), report_sections(runs)
    except KeyError as error:
        raise InputError(
            f"a run is damaged: its files lack {error}", file=", ".join(map(str, folders))
        ) from None
    out = out or (folders[0] if len(folders) == 1 else Path())
    try:
        out = out / _NAME if out.is_dir() else out
        verb = "replaced" if out.exists() else "wrote"
    except OSError as error:
        raise InputError(f"cannot be used ({error.strerror})", file=out, key="--out") from None
    write_page(out, title, sections)
    print(f"{verb} {out}")
