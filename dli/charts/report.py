"""The sections of `dli report`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dli.charts.look import Chart, worth_showing
from dli.charts.page import PageSection, PageTable, side_by_side
from dli.charts.runs import (
    added_sections,
    answer_charts,
    clock_of,
    labels,
    own_charts,
    settings_of,
    shared_charts,
)
from dli.errors import listing
from dli.numerics.arrays import Vector
from dli.numerics.formatting import at_most, duration, volume
from dli.record.run import Run
from dli.record.wording import headline, useful_bound

_CLOCKS = {
    "": "measured, with no emulation",
    "emulated": "measured on an emulated network",
    "forecast": "a forecast for the emulated network",
    "simulated": "simulated in one process, with no network",
}
_PLAN_FIGURES = {
    "lambda_max": "λ_max of the Laplacian",
    "sigma": "σ, a round's contraction",
    "diameter": "diameter",
}
# A scenario with large arrays inline would swamp the page.
_SCENARIO_CHARACTERS = 50_000
_SHORT_TABLE = 16


def report_title(runs: Sequence[Run]) -> str:
    names = listing(dict.fromkeys(run.summary["name"] for run in runs), 3)
    return names if len(runs) == 1 else f"{len(runs)} runs of {names}"


def report_sections(runs: Sequence[Run]) -> list[PageSection]:
    named = dict(zip(labels(runs), runs, strict=True))
    shared, own = worth_showing(shared_charts(runs)), own_charts(runs)
    # Under the paper's method, the replica error comes first.
    answer = worth_showing(answer_charts(runs))
    solves = any(_last(run, "residual") is not None for run in runs) or "error" not in shared
    remarks = [
        f"{label}: {remark}" if len(runs) > 1 else remark
        for label, run in named.items()
        for remark in _remarks(run)
    ]
    results = side_by_side({label: _results(run) for label, run in named.items()})
    settings = side_by_side({label: _settings(run) for label, run in named.items()})
    scenarios = {
        "scenario.yaml" + (f" of {label}" if len(runs) > 1 else ""): text
        for label, run in named.items()
        if (text := _scenario(run))
    }
    added = added_sections(runs)
    return [
        *(section for section in added if not section.appendix),
        PageSection("Result", remarks, [results], figures=answer if solves else {}),
        PageSection("Steps", () if shared else "No step was committed.", figures=shared),
        *([PageSection("The system", figures=answer)] if answer and not solves else []),
        *_deadlines(named),
        _costs(named, own),
        *(section for section in added if section.appendix),
        _certificate(named),
        PageSection("Settings", tables=[settings], listings=scenarios),
    ]


def _last(run: Run, column: str) -> float | None:
    """From the steps and not the summary, which an unfinished run lacks."""
    known = [float(value) for value in run.steps.get(column, [])[-1:] if math.isfinite(value)]
    return known[0] if known else None


def _remarks(run: Run) -> Iterator[str]:
    summary = run.summary
    if run.status == "unfinished":
        yield "The run is still going, or was killed. These are the steps that it had committed."
    elif run.status in ("failed", "interrupted"):
        verb = "failed" if run.status == "failed" else "was interrupted"
        yield f"The run {verb}: {summary['reason']}"
        yield from (f"Also, {warning}." for warning in summary.get("warnings", ()))
    else:
        yield f"The run {headline(summary)}."
    yield from summary.get("advice", ())
    if summary.get("healed"):
        yield f"{listing(summary['healed'])} lost saved state, so the result is not exact."
    stretches = summary.get("degraded", [])
    for stretch in stretches[:5]:
        missing = [*stretch["absent"], *(" – ".join(edge) for edge in stretch["cut"])]
        steps = f"Steps {stretch['first_step']:,} to {stretch['last_step']:,}"
        yield f"{steps} ran without {listing(missing)}."
    if len(stretches) > 5:
        yield f"summary.json lists {len(stretches) - 5} more such stretches."
    if len(run.steps.get("step", ())) and run.steps["step"][0]:
        yield f"An endless run keeps its latest steps: these begin at {run.steps['step'][0]:,}."


def _results(run: Run) -> dict[str, object]:
    summary, residual = run.summary, _last(run, "residual")
    errors = {
        "final replica error": _last(run, "error"),
        "its certified bound": _rounded_up(_last(run, "error_bound")),
        "largest replica error": summary.get("error_max"),
    }
    violation: dict[str, object] = {"violation": _last(run, "violation")}
    if summary.get("violation_max") is not None:
        violated = summary["violated_steps"]
        violation = {
            "worst violation applied": summary["violation_max"] if violated else "none",
            "steps with a violation": violated or None,
            "the most in a row": summary.get("violated_steps_in_a_row") or None,
            "steps held back": summary.get("fallback_steps") or None,
        }
    return {
        "status": run.status,
        "steps": summary["steps"],
        "tolerance met": summary.get("tolerance_met"),
        "distance to the solution, at most": _rounded_up(useful_bound(summary)),
        "distance to the solution, estimated": summary.get("solution_error_estimate"),
        **(errors if residual is None or any(errors.values()) else {}),
        "objective": _last(run, "objective"),
        **violation,
        "relative residual": residual,
        "u": None if run.u is None or residual is not None else _beginning(run.u),
        "recoveries": run.summary.get("recoveries") or None,
        "late steps": run.summary.get("late_steps") or None,
    }


def _deadlines(named: Mapping[str, Run]) -> Iterator[PageSection]:
    """For asynchronous runs. Of many agents, those that missed most."""
    for label, run in named.items():
        if missed := run.summary.get("missed_deadlines"):
            late, ages = run.summary["late_seconds_max"], run.summary["block_age_seconds_max"]
            shown = sorted(missed, key=lambda name: -missed[name])[:_SHORT_TABLE]
            rows = [[a, missed[a], duration(late[a]), duration(ages[a])] for a in shown]
            header = ["agent", "missed deadlines", "latest start of a step", "oldest block used"]
            period = duration(run.summary["period_seconds"])
            text = f"Each agent stepped every {period} on its own clock."
            title = "Deadlines" + (f" of {label}" if len(named) > 1 else "")
            yield PageSection(title, text, [PageTable(header, rows)])


def _rounded_up(bound: float | None) -> float | None:
    return None if bound is None else float(at_most(bound))


def _beginning(u: Vector) -> str:
    return f"[{', '.join([f'{value:.4g}' for value in u[:6]] + ['…'] * (len(u) > 6))}]"


def _costs(named: Mapping[str, Run], charts: Mapping[str, Chart]) -> PageSection:
    table = side_by_side({label: _spending(run) for label, run in named.items()})
    return PageSection(
        "Network, time and traffic", tables=[table] * bool(table.rows), figures=charts
    )


def _spending(run: Run) -> dict[str, object]:
    seconds, sent = _last(run, "elapsed_seconds"), _last(run, "bytes_sent")
    if seconds is None:
        return {}
    per_round, edge = run.summary.get("seconds_per_round"), run.summary.get("slowest_edge")
    trips = [trip for trip in run.edges.get("round_trip_seconds", ()) if trip >= 0]
    slowest = f"{' – '.join(edge)}, round trip {duration(max(trips))}" if edge and trips else None
    return {
        "time": duration(seconds),
        "time per round": None
        if "period_seconds" in run.summary
        else per_round and duration(per_round),
        "times are": _CLOCKS[clock_of(run)],
        "traffic between neighbours": volume(sent),
        "slowest agent to compute": run.summary.get("slowest_agent"),
        "slowest edge": slowest,
    }


def _certificate(named: Mapping[str, Run]) -> PageSection:
    figures = {
        label: {words: run.plan.get(key) for key, words in _PLAN_FIGURES.items()}
        for label, run in named.items()
    }
    # Runs that share a statement share its row.
    holders: dict[tuple[str, Any, str], list[str]] = {}
    for label, run in named.items():
        for said in run.plan.get("statements", ()):
            if said["topic"] == "alpha" and run.plan.get("alpha_limit") is None:
                continue
            holders.setdefault((said["topic"], said["certified"], said["text"]), []).append(label)
    topics = [topic for topic, _, _ in holders]
    several = len(named) > 1
    rows = [
        [topic, *["all" if len(whose) == len(named) else "; ".join(whose)] * several, holds, text]
        for (topic, holds, text), whose in holders.items()
    ]
    rows.sort(key=lambda row: topics.index(row[0]))
    statements = PageTable(["topic", *["runs"] * several, "certified", "statement"], rows)
    return PageSection(
        "Certificate",
        "What the theory guarantees for these settings on the whole graph, worked out beforehand.",
        [statements] * bool(rows) + [side_by_side(figures)],
    )


def _settings(run: Run) -> dict[str, object]:
    description, settings = run.description, settings_of(run)
    if "steps" in settings:
        settings["steps"] = settings["steps"] or "forever"
    versions = description.get("versions", {})
    return {
        "problem": description.get("problem"),
        "agents": len(run.ids),
        "edges": len(description["edges"]),
        "dimension": sum(description["sizes"]),
        **{key: value for key, value in settings.items() if not key.startswith("spectrum_")},
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
        "folder": run.folder and run.folder.resolve().name,
    }


def _scenario(run: Run) -> str:
    if run.folder is None or not (run.folder / "scenario.yaml").is_file():
        return ""
    with (run.folder / "scenario.yaml").open(encoding="utf-8", errors="replace") as file:
        text = file.read(_SCENARIO_CHARACTERS)
        return text + ("\n… the rest is in the run's folder" if file.read(1) else "")
