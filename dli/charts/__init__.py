"""Charts, and the HTML pages that hold them.

A chart is a plain dict in Plotly's figure format, so the orchestrator can serve one without
importing Plotly. To make a page:

    errors = line(run.steps["step"], run.steps["error"], plain(name), colour(0))
    chart = figure([errors], "Error", "step", "‖e‖₂", log_y=True)
    write_page(path, "A sweep", [Section("Error", ["Some text."], figures={"error": chart})])
"""

from dli.charts.look import PALETTE, TEMPLATE, Chart, colour, figure, line, plain
from dli.charts.page import PageSection, PageTable, write_page
from dli.charts.runs import run_figures

__all__ = [
    "PALETTE",
    "TEMPLATE",
    "Chart",
    "PageSection",
    "PageTable",
    "colour",
    "figure",
    "line",
    "plain",
    "run_figures",
    "write_page",
]
