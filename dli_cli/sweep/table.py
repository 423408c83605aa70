"""A sweep's results: one row per run, and one per combination."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dli.inputs.scalars import Plain, typed
from dli.numerics.formatting import UNKNOWN, at_most, duration, number, volume
from dli.record import files
from dli_cli.sweep.design import Combination, Design, Trial

_FROM_SUMMARY = (
    *("steps", "rounds", "error_final", "error_max", "error_bound", "objective", "violation"),
    *("seconds", "seconds_per_round", "bytes_sent", "recoveries", "reason"),
)


@dataclass(frozen=True)
class Outcome:
    """A run that came to an end."""

    trial: Trial
    summary: dict[str, Any]
    folder: Path

    @property
    def failed(self) -> bool:
        return bool(self.summary["status"] == "failed")

    @property
    def warnings(self) -> list[str]:
        """The first release wrote none."""
        return list(self.summary.get("warnings", ()))

    @property
    def clock(self) -> str:
        """How its seconds came about."""
        if self.summary["mode"] == "simulated":
            return "forecast" if self.summary["emulated"] else "simulated"
        return "emulated" if self.summary["emulated"] else "measured"

    @property
    def error_column(self) -> str:
        """Under `telemetry: scalars` only the bound is known."""
        return "error_bound" if self.summary["error_final"] is None else "error"

    @property
    def error(self) -> float | None:
        key = "error_final" if self.error_column == "error" else "error_bound"
        value: float | None = self.summary[key]
        return value

    def shown_error(self, error: float | None) -> str:
        return f"≤ {at_most(error)}" if self.error_column == "error_bound" else number(error)


def columns(design: Design) -> list[str]:
    varied = (axis.key for axis in design.axes)
    return ["run", *varied, "repeat", "seed", "status", "clock", *_FROM_SUMMARY, "folder"]


def rows(outcomes: Sequence[Outcome]) -> Iterator[list[object]]:
    for outcome in outcomes:
        trial, summary = outcome.trial, outcome.summary
        yield [
            trial.number,
            *map(_value, trial.combination.values),
            *(trial.repeat, trial.seed, summary["status"], outcome.clock),
            *(summary[key] for key in _FROM_SUMMARY),
            "/".join(outcome.folder.parts[-2:]),
        ]


def to_csv(design: Design, outcomes: Sequence[Outcome]) -> str:
    return files.to_csv(columns(design), rows(outcomes))


def _value(text: str) -> object:
    """A number stays one, so that -1 is not marked as text the way a formula is."""
    value = typed(Plain(text))
    return value if type(value) in (int, float) and text[-1] not in "fFnN" else text


def by_combination(outcomes: Sequence[Outcome]) -> dict[Combination, list[Outcome]]:
    grouped: dict[Combination, list[Outcome]] = {}
    for outcome in outcomes:
        grouped.setdefault(outcome.trial.combination, []).append(outcome)
    return grouped


def medians(design: Design, outcomes: Sequence[Outcome]) -> list[list[str]]:
    """For people: a header, then each combination's medians over the runs that did not fail."""
    varied = (axis.key for axis in design.axes)
    titles = ["runs", "objective", "replica error", "time", "range", "a round", "traffic", "clock"]
    table = [[*varied, *titles]]
    for combination, all_ in by_combination(outcomes).items():
        good = [outcome for outcome in all_ if not outcome.failed]
        count = str(len(good)) if len(good) == len(all_) else f"{len(good)} of {len(all_)}"
        figures = _figures(good) if good else [UNKNOWN] * 6
        table.append([*combination.values, count, *figures, all_[0].clock])
    return table


def _figures(good: Sequence[Outcome]) -> list[str]:
    seconds, a_round, sent = (
        [outcome.summary[key] for outcome in good]
        for key in ("seconds", "seconds_per_round", "bytes_sent")
    )
    errors = [outcome.error for outcome in good if outcome.error is not None]
    objectives = [o.summary["objective"] for o in good if o.summary["objective"] is not None]
    return [
        f"{statistics.median(objectives):.6g}" if objectives else UNKNOWN,
        good[0].shown_error(statistics.median(errors)) if errors else UNKNOWN,
        duration(statistics.median(seconds)),
        f"{duration(min(seconds))} to {duration(max(seconds))}" if len(good) > 1 else UNKNOWN,
        duration(statistics.median(a_round)),
        volume(statistics.median(sent)),
    ]
