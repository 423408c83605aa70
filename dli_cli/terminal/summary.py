"""A run's summary for people, and its exit status."""

import shlex
import sys
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import typer

from dli.errors import listing
from dli.numerics.formatting import at_most, counted, duration, number, volume
from dli.record.wording import distance_in_words, headline, useful_bound
from dli_cli.main import FAILED, INTERRUPTED
from dli_cli.paper.published import agreement_with_the_paper


def conclude(summary: Mapping[str, Any], as_json: bool, go_on: str = "") -> None:
    """Print the summary, and exit as its status says. `go_on` is how to resume the run."""
    if as_json:
        from dli.record.files import to_json

        print(to_json(summary, indent=None))
    else:
        print(f"{summary['name']}: {headline(summary)}")
        for advice in summary.get("advice", ()):
            print(textwrap.fill(advice, 100, initial_indent="  ", subsequent_indent="  "))
        for label, text in _lines(summary):
            print(f"  {label:<13} {text}")
        if go_on and summary["status"] == "interrupted":
            print(f"  {'to resume':<13} {go_on} {shlex.quote(summary['folder'])}")
    if summary["status"] == "failed":
        print(f"error: {summary['reason']}", file=sys.stderr)
        raise typer.Exit(FAILED)
    if summary["status"] == "interrupted":
        raise typer.Exit(INTERRUPTED)


def _lines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    settings = summary["settings"]
    rounds = counted(settings["rounds"], "round")
    yield "agents", f"{summary['agents']:,}, dimension {summary['dimension']:,}"
    period = summary.get("period_seconds")
    pace = f"asynchronous, a step every {duration(period)}" if period else f"{rounds} per step"
    yield "method", f"{settings['method']}, {pace}"
    if summary.get("residual") is not None and settings.get("solver"):
        yield "solver", settings["solver"]
    if summary["u"] is not None:
        yield "u", f"[{listing(f'{value:.4g}' for value in summary['u'])}]"
    for key in ("objective", "violation"):
        if summary[key] is not None:
            yield key, f"{summary[key]:.4g}"
    if summary.get("violation_max") is not None and not summary["violated_steps"]:
        yield "applied", "within the limits in every step"
    if summary.get("residual") is not None:
        yield "residual", f"{summary['residual']:.4g} (relative)"
    if summary.get("prices"):
        yield "prices", f"[{listing(f'{value + 0:.4g}' for value in summary['prices'])}]"
    if agreement := agreement_with_the_paper(summary):
        yield "the paper", agreement
    if distance := distance_in_words(useful_bound(summary), summary.get("solution_error_estimate")):
        yield "accuracy", f"u is {distance}"
    errors = (
        ("error_final", "{} at the end", number),
        ("error_bound", "certified ≤ {}", at_most),
        ("error_max", "largest {}", number),
    )
    known = [text.format(show(summary[k])) for k, text, show in errors if summary[k] is not None]
    if known and (summary.get("residual") is None or any(summary[key] for key, _, _ in errors)):
        yield "replica error", ", ".join(known)
    if summary["seconds"] is not None:
        yield "time", _time(summary)
        yield "traffic", f"{volume(summary['bytes_sent'])} between neighbours"
    if period:
        yield "oldest block", duration(max(summary["block_age_seconds_max"].values()))
        missed = sum(summary["missed_deadlines"].values())
        latest = duration(max(summary["late_seconds_max"].values()))
        yield "deadlines", f"{missed:,} missed; steps began up to {latest} late"
    if summary["emulated"] and summary["slowest_edge"]:
        yield "slowest", f"edge {' – '.join(summary['slowest_edge'])}"
    yield from _faults(summary)
    yield "folder", summary["folder"]


def _time(summary: Mapping[str, Any]) -> str:
    text = f"{duration(summary['seconds'])}, {duration(summary['seconds_per_round'])} per round"
    if "period_seconds" in summary:
        text = duration(summary["seconds"])
    if summary["mode"] == "simulated":
        return text + (
            " (forecast for the emulated network)" if summary["emulated"] else " (simulated)"
        )
    return text + (" (emulated network)" if summary["emulated"] else "")


def _faults(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if summary["recoveries"]:
        exact = "; the result is exact" if summary["exact"] else ""
        yield "recoveries", f"{summary['recoveries']}{exact}"
    if summary["healed"]:
        yield (
            "cold restart",
            f"{listing(summary['healed'])} lost saved state; the result is not exact",
        )
    for stretch in summary["degraded"][-3:]:
        missing = [*stretch["absent"], *(" – ".join(edge) for edge in stretch["cut"])]
        steps = f"steps {stretch['first_step']} to {stretch['last_step']}"
        yield "degraded", f"{steps} ran without {listing(missing)}"
