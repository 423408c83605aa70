"""A feeder in `dli report`, from the tables that `dli grid check` leaves in a run's folder."""

from collections.abc import Iterator, Mapping

from dli.charts.page import PageSection, PageTable, side_by_side
from dli.charts.runs import one_per_run
from dli.grid.charts.course import course_charts
from dli.grid.charts.state import feeder_charts, feeder_facts, inverter_table
from dli.grid.tables import SCORES, score_rows
from dli.record.run import Run

_FEEDER = (
    "From the AC power flow: before is with no control, and after is with the run's "
    "decisions. Of a profile, this is the period that was furthest outside the limits."
)
_UNCHECKED = "To see the feeder here, run `dli grid check` on the run's folder, and report again."
_BASELINES = (
    "Each on the same AC power flow. The local curves have the default settings of IEEE 1547, "
    "and the central optimum knows all loads and has no delay. Time counts beyond 0.0005 p.u. "
    "or 1% of loading. A grid with no profile counts as one hour in its last state."
)
# More inverters than this would push the run's results out of sight.
_FEW_INVERTERS = 16


def sections(named: Mapping[str, Run]) -> Iterator[PageSection]:
    runs, several = list(named.values()), len(named) > 1
    if charts := one_per_run(runs, feeder_charts):
        facts = side_by_side({label: feeder_facts(run) for label, run in named.items()})
        yield PageSection("Feeder", _FEEDER, [facts], charts)
    elif any(run.description.get("problem") == "inverters" for run in runs):
        yield PageSection("Feeder", _UNCHECKED)

    tables = []
    for label, run in named.items():
        if scores := SCORES.read(run.folder):
            header, *rows = score_rows(scores)
            tables.append(PageTable([label, *header[1:]] if several else header, rows))
    if tables:
        charts = one_per_run(runs, course_charts)
        yield PageSection("Beside the baselines", _BASELINES, tables, charts)

    inverters = {label: table for label, run in named.items() if (table := inverter_table(run))}
    many = sum(len(table.rows) for table in inverters.values()) > _FEW_INVERTERS
    for label, table in inverters.items():
        title = f"Inverters of {label}" if several else "Inverters"
        yield PageSection(title, tables=[table], appendix=many)
