"""What the paper prints, and whether a number of ours agrees with it."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from dli_cli.bundled import bundled

Value: TypeAlias = float | list[float]
# How near a whole number or a square root must be met, since these are exact and not rounded.
_EXACT = 1e-9


@dataclass(frozen=True)
class Recipe:
    scenario: Path
    assignments: list[str]


@dataclass(frozen=True)
class Comparison:
    experiment: str
    figure: str
    # As printed, which keeps the number of digits.
    published: str
    ours: Value
    matches: bool

    @property
    def shown(self) -> str:
        """Ours, with two digits more than the paper's."""
        decimals = len(self.published.partition(".")[2])
        style = f".{decimals + 2}f" if decimals else ".7g"
        return ", ".join(format(value, style) for value in _listed(self.ours))


@dataclass(frozen=True)
class Published:
    title: str
    authors: str
    runs: dict[str, Recipe]
    printed: dict[str, dict[str, str]]

    @classmethod
    def read(cls, examples: Path) -> "Published":
        found: Any = json.loads((examples / "paper-published.json").read_bytes())
        runs = {
            name: Recipe(examples / run["scenario"], run["set"])
            for name, run in found["runs"].items()
        }
        return cls(found["title"], found["authors"], runs, found["printed"])

    def compare(self, ours: Mapping[str, Mapping[str, Value]]) -> list[Comparison]:
        return [
            Comparison(part, name, text, ours[part][name], agrees(text, ours[part][name]))
            for part, figures in self.printed.items()
            for name, text in figures.items()
        ]


def agreement_with_the_paper(summary: Mapping[str, Any]) -> str:
    """Words for a run of one of the paper's experiments that ends at the published values."""
    experiment = {"paper-a": "A", "paper-b": "B", "paper-c": "C"}.get(summary["name"])
    if experiment is None:
        return ""
    printed = Published.read(bundled("examples")).printed[experiment]
    keys = [key for key in ("objective", "violation") if key in printed]
    ours = [summary[key] for key in keys]
    if not keys or None in ours or not all(map(agrees, map(printed.__getitem__, keys), ours)):
        return ""
    values = " and ".join(f"{key} {printed[key]}" for key in keys)
    return f"prints the same for Experiment {experiment}: {values}"


def agrees(printed: str, ours: Value) -> bool:
    """Whether ours rounds to the digits printed."""
    words, values = printed.split(", "), _listed(ours)
    return len(words) == len(values) and all(map(_agrees, words, values))


def _agrees(word: str, value: float) -> bool:
    if word.startswith("sqrt("):
        return abs(value - math.sqrt(float(word[5:-1]))) <= _EXACT
    decimals = len(word.partition(".")[2])
    return abs(value - float(word)) <= (0.5 * 10.0**-decimals if decimals else _EXACT)


def _listed(value: Value) -> list[float]:
    return value if isinstance(value, list) else [value]
