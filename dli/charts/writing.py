"""Writes the report of some runs, for `dli report` and `Run.report`."""

from collections.abc import Sequence
from pathlib import Path

from dli.charts.page import write_page
from dli.charts.report import report_sections, report_title
from dli.errors import InputError
from dli.record.run import Run


def write_report(runs: Sequence[Run], out: Path | None) -> tuple[Path, bool]:
    """Returns the page's path, and whether it has replaced an earlier page."""
    try:
        title, sections = report_title(runs), report_sections(runs)
    except KeyError as error:
        folders = ", ".join(str(run.folder) for run in runs)
        raise InputError(f"a run is damaged: its files lack {error}", file=folders) from None
    out = out or (runs[0].folder if len(runs) == 1 else None) or Path()
    try:
        out = out / "report.html" if out.is_dir() else out
        existed = out.exists()
    except OSError as error:
        raise InputError(f"cannot be used ({error.strerror})", file=out, key="--out") from None
    write_page(out, title, sections)
    return out, existed
