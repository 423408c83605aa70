"""One HTML file of text, tables and charts, which needs nothing else to open."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import dli
from dli.charts.browser import ASSETS, plotly_script
from dli.charts.look import Chart
from dli.errors import InputError
from dli.numerics.formatting import UNKNOWN, number
from dli.record import files

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_SIGNATURE = b'<meta name="generator" content="dli '


@dataclass(frozen=True)
class PageTable:
    """Cells are text. A float is shown to four digits, and None as a dash."""

    # With no header, rows of a label and a value are shown as tiles.
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class PageSection:
    """Shown in this order. Nothing here is read as HTML."""

    title: str
    # One paragraph, or several.
    text: str | Sequence[str] = ()
    tables: Sequence[PageTable] = ()
    # By the name under which each is saved as SVG.
    figures: Mapping[str, "Chart | Figure"] = field(default_factory=dict)
    # Files by name, each folded away under it.
    listings: Mapping[str, str] = field(default_factory=dict)
    # Whether a report shows a plug-in's section after its own results, and not before them.
    appendix: bool = False


def side_by_side(facts: Mapping[str, Mapping[str, object]]) -> PageTable:
    """A column for each run, and a row for each fact that any of them knows."""
    keys = dict.fromkeys(key for known in facts.values() for key in known)
    rows = [[key, *(known.get(key) for known in facts.values())] for key in keys]
    header = ["", *facts] if len(facts) > 1 else []
    return PageTable(header, [row for row in rows if any(cell is not None for cell in row[1:])])


def write_page(path: str | os.PathLike[str], title: str, sections: Sequence[PageSection]) -> None:
    """Write the page. It may replace an earlier page of dli's, and no other file."""
    path = Path(path)
    content = _render(title, sections).encode(errors="replace")
    try:
        if path.exists() and not _replaceable(path):
            raise InputError(
                "exists and is not a page that dli wrote, so it is kept; name another file",
                file=path,
                key="--out",
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        files.replace(path.resolve(), memoryview(content))
    except OSError as error:
        raise InputError(
            f"cannot be written ({error.strerror}); name another file", file=path, key="--out"
        ) from None


def _replaceable(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        beginning = file.read(256)
    return not beginning or _SIGNATURE in beginning


def _render(title: str, sections: Sequence[PageSection]) -> str:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    templates = Environment(
        loader=FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"cell": _cell, "chart": _chart_json}
    return templates.get_template("page.html").render(
        title=title,
        sections=sections,
        version=dli.__version__,
        style=(ASSETS / "charts.css").read_text(encoding="utf-8"),
        scripts=[s.read_text(encoding="utf-8") for s in (plotly_script(), ASSETS / "charts.js")],
    )


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return number(value)
    return UNKNOWN if value is None else str(value)


def _chart_json(chart: "Chart | Figure") -> str:
    """JSON that can stand in a script element, which only a `<` can end."""
    from plotly.io.json import to_json_plotly

    return str(to_json_plotly(chart, engine="json")).replace("<", "\\u003c")
