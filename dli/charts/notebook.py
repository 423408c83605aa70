"""How a `Run` shows itself in a notebook. It has no script, so a saved notebook shows it too."""

from collections.abc import Iterable, Mapping
from html import escape

from dli.errors import listing
from dli.numerics.formatting import duration, volume
from dli.record.run import Run
from dli.record.wording import headline

_MOST_AGENTS = 10


def run_as_html(run: Run) -> str:
    summary = run.summary
    figures = {
        key: f"{summary[key]:.6g}"
        for key in ("objective", "violation", "residual")
        if summary.get(key) is not None
    }
    if run.prices is not None and run.prices.size:
        figures["prices"] = _values(run.prices)
    if summary.get("seconds") is not None:
        figures["time"] = duration(summary["seconds"]) + f" ({summary['mode']})"
        figures["traffic"] = volume(summary["bytes_sent"])
    if run.folder:
        figures["folder"] = str(run.folder)
    blocks = {name: _values(block) for name, block in (run.blocks or {}).items()}
    if (left := len(blocks) - _MOST_AGENTS) > 0:
        blocks = dict(list(blocks.items())[:_MOST_AGENTS]) | {"…": f"{left:,} more in run.blocks"}
    remarks = [summary["reason"]] if run.status in ("failed", "interrupted") else []
    return "".join(
        [
            f"<p><b>{escape(summary['name'])}</b>: {escape(headline(summary))}</p>",
            *(f"<p>{escape(text)}</p>" for text in (*remarks, *summary.get("advice", ()))),
            _table("Result", figures),
            _table("Each agent's decision", blocks),
        ]
    )


def _values(values: Iterable[float]) -> str:
    return listing(f"{value + 0:.4g}" for value in values)


def _table(title: str, rows: Mapping[str, str]) -> str:
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    head = f'<thead><tr><th colspan="2" {left}>{title}</th></tr></thead>'
    return f"<table>{head}<tbody>{body}</tbody></table>" if rows else ""
